"""The numbers that a put asks for."""

import math

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.ca.protocol import STRING_SIZE, WIRE_TYPES, Kind, read_text
from nlbpm.ca.store import PvSpec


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
    element = np.dtype(WIRE_TYPES[Kind(data_type)])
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
        return int(text, 16) if text.lower().startswith("0x") else float(text)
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
