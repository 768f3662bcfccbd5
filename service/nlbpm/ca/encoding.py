"""One channel's value in any DBR type, converted as EPICS base converts it. caproto supplies the layouts."""

import ctypes
import functools
import math
import re
import struct
from typing import Any

import caproto
import numpy as np
from numpy.typing import NDArray

from nlbpm.ca.channels import Channel
from nlbpm.ca.fields import record_type
from nlbpm.ca.float_arrays import DATA_TYPE, float_update
from nlbpm.ca.protocol import (
    BAD_TYPE,
    GET_FAILED,
    NORMAL,
    TOO_LARGE,
    WIRE_TYPES,
    Command,
    Form,
    Kind,
    RefusedError,
    host_stamp,
    pack_header,
    pack_text,
    read_text,
)
from nlbpm.ca.store import PvSpec, Store, cut_text, text_array

ACKNOWLEDGEMENTS = (35, 36)  # types that can only be put
STATUS_WITH_ACKNOWLEDGEMENT = 37
CLASS_NAME = 38
LAST_VALUE_TYPE = Form.CONTROL + Kind.DOUBLE
MOST_FORMATTED = 1024  # elements of a numeric array that may be read as strings: formatting is slow
MOST_PADDING = 1 << 20  # bytes of zeros past the end of a PV
LONGEST_FIXED_LAYOUT = 104  # the message of a CTRL_DOUBLE
NOT_AN_INTEGER = -(2**31)
_ALARM = struct.Struct("!hh")
_ALARM_AND_TIME = struct.Struct("!hhII")
_NUMBER = re.compile(rb"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_WIRE = {kind: np.dtype(code) for kind, code in WIRE_TYPES.items()}


def split_type(data_type: int) -> tuple[Form, Kind]:
    if data_type == STATUS_WITH_ACKNOWLEDGEMENT:
        return Form.STATUS, Kind.STRING
    if data_type == CLASS_NAME:
        return Form.PLAIN, Kind.STRING
    if data_type in ACKNOWLEDGEMENTS:
        return Form.PLAIN, Kind.ENUM
    if data_type > LAST_VALUE_TYPE:
        raise RefusedError(BAD_TYPE, f"there is no DBR type {data_type}")
    form, kind = Form(data_type - data_type % 7), Kind(data_type % 7)
    # A string has no limits or units. caproto takes CTRL_STRING for TIME_STRING, which libca does not.
    return Form.STATUS if kind == Kind.STRING and form > Form.TIME else form, kind


def value_offset(form: Form, kind: Kind) -> int:
    return 0 if form == Form.PLAIN else ctypes.sizeof(caproto.DBR_TYPES[form + kind])


@functools.lru_cache(maxsize=1024)
def _metadata(
    form: Form, kind: Kind, units: str, precision: int, limits: tuple[float, float], states: tuple[str, ...]
) -> bytes:
    """All that comes before the value, with the alarm and the time left zero."""
    if form < Form.GRAPHIC:
        return bytes(value_offset(form, kind))
    layout = caproto.DBR_TYPES[form + kind]()
    if kind == Kind.ENUM:
        layout.enum_strings = [cut_text(state, 25) for state in states[:16]]
        return bytes(layout)
    layout.units = cut_text(units, 7)
    low, high = _convert(np.array(limits, float), kind).tolist()
    if kind == Kind.CHAR:
        low, high = bytes([low]), bytes([high])
    layout.lower_disp_limit, layout.upper_disp_limit = low, high
    if form == Form.CONTROL:
        layout.lower_ctrl_limit, layout.upper_ctrl_limit = low, high
    if kind in (Kind.FLOAT, Kind.DOUBLE):
        layout.precision = precision
        # NaN is how base says that there is no alarm limit; zero would make displays draw one.
        layout.upper_alarm_limit = layout.upper_warning_limit = math.nan
        layout.lower_alarm_limit = layout.lower_warning_limit = math.nan
    return bytes(layout)


def _convert(values: NDArray[Any], kind: Kind) -> NDArray[Any]:
    if kind != Kind.DOUBLE and values.dtype.kind == "f" and not (kind == Kind.FLOAT and values.itemsize == 4):
        if kind == Kind.FLOAT:
            with np.errstate(over="ignore"):
                return values.astype(_WIRE[kind])
        values = np.where(np.abs(values) < 2**31, values, NOT_AN_INTEGER).astype(np.int64)
    return values.astype(_WIRE[kind], copy=False)


def _format(value: float, spec: PvSpec) -> str:
    if spec.kind == Kind.ENUM and 0 <= value < len(spec.states):
        return spec.states[int(value)]
    if spec.kind not in (Kind.FLOAT, Kind.DOUBLE):
        return str(int(value))
    if spec.precision > 8 or abs(value) > 1e16:
        return f"{value:{spec.precision + 7}.{spec.precision}e}"
    return f"{value:.{spec.precision if abs(value) <= 1e7 else min(spec.precision, 3)}f}"


def _leading_number(text: bytes) -> float:
    """Base takes what follows a number for its units."""
    found = _NUMBER.match(text)
    return float(found[0] if found else text or 0)


class Encoder:
    """Makes the replies to one read or one monitor.

    A count of 0 asks for as many elements as there are. Any other gets just so many, with zeros past the end.
    """

    def __init__(self, store: Store, channel: Channel, data_type: int, count: int) -> None:
        spec = channel.spec
        self.channel, self.data_type, self.count = channel, data_type, count
        self.form, self.kind = split_type(data_type)
        if (count - spec.count) * _WIRE[self.kind].itemsize > MOST_PADDING:
            raise RefusedError(TOO_LARGE, f"{count} elements of {spec.name}, which has {spec.count}")
        self.metadata = _metadata(self.form, self.kind, spec.units, spec.precision, spec.limits, spec.states)
        if data_type == STATUS_WITH_ACKNOWLEDGEMENT:
            self.metadata = bytes(8)
        self._store = store
        self._has_short_cut = data_type == DATA_TYPE and count == 0 and not channel.filters.stamp_now

    @property
    def has_fixed_layout(self) -> bool:
        """Whether each update is a short message that differs only in the store's alarm, time and number."""
        return (
            self.channel.is_number_in_store
            and not self.channel.filters.stamp_now
            and self.count <= 1
            and self.kind != Kind.STRING
            and self.data_type <= LAST_VALUE_TYPE
            and len(self.metadata) < LONGEST_FIXED_LAYOUT
        )

    def _values(self) -> NDArray[Any]:
        if self.data_type in ACKNOWLEDGEMENTS:
            raise ValueError("this type cannot be read")
        if self.data_type == CLASS_NAME:
            return text_array([record_type(self._store.specs[self.channel.pv])])
        values, spec = self.channel.read(), self.channel.spec
        if self.count:
            values = values[: self.count]
        if spec.kind == Kind.STRING:
            if self.kind == Kind.STRING:
                return values
            if self.kind == Kind.ENUM and spec.length is None:
                raise ValueError("text has no states")
            values = np.array([_leading_number(text) for text in values.tolist()])
        elif self.channel.is_long_text and self.kind == Kind.CHAR and len(values):
            values = np.append(values[:-1], np.uint8(0))  # Text that is cut short still has its terminator.
        elif self.kind == Kind.STRING:
            if len(values) > MOST_FORMATTED:
                raise ValueError("too many elements to format")
            return text_array([_format(value, spec) for value in values.tolist()])
        return _convert(values, self.kind)

    def _current_metadata(self) -> bytes:
        if self.form == Form.PLAIN:
            return self.metadata
        _, stamp, _, _, status, severity, _ = self._store.cells.item(self.channel.pv)
        if self.form == Form.TIME:
            stamp = host_stamp() if self.channel.filters.stamp_now else stamp
            return _ALARM_AND_TIME.pack(status, severity, *divmod(stamp, 10**9)) + self.metadata[12:]
        if self.data_type == STATUS_WITH_ACKNOWLEDGEMENT:
            return _ALARM.pack(status, severity) + _ALARM.pack(0, severity)  # the fields ACKT and ACKS
        return _ALARM.pack(status, severity) + self.metadata[4:]

    def message(self, command: int, request_id: int) -> bytes:
        try:
            values, metadata, outcome = self._values(), self._current_metadata(), NORMAL
        except ValueError:
            values, metadata, outcome = np.zeros(0, _WIRE[self.kind]), bytes(len(self.metadata)), GET_FAILED
        return self._pack(command, metadata, values, outcome, request_id)

    def update(self, monitor_id: int) -> memoryview:
        """A monitor's message. A shot has hundreds of waveforms, so the usual kind has a short cut."""
        if self._has_short_cut:
            channel = self.channel
            if (words := float_update(channel.read(), self._store.cells, channel.pv, monitor_id)) is not None:
                return words.data
        return memoryview(self.message(Command.EVENT_ADD, monitor_id))

    def old_message(self, cid: int, request_id: int) -> bytes:
        """The reply to READ, which has no room for a status and takes a count of 0 at its word."""
        try:
            values = self._values() if self.count else np.zeros(0, _WIRE[self.kind])
        except ValueError:
            raise RefusedError(GET_FAILED, self.channel.spec.name) from None
        if self.data_type == Kind.STRING and self.count == 1:  # It ends where its text does.
            return pack_text(Command.READ, read_text(values.tobytes()), Kind.STRING, 1, cid, request_id)
        return self._pack(Command.READ, self._current_metadata(), values, cid, request_id)

    def _pack(self, command: int, metadata: bytes, values: NDArray[Any], first: int, second: int) -> bytes:
        count = self.count or len(values)
        size = (len(metadata) + count * values.itemsize + 7) & ~7
        if size == 0 and command == Command.EVENT_ADD:
            size = 8  # libca takes a message with no payload for the end of the monitor.
        header = pack_header(command, size, self.data_type, count, first, second)
        padding = bytes(size - len(metadata) - values.nbytes)
        return b"".join((header, metadata, np.ascontiguousarray(values), padding))  # type: ignore[arg-type]
