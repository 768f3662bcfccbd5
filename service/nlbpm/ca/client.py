"""Monitors on a list of PVs that find their servers, and find them again after any outage."""

import asyncio
import contextlib
import errno
import socket
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import caproto

from nlbpm.ca.circuit import Circuit
from nlbpm.ca.environment import Address, ClientSettings
from nlbpm.ca.protocol import VERSION, Command, Header, Kind, pack_text, split_datagram
from nlbpm.ca.sinks import Sink

_FIRST_SEARCH_DELAY = 0.05
_LAST_SEARCH_DELAY = 2.0
_DATAGRAM_SIZE = 1400
_DATAGRAMS_PER_TURN = 32
_TURN_PAUSE = 0.003
_NO_REPLY_IF_MISSING = 5
_SENDER_ADDRESS = 0xFFFFFFFF
_CHECKS_BEFORE_PROBE, _CHECKS_BEFORE_CLOSE = 2, 5  # a check is half of the quiet time


@dataclass(frozen=True)
class Link:
    """How one PV stands. It is connected when there is no problem."""

    problem: str | None = "not found"
    server: Address | None = None
    kind: Kind | None = None
    count: int = 0

    @property
    def connected(self) -> bool:
        return self.problem is None


class Client:
    """Runs from entering its `with` block, on the running event loop, until leaving it.

    `on_link(index, link)` reports each change. The first update after a connection is the value that the server
    held already, which may be of any age. An empty name is never searched for.
    """

    def __init__(
        self,
        names: Sequence[str],
        sink: Sink,
        settings: ClientSettings,
        on_link: Callable[[int, Link], None] = lambda index, link: None,
    ) -> None:
        self.names = tuple(names)
        self.links = [Link() if name else Link("not in the ring file") for name in names]
        self._sink, self._settings, self._on_link = sink, settings, on_link
        self._missing = {index for index, name in enumerate(names) if name}
        self._requests = [
            pack_text(Command.SEARCH, name, _NO_REPLY_IF_MISSING, VERSION, index, index)
            for index, name in enumerate(names)
        ]
        self._circuits: dict[Address, Circuit] = {}
        self._outbox: deque[tuple[bytes, Address]] = deque()
        self._search_delay = _FIRST_SEARCH_DELAY
        self._is_open = False

    def __enter__(self) -> "Client":
        self._loop = asyncio.get_running_loop()
        self._udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self._udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        self._udp.setblocking(False)
        searched = self._settings.search
        self._udp.bind(("127.0.0.1" if all(host.startswith("127.") for host, _ in searched) else "", 0))
        self._loop.add_reader(self._udp.fileno(), self._read_replies)
        self._is_open = True
        self._search_timer = self._loop.call_later(0, self._search)
        self._check_timer = self._loop.call_later(0, self._check_circuits)
        return self

    def __exit__(self, *_: object) -> None:
        self._is_open = False
        self._search_timer.cancel()
        self._check_timer.cancel()
        self._loop.remove_reader(self._udp.fileno())
        self._udp.close()
        for circuit in list(self._circuits.values()):
            circuit.close()

    def _search(self) -> None:
        """A round is sent a few datagrams at a time, so that it neither holds up frames nor floods a server."""
        if not self._outbox and self._missing:
            requests = [self._requests[index] for index in sorted(self._missing)]
            self._outbox.extend(
                (datagram, address) for datagram in _datagrams(requests) for address in self._settings.search
            )
            for address in self._settings.name_servers:
                if (circuit := self._circuit(address)) is not None and not circuit.unsent:
                    circuit.send(b"".join(requests))
        for _ in range(min(len(self._outbox), _DATAGRAMS_PER_TURN)):
            with contextlib.suppress(OSError):
                self._udp.sendto(*self._outbox.popleft())
        if not self._missing:
            self._outbox.clear()
            self._search_delay = _FIRST_SEARCH_DELAY
            delay = _LAST_SEARCH_DELAY / 8
        elif self._outbox:
            delay = _TURN_PAUSE
        else:
            delay, self._search_delay = self._search_delay, min(2 * self._search_delay, _LAST_SEARCH_DELAY)
        self._search_timer = self._loop.call_later(delay, self._search)

    def _read_replies(self) -> None:
        try:
            data, sender = self._udp.recvfrom(65536)
        except OSError:
            return
        for header, _ in split_datagram(data):
            if header.command == Command.SEARCH:
                self.found(header, sender)

    def found(self, reply: Header, sender: Address) -> None:
        if reply.parameter2 not in self._missing:
            return
        named = reply.parameter1 not in (0, _SENDER_ADDRESS)
        host = socket.inet_ntoa(reply.parameter1.to_bytes(4)) if named else sender[0]
        if (circuit := self._circuit((host, reply.data_type or sender[1]))) is not None:
            self._missing.remove(reply.parameter2)
            circuit.open_channel(reply.parameter2)

    def _circuit(self, address: Address) -> Circuit | None:
        if address not in self._circuits:
            try:
                connection = socket.socket()
            except OSError:  # Out of file descriptors: the next round tries again.
                return None
            connection.setblocking(False)
            if connection.connect_ex(address) not in (0, errno.EINPROGRESS):
                connection.close()
                return None
            if not (circuit := Circuit(connection, address, self, self._sink)).is_open:
                return None
            self._circuits[address] = circuit
        return self._circuits[address]

    def _check_circuits(self) -> None:
        """Counting checks, not seconds, keeps a pause of this process from condemning every server."""
        for circuit in list(self._circuits.values()):
            circuit.quiet_checks += 1
            if circuit.quiet_checks >= _CHECKS_BEFORE_CLOSE:
                circuit.close("the server stopped answering")
            elif circuit.quiet_checks == _CHECKS_BEFORE_PROBE:
                circuit.probe()
        self._check_timer = self._loop.call_later(self._settings.quiet_time / 2, self._check_circuits)

    def _set_link(self, index: int, link: Link) -> None:
        if link != self.links[index]:
            self.links[index] = link
            self._on_link(index, link)

    def created(self, index: int, data_type: int, count: int, server: Address) -> bool:
        if data_type > Kind.DOUBLE:
            self._set_link(index, Link(f"it has the unknown type {data_type}", server))
        else:
            self._set_link(
                index, Link(self._sink.objection(Kind(data_type), count), server, Kind(data_type), count)
            )
        return self.links[index].connected

    def lost(self, indices: Iterable[int], reason: str) -> None:
        for index in sorted(indices) if self._is_open else ():
            self._missing.add(index)
            self._set_link(index, Link(reason))

    def circuit_closed(self, circuit: Circuit) -> None:
        self._circuits.pop(circuit.address, None)


def _datagrams(requests: Iterable[bytes]) -> list[bytes]:
    version = bytes(caproto.VersionRequest(0, VERSION))
    datagrams = [version]
    for request in requests:
        if len(datagrams[-1]) + len(request) > _DATAGRAM_SIZE:
            datagrams.append(version)
        datagrams[-1] += request
    return datagrams
