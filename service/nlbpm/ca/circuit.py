"""The client's side of a connection to one server."""

import getpass
import socket
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import caproto
import numpy as np

from nlbpm.ca.environment import Address
from nlbpm.ca.links import RAISE_ARRAY_BYTES, Link
from nlbpm.ca.protocol import (
    FIRST_VERSION_WITH_COUNT_ZERO,
    NO_READ_ACCESS,
    READ_RIGHT,
    TOO_LARGE,
    VERSION,
    Command,
    Header,
    Kind,
    ProtocolError,
    describe_status,
    pack_header,
    pack_text,
    read_header,
    read_text,
)
from nlbpm.ca.sinks import Sink
from nlbpm.ca.stream import Stream

_IDS_PER_REQUEST = 1 << 24
_LONGEST_REFUSAL = 200


class Owner(Protocol):
    names: tuple[str, ...]
    links: list[Link]

    def found(self, reply: Header, sender: Address) -> None: ...
    def set_link(self, index: int, link: Link) -> None: ...
    def refused(self, index: int, link: Link) -> None: ...
    def lost(self, indices: Iterable[int], reason: str) -> None: ...
    def circuit_closed(self, circuit: "Circuit") -> None: ...


@dataclass(slots=True)
class _Monitored:
    sid: int
    link: Link  # as it is while updates come


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "nlbpm"


