"""The constants of Channel Access, and the header that starts every message."""

import struct
import time
from enum import IntEnum, IntFlag
from typing import NamedTuple

import caproto

VERSION = 13
FIRST_VERSION_WITH_COUNT_ZERO = 13  # EPICS base 3.14.12
READ_RIGHT, WRITE_RIGHT = 1, 2
EPOCH_NS = 631_152_000 * 1_000_000_000  # 1990-01-01, from which EPICS counts time
STRING_SIZE = 40
SENDER_ADDRESS = 0xFFFFFFFF  # in a search reply: the PV is where this comes from
HEADER = struct.Struct("!HHHHII")
_EXTENSION = struct.Struct("!II")
_EXTENDED = 0xFFFF


class Command(IntEnum):
    VERSION = 0
    EVENT_ADD = 1
    EVENT_CANCEL = 2
    READ = 3
    WRITE = 4
    SEARCH = 6
    EVENTS_OFF = 8
    EVENTS_ON = 9
    READ_SYNC = 10
    ERROR = 11
    CLEAR_CHANNEL = 12
    BEACON = 13
    NOT_FOUND = 14
    READ_NOTIFY = 15
    CREATE_CHANNEL = 18
    WRITE_NOTIFY = 19
    CLIENT_NAME = 20
    HOST_NAME = 21
    ACCESS_RIGHTS = 22
    ECHO = 23
    CREATE_FAILED = 26
    SERVER_DISCONNECT = 27


class Kind(IntEnum):
    """The native types. Every other DBR type is one of these plus a multiple of seven."""

    STRING = 0
    SHORT = 1
    FLOAT = 2
    ENUM = 3
    CHAR = 4
    LONG = 5
    DOUBLE = 6


class Form(IntEnum):
    """What comes with the value: add a `Kind` to get a DBR type."""

    PLAIN = 0
    STATUS = 7
    TIME = 14
    GRAPHIC = 21
    CONTROL = 28


class Event(IntFlag):
    VALUE = 1
    LOG = 2
    ALARM = 4
    PROPERTY = 8


class Severity(IntEnum):
    NO_ALARM = 0
    MINOR = 1
    MAJOR = 2
    INVALID = 3


Alarm = IntEnum("Alarm", {alarm.name: int(alarm) for alarm in caproto.AlarmStatus})  # type: ignore[misc]


def _reply(name: str) -> int:
    return int(caproto.CAStatus[f"ECA_{name}"].value.code_with_severity)


NORMAL = _reply("NORMAL")
GET_FAILED = _reply("GETFAIL")
PUT_FAILED = _reply("PUTFAIL")
NO_READ_ACCESS = _reply("NORDACCESS")
NO_WRITE_ACCESS = _reply("NOWTACCESS")
BAD_CHANNEL = _reply("BADCHID")
BAD_MASK = _reply("BADMASK")
BAD_MONITOR = _reply("BADMONID")
BAD_TYPE = _reply("BADTYPE")
INTERNAL = _reply("INTERNAL")
NO_MEMORY = _reply("ALLOCMEM")
TOO_LARGE = _reply("TOLARGE")

WIRE_TYPES = {
    Kind.STRING: f"S{STRING_SIZE}",
    Kind.SHORT: ">i2",
    Kind.FLOAT: ">f4",
    Kind.ENUM: ">u2",
    Kind.CHAR: "u1",
    Kind.LONG: ">i4",
    Kind.DOUBLE: ">f8",
}


def describe_status(status: int) -> str:
    for known in caproto.CAStatus:
        if known.value.code_with_severity == status:
            return str(known.name)
    return f"status {status}"


class ProtocolError(Exception):
    """The peer sent what no Channel Access program would; its connection is closed."""


class RefusedError(Exception):
    """One request cannot be served. The client is sent the status and the message."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Header(NamedTuple):
    command: int
    payload_size: int
    data_type: int
    data_count: int
    parameter1: int
    parameter2: int
    size: int


def read_header(data: bytes | memoryview, start: int, end: int) -> Header | None:
    """The header at `start`, or None while it is incomplete."""
    if end - start < HEADER.size:
        return None
    command, payload_size, data_type, count, first, second = HEADER.unpack_from(data, start)
    size = HEADER.size
    if payload_size == _EXTENDED:
        size += _EXTENSION.size
        if end - start < size:
            return None
        payload_size, count = _EXTENSION.unpack_from(data, start + HEADER.size)
    return Header(command, payload_size, data_type, count, first, second, size)


def pack_header(
    command: int, payload_size: int, data_type: int, count: int, first: int, second: int
) -> bytes:
    if payload_size < _EXTENDED and count < _EXTENDED:
        return HEADER.pack(command, payload_size, data_type, count, first, second)
    return HEADER.pack(command, _EXTENDED, data_type, 0, first, second) + _EXTENSION.pack(payload_size, count)


def pack_text(
    command: int, text: str, data_type: int = 0, count: int = 0, first: int = 0, second: int = 0
) -> bytes:
    """A message that carries a name.

    caproto's own refuse one over 59 characters, and leave one of 8, 16, … bytes with no terminator, so that
    EPICS base cuts its last character.
    """
    payload = text.encode(errors="replace")
    payload += bytes(8 - len(payload) % 8)
    return pack_header(command, len(payload), data_type, count, first, second) + payload


def split_datagram(data: bytes) -> list[tuple[Header, bytes]]:
    """The whole messages of one datagram."""
    messages = []
    start = 0
    while (header := read_header(data, start, len(data))) is not None:
        body = start + header.size
        start = body + header.payload_size
        if start > len(data):
            break
        messages.append((header, data[body:start]))
    return messages


def error_reply(request: Header, cid: int, status: int, text: str) -> bytes:
    """caproto's own needs the request as one of its objects, which a malformed one never becomes."""
    message = text.encode("ascii", "replace")[:200]
    payload = pack_header(*request[:6])
    payload += message + bytes(8 - len(message) % 8)
    return pack_header(Command.ERROR, len(payload), 0, 0, cid, status) + payload


def read_text(payload: bytes | memoryview) -> str:
    return bytes(payload).partition(b"\0")[0].decode("utf-8", "replace")


def host_stamp() -> int:
    """The host's clock as an EPICS timestamp, in ns."""
    return max(time.time_ns() - EPOCH_NS, 0)
