"""What a row of the table of PVs says, and short ways to write one."""

from dataclasses import dataclass, replace
from typing import Literal

from nlbpm.ca.protocol import Kind
from nlbpm.ca.store import PvSpec

EACH_BPM = "NAME:"
MESSAGE_LENGTH = 1024
OUTLINE_POINTS = 256
CURVE_POINTS = 1024
Needs = Literal["always", "turns", "optics", "model"]
Size = Literal["scalar", "bpms", "two_bpms", "turns", "buttons", "outline", "curve", "text", "twice"]


@dataclass(frozen=True)
class Row:
    """One line of the table. A name that starts with `NAME:` stands for a PV of every BPM."""

    section: str
    spec: PvSpec
    size: Size = "scalar"
    needs: Needs = "always"
    archive: bool = False  # worth an archiver's disk
    guidance: str = ""  # what to do when it alarms; only such PVs go to the alarm server


def number_pv(name: str, description: str, units: str = "", precision: int = 4) -> PvSpec:
    return PvSpec(name, description, units=units, precision=precision)


def count_pv(name: str, description: str) -> PvSpec:
    return PvSpec(name, description, Kind.LONG, only_changes=True)


def choice_pv(name: str, description: str, *states: str, writable: bool = False) -> PvSpec:
    return PvSpec(name, description, Kind.ENUM, states=states, writable=writable, only_changes=True)


def text_pv(name: str, description: str, kind: Kind = Kind.STRING) -> PvSpec:
    return PvSpec(name, description, kind)


def prefixed(prefix: str, spec: PvSpec) -> PvSpec:
    return replace(spec, name=prefix + spec.name)
