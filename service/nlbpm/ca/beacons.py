"""Beacons, by which clients that have stopped searching learn that a server is back."""

import asyncio
import contextlib
import logging
import socket

from nlbpm.ca.environment import ANY_INTERFACE, Address, ServerSettings, is_loopback
from nlbpm.ca.protocol import VERSION, Command, pack_header

_FIRST_DELAY = 0.02
log = logging.getLogger(__name__)


class Beacons:
    """Sends until it is closed. As in base, a beacon names no address: clients go by the one that it comes from."""

    def __init__(self, settings: ServerSettings, port: int) -> None:
        self._settings, self._port = settings, port
        self._failing: set[Address] = set()
        self._loop = asyncio.get_running_loop()
        self._send_all(0, _FIRST_DELAY)

    def close(self) -> None:
        self._timer.cancel()

    def _send_all(self, number: int, delay: float) -> None:
        beacon = pack_header(Command.BEACON, 0, VERSION, self._port, number % 2**32, 0)
        for address in self._settings.beacons:
            try:
                with self._socket() as sender:
                    sender.bind((self._source(address), 0))
                    sender.sendto(beacon, address)
                self._failing.discard(address)
            except OSError as error:
                if address not in self._failing:
                    log.warning("cannot send beacons to %s:%d: %s", *address, error.strerror)
                self._failing.add(address)
        following = min(2 * delay, self._settings.beacon_period)
        self._timer = self._loop.call_later(delay, self._send_all, number + 1, following)

    def _socket(self) -> socket.socket:
        opened = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        opened.setblocking(False)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        opened.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, self._settings.multicast_hops)
        return opened

    def _source(self, destination: Address) -> str:
        """The served address that the route to there starts from, or else one that can reach it."""
        served = self._settings.interfaces
        if len(served) == 1:
            return served[0]
        routed = ANY_INTERFACE
        with contextlib.suppress(OSError), self._socket() as probe:
            probe.connect(destination)  # This sends nothing.
            routed = probe.getsockname()[0]
        if routed in served:
            return routed
        return next((own for own in served if is_loopback(own) == is_loopback(destination[0])), served[0])
