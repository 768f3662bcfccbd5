"""The environment that keeps every EPICS library on this host. EPICS broadcasts unless told otherwise."""

import socket
from collections.abc import Iterable

HOST = "127.0.0.1"


def loopback_environment(search: Iterable[int] = (), serve: int | None = None) -> dict[str, str]:
    """Variables for a process that searches the given ports and, if it is a server, listens on `serve`."""
    environment = {
        "EPICS_CA_AUTO_ADDR_LIST": "NO",
        "EPICS_CA_ADDR_LIST": " ".join(f"{HOST}:{port}" for port in search) or HOST,
        "EPICS_CA_NAME_SERVERS": "",
        "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_CAS_BEACON_ADDR_LIST": HOST,
        "EPICS_CAS_INTF_ADDR_LIST": HOST,
        "EPICS_PVA_AUTO_ADDR_LIST": "NO",
        "EPICS_PVA_ADDR_LIST": HOST,
        "EPICS_PVA_NAME_SERVERS": "",
        "EPICS_PVAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_PVAS_BEACON_ADDR_LIST": HOST,
        "EPICS_PVAS_INTF_ADDR_LIST": HOST,
    }
    if serve is not None:
        environment["EPICS_CAS_SERVER_PORT"] = str(serve)
    return environment


def free_port() -> int:
    """A port that is free on loopback for both TCP and UDP, as a Channel Access server needs."""
    while True:
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            tcp.bind((HOST, 0))
            port: int = tcp.getsockname()[1]
            try:
                udp.bind((HOST, port))
            except OSError:
                continue
            return port
