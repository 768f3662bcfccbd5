"""From the name that a client asks for to a PV or to one of its record fields, made on demand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.ca.protocol import Alarm, Kind, Severity
from nlbpm.ca.store import PvSpec, Store, cut_text, text_array

_STATE_NUMBERS = "ZR ON TW TH FR FV SX SV EI NI TE EL TV TT FT FF"
_STATE_FIELDS = [f"{number}ST" for number in _STATE_NUMBERS.split()]
_ELEMENT_NAMES = "STRING CHAR UCHAR SHORT USHORT LONG ULONG INT64 UINT64 FLOAT DOUBLE ENUM"
_ELEMENT_TYPES = tuple(_ELEMENT_NAMES.split())
_SEVERITIES = tuple(severity.name for severity in Severity)
_LONG_TEXT_SIZE = 256


@dataclass(frozen=True, slots=True)
class Channel:
    """A field shares its record's alarm and timestamp."""

    pv: int
    spec: PvSpec
    read: Callable[[], NDArray[Any]]
    is_value: bool = False
    changes_with: str | None = None  # for a field: which of the cell's two counts it follows


def record_type(spec: PvSpec) -> str:
    if spec.length is not None:
        return "waveform"
    inward, outward = {
        Kind.STRING: ("stringin", "stringout"),
        Kind.ENUM: ("bi", "bo") if len(spec.states) == 2 else ("mbbi", "mbbo"),
        Kind.DOUBLE: ("ai", "ao"),
        Kind.FLOAT: ("ai", "ao"),
    }.get(spec.kind, ("longin", "longout"))
    return outward if spec.writable else inward


def _constant_fields(spec: PvSpec) -> dict[str, str | int | float | tuple[int, tuple[str, ...]]]:
    low, high = map(float, spec.limits)
    deadband = 0.0 if spec.only_changes else -1.0
    fields: dict[str, str | int | float | tuple[int, tuple[str, ...]]] = {
        "NAME": spec.name,
        "DESC": spec.description,
        "RTYP": record_type(spec),
        "SCAN": (0 if spec.writable else 2, ("Passive", "Event", "I/O Intr")),
        "EGU": spec.units,
        "PREC": spec.precision,
        "LOPR": low,
        "HOPR": high,
        "MDEL": deadband,
        "ADEL": deadband,
        **dict.fromkeys(("HIHI", "HIGH", "LOW", "LOLO"), 0.0),
        **dict.fromkeys(("HHSV", "HSV", "LSV", "LLSV"), (0, _SEVERITIES)),
    }
    if spec.writable:
        fields |= {"DRVL": low, "DRVH": high}
    if spec.length is not None:
        fields |= {"NELM": spec.length, "FTVL": (_ELEMENT_TYPES.index(spec.kind.name), _ELEMENT_TYPES)}
    if spec.states:
        names = ("ZNAM", "ONAM") if len(spec.states) == 2 else _STATE_FIELDS
        fields |= dict.fromkeys(names, "") | dict(zip(names, spec.states, strict=False))
    return fields


def _constant(store: Store, pv: int, name: str, field: str) -> Channel | None:
    value = _constant_fields(store.specs[pv]).get(field.removesuffix("$"))
    array: NDArray[Any]
    if isinstance(value, str) and field.endswith("$"):
        spec = PvSpec(name, kind=Kind.CHAR, length=_LONG_TEXT_SIZE)
        array = np.frombuffer(cut_text(value, _LONG_TEXT_SIZE - 1) + b"\0", np.uint8)
    elif value is None or field.endswith("$"):
        return None
    elif isinstance(value, str):
        spec, array = PvSpec(name, kind=Kind.STRING), text_array([value])
    elif isinstance(value, tuple):
        spec, array = PvSpec(name, kind=Kind.ENUM, states=value[1]), np.array(value[:1])
    else:
        kind = Kind.DOUBLE if isinstance(value, float) else Kind.SHORT if field == "PREC" else Kind.LONG
        spec, array = PvSpec(name, kind=kind, precision=store.specs[pv].precision), np.array([value])
    return Channel(pv, spec, lambda: array)


def find_channel(store: Store, name: str) -> Channel | None:
    record, field = name, ""
    if name not in store.index:
        record, _, field = name.rpartition(".")
    if (pv := store.index.get(record)) is None:
        return None
    spec = store.specs[pv]

    def cell(column: str) -> Callable[[], NDArray[Any]]:
        view = store.cells[column][pv : pv + 1]
        return lambda: view

    if field in ("", "VAL"):
        return Channel(pv, spec, cell("value") if spec.is_number else lambda: store.arrays[pv], is_value=True)
    if field in ("SEVR", "STAT"):
        column, states = (
            ("severity", _SEVERITIES) if field == "SEVR" else ("status", tuple(Alarm.__members__))
        )
        return Channel(pv, PvSpec(name, kind=Kind.ENUM, states=states), cell(column), False, "alarm_posts")
    if field == "NORD" and spec.length is not None:
        return Channel(
            pv, PvSpec(name, kind=Kind.LONG), lambda: np.array([len(store.arrays[pv])]), False, "posts"
        )
    return _constant(store, pv, name, field)
