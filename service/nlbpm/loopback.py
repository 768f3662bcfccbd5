"""The environment that keeps every EPICS library on this host. EPICS broadcasts unless told otherwise."""

import errno
import itertools
import secrets
import socket
from collections.abc import Iterable

HOST = "127.0.0.1"
# Below the ports that the kernel hands out, any of which could be taken before its server has started.
_PORTS = range(10_000, 32_000)
_tried = itertools.count(secrets.randbelow(len(_PORTS)))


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
    for _ in _PORTS:
        port = _PORTS[next(_tried) % len(_PORTS)]
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind((HOST, port))
                udp.bind((HOST, port))
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
            else:
                return port
    raise OSError(f"no port from {_PORTS[0]} to {_PORTS[-1]} is free on {HOST}")