class Circuit(Stream):
    """A PV's index in the owner's list is both its channel id and the id of its first monitor."""

    def __init__(self, connection: socket.socket, address: Address, owner: Owner, sink: Sink) -> None:
        super().__init__(connection, sink.buffer_size)
        self.address = address
        self.quiet_checks = 0
        self.channels: set[int] = set()
        self._owner, self._sink = owner, sink
        self._monitored: dict[int, _Monitored] = {}
        self._unreadable: set[int] = set()
        self._connected = np.zeros(len(owner.names), np.bool_)
        self._server_version = 0  # The oldest servers do not tell it.
        self._replies = bytearray()
        # Unsent until the connection is made, which the event loop reports as room to write.
        self.send(
            bytes(caproto.VersionRequest(sink.priority, VERSION))
            + pack_text(Command.HOST_NAME, socket.gethostname())
            + pack_text(Command.CLIENT_NAME, _user())
        )

    def open_channel(self, index: int) -> None:
        self.channels.add(index)
        self.send(pack_text(Command.CREATE_CHANNEL, self._owner.names[index], first=index, second=VERSION))

    def probe(self) -> None:
        self.send(pack_header(Command.ECHO, 0, 0, 0, 0, 0))

    def closed(self, reason: str | None) -> None:
        self._owner.circuit_closed(self)
        self._owner.lost(self.channels, reason or "the server closed the connection")

    def received(self) -> None:
        self.quiet_checks = 0
        while self.is_open:
            taken = self._sink.take_batch(self.buffer, self.start, self.end, self._connected)
            self.start += taken
            if self.start == self.end or not (taken or self._take_message()):
                break
        if self._replies:
            self.send(bytes(self._replies))
            self._replies.clear()

    def _take_message(self) -> bool:
        if (header := read_header(self.view, self.start, self.end)) is None:
            return False
        size = header.size + header.payload_size
        held = min(size, self._sink.largest_update)
        if held < size and header.command != Command.EVENT_ADD:
            raise ProtocolError(f"a message of {size} bytes")
        if self.end - self.start < held:
            self.make_room(held)
            return False
        payload = self.view[self.start + header.size : self.start + held]
        self.pass_over(size)
        self._handle(header, payload)
        return True

    def _handle(self, header: Header, payload: memoryview) -> None:
        match header.command:
            case Command.EVENT_ADD if payload or header.data_count:
                self._take_update(header, payload)
            case Command.VERSION:
                self._server_version = header.data_count
            case Command.ACCESS_RIGHTS if header.parameter1 in self.channels:
                self._set_readable(header.parameter1, bool(header.parameter2 & READ_RIGHT))
            case Command.CREATE_CHANNEL if header.parameter1 in self.channels:
                self._subscribe(header)
            case Command.CREATE_FAILED | Command.SERVER_DISCONNECT if header.parameter1 in self.channels:
                self._forget(header.parameter1)
                self._owner.lost([header.parameter1], "the server withdrew the PV")
            case Command.ERROR:
                self._take_error(header, payload)
            case Command.SEARCH:
                self._owner.found(header, self.address)

    def _subscribe(self, created: Header) -> None:
        index, sid, count = created.parameter1, created.parameter2, created.data_count
        if index in self._monitored:
            raise ProtocolError("a channel was created twice")
        if created.data_type > Kind.DOUBLE:
            self._owner.set_link(index, Link(f"it has the unknown type {created.data_type}", self.address))
            return
        kind, is_old = Kind(created.data_type), self._server_version < FIRST_VERSION_WITH_COUNT_ZERO
        link = Link(self._sink.objection(kind, count), self.address, kind, count, padded=is_old and count > 1)
        if not link.connected:
            self._owner.set_link(index, link)
            return
        self._monitored[index] = _Monitored(sid, link)
        for number, request in enumerate(self._sink.requests(kind)):
            asked = count if is_old and request.length == 0 else request.length
            monitor_id = index + number * _IDS_PER_REQUEST
            self._replies += pack_header(Command.EVENT_ADD, 16, request.data_type, asked, sid, monitor_id)
            self._replies += bytes(12) + request.mask.to_bytes(2) + bytes(2)
        if self._owner.links[index].refusal is None:  # A refusal stands until an update comes.
            self._await_update(index)

    def _await_update(self, index: int) -> None:
        self._connected[index] = False
        link = self._monitored[index].link
        if index in self._unreadable:
            link = replace(link, problem="no read access", readable=False)
        else:
            link = replace(link, problem="its server has sent no value yet")
        self._owner.set_link(index, link)

    def _set_readable(self, index: int, readable: bool) -> None:
        if readable == (index not in self._unreadable):
            return
        self._unreadable ^= {index}
        if index in self._monitored:
            self._await_update(index)

    def _take_update(self, header: Header, payload: memoryview) -> None:
        index = header.parameter2 % _IDS_PER_REQUEST
        if index not in self._monitored:
            return
        if header.parameter1 == NO_READ_ACCESS:
            self._set_readable(index, False)
            return
        if not self._connected[index]:
            self._connected[index] = True
            self._unreadable.discard(index)
            self._sink.restart(index)
            self._owner.set_link(index, self._monitored[index].link)
        self._sink.take_update(index, header, payload)

    def _take_error(self, error: Header, payload: memoryview) -> None:
        """It quotes the request that failed, and then says why."""
        if (request := read_header(payload, 0, len(payload))) is None:
            return
        why = f"{read_text(payload[request.size :])[:_LONGEST_REFUSAL]} ({describe_status(error.parameter2)})"
        why = "".join(letter if letter.isprintable() else " " for letter in why).strip()
        if error.parameter2 == TOO_LARGE:  # The server of ca-gateway and pcaspy does not name the remedy.
            why += f"; {RAISE_ARRAY_BYTES}"
        if request.command == Command.EVENT_ADD:
            index = request.parameter2 % _IDS_PER_REQUEST
            if index not in self._monitored:
                return
            sid, link = self._monitored[index].sid, self._monitored[index].link
            # Left open, the channel and its monitor would stay in the server for as long as this connection.
            self._replies += pack_header(Command.CLEAR_CHANNEL, 0, 0, 0, sid, index)
        elif request.command == Command.CREATE_CHANNEL:
            index, link = request.parameter1, Link(server=self.address)
            if index not in self.channels or index in self._monitored:
                return
        else:
            return
        self._forget(index)
        if error.parameter2 == NO_READ_ACCESS:
            self._owner.refused(index, replace(link, problem="no read access", readable=False, refusal=why))
        else:
            self._owner.refused(index, replace(link, problem=f"its server refuses it: {why}", refusal=why))

    def _forget(self, index: int) -> None:
        self.channels.remove(index)
        self._monitored.pop(index, None)
        self._unreadable.discard(index)
        self._connected[index] = False
