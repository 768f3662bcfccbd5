"""The update that nearly all clients ask of a waveform, TIME_DOUBLE of every element, made in one compiled pass."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Ints, Records
from nlbpm.ca.protocol import NORMAL, Command, Form, Kind
from nlbpm.compiled.parts import brief_entry, inlined

DATA_TYPE = Form.TIME + Kind.DOUBLE
_EVENT_ADD, _EXTENDED = int(Command.EVENT_ADD), 0xFFFF
_TYPES = (np.dtype(np.float32), np.dtype(np.float64))
# In words of eight bytes.
_HEADER, _EXTENDED_HEADER, _ALARM_AND_TIME = 2, 3, 2


def float_update(values: NDArray[Any], cells: Records, pv: int, monitor_id: int) -> Ints | None:
    """The message, in the wire's byte order. None for any other kind of array, which would have to be compiled for."""
    if values.dtype not in _TYPES or not values.flags.carray or values.ndim != 1:
        return None
    words = _ALARM_AND_TIME + len(values)
    message = np.empty(words + (_HEADER if 8 * words < _EXTENDED else _EXTENDED_HEADER), np.int64)
    _write(values, cells, pv, monitor_id, message)
    return message


def compile_float_updates(cells: Records) -> None:
    for dtype in _TYPES:
        float_update(np.zeros(0, dtype), cells, 0, 0)


@inlined
def _on_the_wire(word: int) -> int:
    """The compiler makes one instruction of this, for several words at once."""
    swapped = 0
    for byte in range(8):
        swapped |= (word >> 8 * byte & 0xFF) << 8 * (7 - byte)
    return swapped if np.little_endian else word


@brief_entry
def _write(values: NDArray[Any], cells: Records, pv: int, monitor_id: int, message: Ints) -> None:
    cell, count = cells[pv], len(values)
    size, header = 8 * (_ALARM_AND_TIME + count), len(message) - _ALARM_AND_TIME - count
    if header == _HEADER:
        message[0] = _on_the_wire(_EVENT_ADD << 48 | size << 32 | DATA_TYPE << 16 | count)
    else:
        message[0] = _on_the_wire(_EVENT_ADD << 48 | _EXTENDED << 32 | DATA_TYPE << 16)
        message[2] = _on_the_wire(size << 32 | count)
    message[1] = _on_the_wire(NORMAL << 32 | monitor_id)
    seconds = cell["stamp"] // 1_000_000_000
    message[header] = _on_the_wire(cell["status"] << 48 | cell["severity"] << 32 | seconds)
    message[header + 1] = _on_the_wire(cell["stamp"] - seconds * 1_000_000_000 << 32)
    elements = message[header + _ALARM_AND_TIME :]
    for index in range(count):
        elements[index] = _on_the_wire(np.float64(values[index]).view(np.int64))  # type: ignore[arg-type]
