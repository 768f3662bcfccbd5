"""The record fields that never change: each PV poses as the record that would hold it in EPICS base."""

from collections.abc import Callable
from typing import NamedTuple

from nlbpm.ca.protocol import Kind, Severity
from nlbpm.ca.store import PvSpec

SEVERITIES = tuple(severity.name for severity in Severity)
_STATE_NUMBERS = "ZR ON TW TH FR FV SX SV EI NI TE EL TV TT FT FF"
_STATE_FIELDS = tuple(f"{number}ST" for number in _STATE_NUMBERS.split())
_ELEMENT_NAMES = "STRING CHAR UCHAR SHORT USHORT LONG ULONG INT64 UINT64 FLOAT DOUBLE ENUM"
_ELEMENT_TYPES = tuple(_ELEMENT_NAMES.split())
_SCANS = ("Passive", "Event", "I/O Intr")


class Constant(NamedTuple):
    kind: Kind
    value: str | float
    states: tuple[str, ...] = ()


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


def _choice(name: str, states: tuple[str, ...]) -> Constant:
    return Constant(Kind.ENUM, states.index(name), states)


_OF_ANY_PV: dict[str, Callable[[PvSpec], Constant]] = {
    "NAME": lambda spec: Constant(Kind.STRING, spec.name),
    "DESC": lambda spec: Constant(Kind.STRING, spec.description),
    "RTYP": lambda spec: Constant(Kind.STRING, record_type(spec)),
    "DTYP": lambda _: _choice("Soft Channel", ("Soft Channel",)),
    "SCAN": lambda spec: _choice("Passive" if spec.writable else "I/O Intr", _SCANS),
    "ACKT": lambda _: _choice("NO", ("NO", "YES")),
    "EGU": lambda spec: Constant(Kind.STRING, spec.units),
    "PREC": lambda spec: Constant(Kind.SHORT, spec.precision),
    "LOPR": lambda spec: Constant(Kind.DOUBLE, spec.limits[0]),
    "HOPR": lambda spec: Constant(Kind.DOUBLE, spec.limits[1]),
    **dict.fromkeys(("DISP", "PROC"), lambda _: Constant(Kind.CHAR, 0)),
    **dict.fromkeys(("MDEL", "ADEL"), lambda spec: Constant(Kind.DOUBLE, 0 if spec.only_changes else -1)),
    **dict.fromkeys(("HIHI", "HIGH", "LOW", "LOLO"), lambda _: Constant(Kind.DOUBLE, 0)),
    **dict.fromkeys(("HHSV", "HSV", "LSV", "LLSV"), lambda _: _choice("NO_ALARM", SEVERITIES)),
}


def constant_field(spec: PvSpec, field: str) -> Constant | None:
    if field in _OF_ANY_PV:
        return _OF_ANY_PV[field](spec)
    if spec.writable and field in ("DRVL", "DRVH"):
        return Constant(Kind.DOUBLE, spec.limits[field == "DRVH"])
    if spec.length is not None and field == "NELM":
        return Constant(Kind.LONG, spec.length)
    if spec.length is not None and field == "FTVL":
        return _choice(spec.kind.name, _ELEMENT_TYPES)
    state_fields = ("ZNAM", "ONAM") if len(spec.states) == 2 else _STATE_FIELDS
    if spec.states and field in state_fields:
        number = state_fields.index(field)
        return Constant(Kind.STRING, spec.states[number] if number < len(spec.states) else "")
    return None
