"""The environment that keeps every EPICS library on this host. EPICS broadcasts unless told otherwise."""

import errno
import random
import socket
from collections.abc import Iterable, Iterator

HOST = "127.0.0.1"
# Below the ports that the kernel hands out, any of which could be taken before its server has started.
_BLOCKS = range(10_000, 32_000, 50)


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


def _bound(port: int, kind: int) -> socket.socket | None:
    """None if the port is taken."""
    opened = socket.socket(type=kind)
    try:
        opened.bind((HOST, port))
    except OSError as error:
        opened.close()
        if error.errno != errno.EADDRINUSE:
            raise
        return None
    return opened


def _own_ports() -> Iterator[int]:
    """A block is ours while we hold its first port, so two processes never pick the same port for a later server."""
    for first in random.SystemRandom().sample(_BLOCKS, len(_BLOCKS)):
        if (guard := _bound(first, socket.SOCK_STREAM)) is not None:
            guard.detach()  # Held until this process ends.
            yield from range(first + 1, first + _BLOCKS.step)


_untried = _own_ports()


def free_port() -> int:
    """A port that is free on loopback for both TCP and UDP, as a Channel Access server needs."""
    for port in _untried:
        sockets = [_bound(port, kind) for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM)]
        for opened in filter(None, sockets):
            opened.close()
        if all(sockets):
            return port
    raise OSError(f"no port from {_BLOCKS.start} to {_BLOCKS.stop} is free on {HOST}")
