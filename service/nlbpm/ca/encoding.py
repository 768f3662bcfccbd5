"""One channel's value in any DBR type, converted as EPICS base converts it. caproto supplies the layouts."""

import ctypes
import functools
import math
import struct
from typing import Any

import caproto
import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Floats
from nlbpm.ca.channels import Channel, record_type
from nlbpm.ca.protocol import (
    GET_FAILED,
    NORMAL,
    STRING_SIZE,
    WIRE_TYPES,
    Form,
    Kind,
    ProtocolError,
    pack_header,
    read_text,
)
from nlbpm.ca.store import PvSpec, Store, cut_text, text_array

STATUS_WITH_ACKNOWLEDGEMENT = 37
CLASS_NAME = 38
LAST_VALUE_TYPE = Form.CONTROL + Kind.DOUBLE
MOST_FORMATTED = 1024  # elements of a numeric array that may be read as strings: formatting is slow
NOT_AN_INTEGER = -(2**31)
_ALARM = struct.Struct("!hh")
_ALARM_AND_TIME = struct.Struct("!hhII")
_WIRE = {kind: np.dtype(code) for kind, code in WIRE_TYPES.items()}


def split_type(data_type: int) -> tuple[Form, Kind]:
    if data_type == STATUS_WITH_ACKNOWLEDGEMENT:
        return Form.STATUS, Kind.STRING
    if data_type == CLASS_NAME:
        return Form.PLAIN, Kind.STRING
    if data_type > LAST_VALUE_TYPE:
        raise ProtocolError(f"there is no DBR type {data_type} to read")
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
    if values.dtype.kind == "f" and kind != Kind.DOUBLE:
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


class Encoder:
    """Makes the replies to one read or one monitor. A count of 0 asks for as many elements as there are."""

    def __init__(self, store: Store, channel: Channel, data_type: int, count: int) -> None:
        spec = channel.spec
        if count > (spec.length or 1):
            raise ProtocolError(f"{count} elements of {spec.name}, which has {spec.length or 1}")
        self.channel, self.data_type, self.count = channel, data_type, count
        self.form, self.kind = split_type(data_type)
        self.metadata = _metadata(self.form, self.kind, spec.units, spec.precision, spec.limits, spec.states)
        if data_type == STATUS_WITH_ACKNOWLEDGEMENT:
            self.metadata = bytes(4) + _ALARM.pack(1, 0)
        self._store = store

    def _values(self) -> NDArray[Any]:
        if self.data_type == CLASS_NAME:
            return text_array([record_type(self._store.specs[self.channel.pv])])
        values, spec = self.channel.read(), self.channel.spec
        if self.count:
            values = values[: self.count]
        if spec.kind == Kind.STRING:
            if self.kind == Kind.STRING:
                return values
            if self.kind == Kind.ENUM:
                raise ValueError("text has no states")
            values = np.array([float(text or 0) for text in values.tolist()])
        elif self.kind == Kind.STRING:
            if max(len(values), self.count) > MOST_FORMATTED:
                raise ValueError("too many elements to format")
            return text_array([_format(value, spec) for value in values.tolist()])
        return _convert(values, self.kind)

    def message(self, command: int, request_id: int) -> bytes:
        try:
            values, outcome = self._values(), NORMAL
        except ValueError:
            values, outcome = np.zeros(0, _WIRE[self.kind]), GET_FAILED
        metadata = self.metadata
        if self.form != Form.PLAIN:
            _, stamp, _, _, status, severity, _ = self._store.cells.item(self.channel.pv)
            if self.form == Form.TIME:
                metadata = _ALARM_AND_TIME.pack(status, severity, *divmod(stamp, 10**9)) + metadata[12:]
            else:
                metadata = _ALARM.pack(status, severity) + metadata[4:]
        count = self.count or len(values)
        # libca takes a monitor's message with no payload for the end of the monitor.
        size = (len(metadata) + max(count, 1) * values.itemsize + 7) & ~7
        header = pack_header(command, size, self.data_type, count, outcome, request_id)
        return b"".join((header, metadata, values.tobytes(), bytes(size - len(metadata) - values.nbytes)))


def decode_put(spec: PvSpec, data_type: int, count: int, payload: bytes) -> float:
    """The number that a put asks for. Raises ValueError, with the reason, for one that the PV cannot hold."""
    if count != 1:
        raise ValueError(f"one value is needed, not {count}")
    [value] = decode_array_put(spec, data_type, count, payload).tolist()
    if math.isnan(value):
        raise ValueError("nan is not a number")
    return float(value)


def decode_array_put(spec: PvSpec, data_type: int, count: int, payload: bytes) -> Floats:
    """As `decode_put`, for all the numbers that were sent. Here NaN is allowed."""
    if data_type > Kind.DOUBLE:
        raise ValueError(f"plain values are needed, not DBR type {data_type}")
    element = _WIRE[Kind(data_type)]
    # libca sends a single string only as far as its end.
    if len(payload) < count * element.itemsize and (data_type, count) != (Kind.STRING, 1):
        raise ValueError(f"the request is too short for its {count} values")
    if data_type == Kind.STRING:
        texts = [payload[start : start + STRING_SIZE] for start in range(0, count * STRING_SIZE, STRING_SIZE)]
        values = np.array([_parse(read_text(text).strip(), spec) for text in texts], float)
    else:
        with np.errstate(invalid="ignore"):
            values = np.frombuffer(payload, element, count).astype(float)
    _check_range(values[~np.isnan(values)], spec)
    return values


def _parse(text: str, spec: PvSpec) -> float:
    states = [state.lower() for state in spec.states]
    if text.lower() in states:
        return states.index(text.lower())
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not {' or '.join(spec.states) or 'a number'}") from None


def _check_range(values: Floats, spec: PvSpec) -> None:
    low, high = (0, len(spec.states) - 1) if spec.states else spec.limits
    if low < high and len(outside := values[(values < low) | (values > high)]):
        raise ValueError(f"{outside[0]:g} is outside {low:g} to {high:g}")
    if np.isinf(values).any():
        raise ValueError("an infinite value cannot be set")
    if spec.kind not in (Kind.FLOAT, Kind.DOUBLE) and len(broken := values[values % 1 != 0]):
        raise ValueError(f"{broken[0]:g} is not a whole number")
