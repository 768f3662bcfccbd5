"""Monitor updates from the wire: scalars and short arrays in batches, and the rest one at a time."""

import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bools, Bytes, Records
from nlbpm.ca.encoding import value_offset
from nlbpm.ca.protocol import (
    HEADER,
    NORMAL,
    WIRE_TYPES,
    Command,
    Form,
    Header,
    Kind,
    ProtocolError,
    Severity,
    read_text,
)
from nlbpm.compiled.parts import brief_entry, inlined

UPDATE = np.dtype([("input", "i8"), ("value", "f8"), ("stamp", "i8"), ("severity", "i8")])
SCALAR_TYPE = Form.TIME + Kind.DOUBLE
SCALAR_SIZE = 40
_SCALAR_START = int.from_bytes(struct.pack("!HHHH", Command.EVENT_ADD, SCALAR_SIZE - 16, SCALAR_TYPE, 1))
_INVALID = int(Severity.INVALID)
_LAYOUTS = {Form.TIME + kind: (value_offset(Form.TIME, kind), np.dtype(WIRE_TYPES[kind])) for kind in Kind}
_ALARM_AND_TIME = struct.Struct("!HHII")
_HEAD_SIZE = HEADER.size + _ALARM_AND_TIME.size
_EVENT_ADD, _EXTENDED = int(Command.EVENT_ADD), 0xFFFF
_STATES = struct.Struct("!4xH" + "26s" * 16)


class ArrayUpdate(NamedTuple):
    values: NDArray[Any]  # of the PV's native type, in the wire's byte order; bytes for strings
    stamp: int  # ns from the EPICS epoch
    severity: int
    status: int
    length: int = 0  # how many elements the server sent; more than `values` holds if it was cut


@inlined
def _get(data: Bytes, at: int, size: int) -> int:
    """With indices that cannot be negative, the compiler makes one load of this."""
    number = 0
    for byte in range(size):
        number = (number << 8) | int(np.int64(data[np.uint64(at + byte)]))
    return number


@inlined
def _take_head(data: Bytes, start: int, like: int, subscribed: Bools, update: np.void) -> bool:
    """Decode a good update's index, severity and time, if its command, size, type and count are `like`."""
    index = _get(data, start + 12, 4)
    if _get(data, start, 8) != like or _get(data, start + 8, 4) != NORMAL:
        return False
    if index >= len(subscribed) or not subscribed[index]:
        return False
    update["input"] = index
    update["severity"] = min(_get(data, start + 18, 2), _INVALID)
    update["stamp"] = _get(data, start + 20, 4) * 1_000_000_000 + _get(data, start + 24, 4)
    return True


@brief_entry
def decode_scalars(data: Bytes, start: int, end: int, subscribed: Bools, out: Records) -> int:
    """Decode the run of good TIME_DOUBLE updates at `start` into `out`, and return how many there were."""
    count = 0
    while start + SCALAR_SIZE <= end and count < len(out):
        if not _take_head(data, start, _SCALAR_START, subscribed, out[count]):
            break
        out[count]["value"] = np.int64(_get(data, start + 32, 8)).view(np.float64)
        count += 1
        start += SCALAR_SIZE
    return count


@brief_entry
def _decode_heads(
    data: Bytes, start: int, end: int, size: int, subscribed: Bools, seen: Bools, out: Records, first: int
) -> int:
    count = 0
    while start + (count + 1) * size <= end and first + count < len(out):
        update = out[first + count]
        if not _take_head(data, start + count * size, _get(data, start, 8), subscribed, update):
            break
        if seen[update["input"]]:
            break
        seen[update["input"]] = True
        count += 1
    return count


def compile_array_decoding() -> None:
    none = np.zeros(0, np.bool_)
    _decode_heads(np.zeros(0, np.uint8), 0, 0, 1, none, none, np.zeros(0, UPDATE), 0)


def decode_arrays(
    data: Bytes, start: int, end: int, subscribed: Bools, seen: Bools, most: int, out: Records, first: int
) -> tuple[list[NDArray[Any]], int]:
    """The values of the run of good updates at `start` that have one type and length, and its size in bytes.

    It ends before a PV that has been `seen`, and before one that needs cutting. The rest of each goes to `out`, from
    row `first` on. The values share one copy of the run.
    """
    if end - start < _HEAD_SIZE:
        return [], 0
    command, payload_size, data_type, length, _, _ = HEADER.unpack_from(data.data, start)
    if command != _EVENT_ADD or payload_size == _EXTENDED or data_type not in _LAYOUTS or length > most:
        return [], 0
    (offset, element), size = _LAYOUTS[data_type], HEADER.size + payload_size
    if offset + length * element.itemsize > payload_size or size > end - start:
        return [], 0
    if not (count := _decode_heads(data, start, end, size, subscribed, seen, out, first)):
        return [], 0
    run = data.data[start : start + count * size].tobytes()
    rows = np.ndarray((count, length), element, run, HEADER.size + offset, (size, element.itemsize))
    return [rows[row] for row in range(count)], len(run)


def decode_array(header: Header, payload: memoryview, most: int) -> ArrayUpdate:
    """An update of any TIME type, cut to `most` elements. One that the server marks as failed is INVALID."""
    if header.parameter1 != NORMAL:
        return ArrayUpdate(np.zeros(0), 0, _INVALID, 0)
    if header.data_type not in _LAYOUTS:
        raise ProtocolError(f"an update of DBR type {header.data_type}, which was not asked for")
    offset, element = _LAYOUTS[header.data_type]
    count = min(header.data_count, most)
    if offset + count * element.itemsize > len(payload):
        raise ProtocolError(f"an update too short for its {header.data_count} elements")
    status, severity, seconds, nanoseconds = _ALARM_AND_TIME.unpack_from(payload)
    values = np.frombuffer(bytes(payload[offset : offset + count * element.itemsize]), element)
    return ArrayUpdate(
        values, seconds * 10**9 + nanoseconds, min(severity, _INVALID), status, header.data_count
    )


def decode_states(header: Header, payload: memoryview) -> tuple[str, ...]:
    """The names of an enum's states, from a CTRL_ENUM update."""
    if header.parameter1 != NORMAL:
        return ()
    if len(payload) < _STATES.size:
        raise ProtocolError("an update too short for an enum's states")
    count, *states = _STATES.unpack_from(payload)
    return tuple(read_text(state) for state in states[:count])
