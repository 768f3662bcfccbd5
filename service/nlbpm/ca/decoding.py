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
from nlbpm.compiled.jit import kernel

UPDATE = np.dtype([("input", "i8"), ("value", "f8"), ("stamp", "i8"), ("severity", "i8")])
SCALAR_TYPE = Form.TIME + Kind.DOUBLE
SCALAR_SIZE = 40
_SCALAR_START = int.from_bytes(struct.pack("!HHHH", Command.EVENT_ADD, SCALAR_SIZE - 16, SCALAR_TYPE, 1))
_INVALID = int(Severity.INVALID)
_LAYOUTS = {Form.TIME + kind: (value_offset(Form.TIME, kind), np.dtype(WIRE_TYPES[kind])) for kind in Kind}
_ALARM_AND_TIME = struct.Struct("!HHII")
_HEAD = struct.Struct("!HHHHIIHHII")  # a header that is not extended, with the alarm and time after it
_EVENT_ADD, _EXTENDED = int(Command.EVENT_ADD), 0xFFFF
_STATES = struct.Struct("!4xH" + "26s" * 16)


class ArrayUpdate(NamedTuple):
    values: NDArray[Any]  # of the PV's native type, in the wire's byte order; bytes for strings
    stamp: int  # ns from the EPICS epoch
    severity: int
    status: int
    length: int = 0  # how many elements the server sent; more than `values` holds if it was cut


@kernel(inline="always")
def _get(data: Bytes, at: int, size: int) -> int:
    """With indices that cannot be negative, the compiler makes one load of this."""
    number = 0
    for byte in range(size):
        number = (number << 8) | int(np.int64(data[np.uint64(at + byte)]))
    return number


@kernel()
def decode_scalars(data: Bytes, start: int, end: int, subscribed: Bools, out: Records) -> int:
    """Decode the run of good TIME_DOUBLE updates at `start` into `out`, and return how many there were."""
    count = 0
    while start + SCALAR_SIZE <= end and count < len(out):
        index = _get(data, start + 12, 4)
        if _get(data, start, 8) != _SCALAR_START or _get(data, start + 8, 4) != NORMAL:
            break
        if index >= len(subscribed) or not subscribed[index]:
            break
        update = out[count]
        update["input"] = index
        update["severity"] = min(_get(data, start + 18, 2), _INVALID)
        update["stamp"] = _get(data, start + 20, 4) * 1_000_000_000 + _get(data, start + 24, 4)
        update["value"] = np.int64(_get(data, start + 32, 8)).view(np.float64)
        count += 1
        start += SCALAR_SIZE
    return count


def decode_arrays(
    data: memoryview, start: int, end: int, subscribed: Bools, most: int
) -> tuple[dict[int, ArrayUpdate], int]:
    """The run of good updates at `start` that need no cutting, by their PVs' indices, and where it ends.

    It ends before a PV's second update. The values share one copy of the run.
    """
    heads, at = {}, start
    while at + _HEAD.size <= end:
        command, size, data_type, count, outcome, index, status, severity, seconds, nanoseconds = (
            _HEAD.unpack_from(data, at)
        )
        if command != _EVENT_ADD or outcome != NORMAL or size == _EXTENDED or data_type not in _LAYOUTS:
            break
        if index >= len(subscribed) or not subscribed[index] or index in heads or count > most:
            break
        (offset, element), payload = _LAYOUTS[data_type], at + HEADER.size
        if offset + count * element.itemsize > size or payload + size > end:
            break
        heads[index] = (
            element,
            count,
            payload + offset - start,
            seconds * 10**9 + nanoseconds,
            severity,
            status,
        )
        at = payload + size
    run = data[start:at].tobytes()
    return {
        index: ArrayUpdate(
            np.frombuffer(run, element, count, first), stamp, min(severity, _INVALID), status, count
        )
        for index, (element, count, first, stamp, severity, status) in heads.items()
    }, at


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
