"""The client's searches, sent a few datagrams at a time so that they neither hold up frames nor flood a server."""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import Callable, Iterable

import caproto

from nlbpm.ca.environment import Address, ClientSettings, is_loopback
from nlbpm.ca.protocol import SENDER_ADDRESS, VERSION, Command, Header, pack_text, split_datagram

_DATAGRAM_SIZE = 1400
_TURN_PAUSE = 0.003
_NO_REPLY_IF_MISSING = 5


def search_request(name: str, index: int) -> bytes:
    return pack_text(Command.SEARCH, name, _NO_REPLY_IF_MISSING, VERSION, index, index)


def server_named(reply: Header, sender: Address) -> Address:
    """Where a search reply says that the PV is served."""
    host = sender[0]
    if reply.parameter1 not in (0, SENDER_ADDRESS):
        host = socket.inet_ntoa(reply.parameter1.to_bytes(4))
    return host, reply.data_type or sender[1]


class SearchSocket:
    """Calls `on_reply(reply, sender)` for each answer, until it is closed."""

    def __init__(
        self,
        settings: ClientSettings,
        datagrams_per_turn: int,
        on_reply: Callable[[Header, Address], None],
    ) -> None:
        self._addresses = settings.search
        self._datagrams_per_turn, self._on_reply = datagrams_per_turn, on_reply
        self._outbox: deque[tuple[bytes, Address]] = deque()
        self._timer: asyncio.TimerHandle | None = None
        self._loop = asyncio.get_running_loop()
        self._udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        self._udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, settings.multicast_hops)
        self._udp.setblocking(False)
        self._udp.bind(("127.0.0.1" if all(is_loopback(host) for host, _ in self._addresses) else "", 0))
        self._loop.add_reader(self._udp.fileno(), self._read_replies)

    @property
    def busy(self) -> bool:
        return bool(self._outbox)

    def send(self, requests: Iterable[bytes]) -> None:
        """Call it only while it is not busy."""
        self._outbox.extend(
            (datagram, address) for datagram in _datagrams(requests) for address in self._addresses
        )
        self._send_some()

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._loop.remove_reader(self._udp.fileno())
        self._udp.close()

    def _send_some(self) -> None:
        for _ in range(min(len(self._outbox), self._datagrams_per_turn)):
            with contextlib.suppress(OSError):
                self._udp.sendto(*self._outbox.popleft())
        if self._outbox:
            self._timer = self._loop.call_later(_TURN_PAUSE, self._send_some)

    def _read_replies(self) -> None:
        try:
            data, sender = self._udp.recvfrom(65536)
        except OSError:
            return
        for header, _ in split_datagram(data):
            if header.command == Command.SEARCH:
                self._on_reply(header, sender)


def _datagrams(requests: Iterable[bytes]) -> list[bytes]:
    version = bytes(caproto.VersionRequest(0, VERSION))
    datagrams = [version]
    for request in requests:
        if len(datagrams[-1]) + len(request) > _DATAGRAM_SIZE:
            datagrams.append(version)
        datagrams[-1] += request
    return datagrams
