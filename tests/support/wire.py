"""A Channel Access client made of `struct` alone, whose replies from two servers can be compared."""

import socket
import struct
from typing import NamedTuple

import caproto
import numpy as np

from nlbpm.loopback import HOST

VERSION, EVENT_ADD, EVENT_CANCEL, READ, WRITE, SEARCH = 0, 1, 2, 3, 4, 6
EVENTS_OFF, EVENTS_ON, READ_SYNC, ERROR, CLEAR, READ_NOTIFY = 8, 9, 10, 11, 12, 15
CREATE, WRITE_NOTIFY, CLIENT_NAME, HOST_NAME, ECHO = 18, 19, 20, 21, 23
ELEMENTS = ["S40", ">i2", ">f4", ">u2", "u1", ">i4", ">f8"]
_ON_A_CHANNEL = (EVENT_ADD, EVENT_CANCEL, READ, WRITE, CLEAR, READ_NOTIFY, WRITE_NOTIFY)
_HEADER = struct.Struct("!HHHHII")
_FENCE = 0xFE2CE
_UNKNOWN_CHANNEL = 0x7FFFFFF0


class Message(NamedTuple):
    """Where the wire has the server's id of a channel, this has the client's."""

    command: int
    dbr: int = 0
    count: int = 0
    first: int = 0
    second: int = 0
    payload: object = b""

    def __bytes__(self):
        payload = self.payload + bytes(-len(self.payload) % 8)
        if max(len(payload), self.count) < 0xFFFF:
            return _HEADER.pack(self.command, len(payload), *self[1:5]) + payload
        header = _HEADER.pack(self.command, 0xFFFF, self.dbr, 0, self.first, self.second)
        return header + struct.pack("!II", len(payload), self.count) + payload


def create(name, cid=1):
    return Message(CREATE, 0, 0, cid, 13, name.encode() + b"\0")


def search(name, reply_flag=5, number=7):
    return Message(SEARCH, reply_flag, 13, number, number, name.encode() + b"\0")


def subscribe(cid=1, dbr=20, count=0, monitor_id=1, mask=5):
    return Message(EVENT_ADD, dbr, count, cid, monitor_id, bytes(12) + mask.to_bytes(2))


def put(values, cid=1, dbr=6, command=WRITE_NOTIFY):
    data = np.atleast_1d(values).astype(ELEMENTS[dbr])
    return Message(command, dbr, len(data), cid, 9, data.tobytes())


def split(data):
    """The first message and the rest, or None and all."""
    if len(data) >= _HEADER.size:
        command, size, dbr, count, first, second = _HEADER.unpack_from(data)
        start = _HEADER.size
        if size == 0xFFFF and len(data) >= start + 8:
            size, count = struct.unpack_from("!II", data, start)
            start += 8
        if len(data) >= start + size:
            return Message(command, dbr, count, first, second, data[start : start + size]), data[
                start + size :
            ]
    return None, data


def content(reply):
    """A value's size, metadata and elements, without the timestamp and the bytes that base leaves unset."""
    dbr = {28: 7, 21: 7}.get(reply.dbr, reply.dbr)
    metadata, start = {}, {37: 8}.get(dbr, 0)
    if 7 <= dbr < 35:
        layout = caproto.DBR_TYPES[dbr]
        parsed, start = layout.from_buffer_copy(reply.payload), len(bytes(layout()))
        names = [name for name, *_ in layout._fields_ if not name.startswith(("RISC", "stamp"))]
        metadata = {name: getattr(parsed, name) for name in names}
        if "strs" in metadata:
            metadata["strs"] = [state.value for state in parsed.strs[: parsed.no_str]]
    element = np.dtype(ELEMENTS[dbr % 7 if dbr < 35 else 3 if dbr < 37 else 0])
    data = reply.payload[start:].ljust(reply.count * element.itemsize, b"\0")
    values = np.frombuffer(data, element, reply.count).tolist()
    if element.kind == "S":
        values = [text.partition(b"\0")[0] for text in values]
    return len(reply.payload), repr(metadata), values


class Wire:
    def __init__(self, port):
        self._port, self._data, self._sids = port, b"", {}
        self._socket = socket.create_connection((HOST, port), timeout=30)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.is_open = True
        self.greeting = self.exchange(
            Message(VERSION, 0, 13),
            Message(CLIENT_NAME, payload=b"tester\0"),
            Message(HOST_NAME, payload=b"here\0"),
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()

    def exchange(self, *requests, at_least=0):
        """All that the server sends until it has nothing more to say, or has closed the connection.

        Base sends updates from another thread, so only `at_least` makes sure that they are waited for.
        """
        replies = self._until_fence(requests)
        while self.is_open and (more := self._until_fence(())):
            replies += more
        while len(replies) < at_least and (reply := self._next()) is not None:
            replies.append(self._comparable(reply))
        return sorted(replies, key=repr)

    def _until_fence(self, requests):
        fence, replies = Message(ECHO, second=_FENCE), []
        self._socket.sendall(b"".join(bytes(self._with_sid(request)) for request in (*requests, fence)))
        while (reply := self._next()) not in (None, fence):
            replies.append(self._comparable(reply))
        return replies

    def _with_sid(self, request):
        if request.command in _ON_A_CHANNEL:
            return request._replace(first=self._sids.get(request.first, _UNKNOWN_CHANNEL))
        return request

    def _next(self):
        while self.is_open:
            reply, self._data = split(self._data)
            if reply is not None:
                return reply
            try:
                data = self._socket.recv(1 << 20)
            except ConnectionResetError:
                data = b""
            except TimeoutError:
                return None
            self._data, self.is_open = self._data + data, bool(data)
        return None

    def _comparable(self, reply):
        if reply.command == CREATE:
            self._sids[reply.first] = reply.second
            return reply._replace(second=0)
        if reply.command == SEARCH:
            return reply._replace(dbr=reply.dbr - self._port)
        if reply.command == ERROR:  # Its words are each server's own.
            command, size, dbr, count, _, second = _HEADER.unpack_from(reply.payload)
            return reply._replace(payload=(command, size, dbr, count, second))
        if reply.command == CLEAR or (reply.command == EVENT_ADD and not reply.payload):
            return reply._replace(first={sid: cid for cid, sid in self._sids.items()}.get(reply.first))
        if reply.command in (EVENT_ADD, READ, READ_NOTIFY) and reply.payload:
            return reply._replace(payload=content(reply))
        return reply
