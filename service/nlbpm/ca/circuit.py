"""The client's side of a connection to one server."""

import getpass
import socket
from collections.abc import Iterable
from typing import Protocol

import caproto
import numpy as np

from nlbpm.ca.environment import Address
from nlbpm.ca.protocol import (
    VERSION,
    Command,
    Event,
    Header,
    ProtocolError,
    pack_header,
    pack_text,
    read_header,
)
from nlbpm.ca.sinks import Sink
from nlbpm.ca.stream import Stream

_MONITOR_REQUEST = Command.EVENT_ADD.to_bytes(2)


class Owner(Protocol):
    names: tuple[str, ...]

    def found(self, reply: Header, sender: Address) -> None: ...
    def created(self, index: int, data_type: int, count: int, server: Address) -> bool: ...
    def lost(self, indices: Iterable[int], reason: str) -> None: ...
    def circuit_closed(self, circuit: "Circuit") -> None: ...


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "nlbpm"


class Circuit(Stream):
    """A PV's index in the owner's list is both its channel id and its monitor id."""

    def __init__(self, connection: socket.socket, address: Address, owner: Owner, sink: Sink) -> None:
        super().__init__(connection, sink.buffer_size)
        self.address = address
        self.quiet_checks = 0
        self.channels: set[int] = set()
        self._owner, self._sink = owner, sink
        self._subscribed = np.zeros(len(owner.names), np.bool_)
        self._discard = 0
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

    def closed(self, reason: str | None) -> None:
        self._owner.circuit_closed(self)
        self._owner.lost(self.channels, reason or "the server closed the connection")

    def received(self) -> None:
        self.quiet_checks = 0
        if self._discard:
            skipped = min(self._discard, self.end - self.start)
            self.start += skipped
            self._discard -= skipped
        while self.is_open:
            self.start += self._sink.take_batch(self.buffer, self.start, self.end, self._subscribed)
            if self.start == self.end or not self._take_message():
                break
        if self._replies:
            self.send(bytes(self._replies))
            self._replies.clear()

    def _take_message(self) -> bool:
        if (header := read_header(self.view, self.start, self.end)) is None:
            return False
        size = header.size + header.payload_size
        held = min(size, len(self.buffer))  # Of a longer array, the start is used and the rest passed over.
        if held < size and header.command != Command.EVENT_ADD:
            raise ProtocolError(f"a message of {size} bytes")
        if self.end - self.start < held:
            return False
        payload = self.view[self.start + header.size : self.start + held]
        self.start += held
        self._discard = size - held
        self._handle(header, payload)
        return True

    def _handle(self, header: Header, payload: memoryview) -> None:
        match header.command:
            case Command.EVENT_ADD if header.parameter2 in self.channels:
                if self._subscribed[header.parameter2] and (payload or header.data_count):
                    self._sink.take_update(header, payload)
            case Command.CREATE_CHANNEL if header.parameter1 in self.channels:
                self._subscribe(header)
            case Command.CREATE_FAILED | Command.SERVER_DISCONNECT if header.parameter1 in self.channels:
                self._drop(header.parameter1, "the server withdrew the PV")
            case Command.ERROR if (
                header.parameter1 in self.channels and bytes(payload[:2]) == _MONITOR_REQUEST
            ):
                self._drop(header.parameter1, "the server refused the monitor")
            case Command.SEARCH:
                self._owner.found(header, self.address)

    def _subscribe(self, created: Header) -> None:
        index, sid = created.parameter1, created.parameter2
        if self._subscribed[index]:
            raise ProtocolError("a channel was created twice")
        if self._owner.created(index, created.data_type, created.data_count, self.address):
            data_type, count = self._sink.request(created.data_type)
            mask = int(Event.VALUE | Event.ALARM)
            self._replies += bytes(caproto.EventAddRequest(data_type, count, sid, index, 0, 0, 0, mask))
            self._subscribed[index] = True

    def _drop(self, index: int, reason: str) -> None:
        self.channels.remove(index)
        self._subscribed[index] = False
        self._owner.lost([index], reason)

    def probe(self) -> None:
        self.send(pack_header(Command.ECHO, 0, 0, 0, 0, 0))
