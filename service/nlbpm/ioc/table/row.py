"""What a row of the table of PVs says, and short ways to write one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from numpy.typing import ArrayLike

from nlbpm.arrays import Bools
from nlbpm.ca.protocol import Kind
from nlbpm.ca.store import PvSpec
from nlbpm.config.bpm import Bpm
from nlbpm.ioc.table.puts import Handler
from nlbpm.pipeline.settings import Settings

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
    table: Literal["ORBIT", "OPTICS"] | None = None  # the PVAccess table that it is a column or a field of
    # For a setting:
    put: Handler | None = None  # makes it writable
    readback: Callable[[Settings], ArrayLike] | None = None  # its value, or each BPM's; a length is in mm
    is_followed: Callable[[Bpm], bool] = lambda bpm: False  # and so takes no put
    held: Callable[[Settings], Bools] | None = None  # the BPMs whose followed PV is away

    def __post_init__(self) -> None:
        object.__setattr__(self, "spec", replace(self.spec, writable=self.put is not None))

    @property
    def is_position(self) -> bool:
        """Whether it is served in the ring file's `unit`. The optics' amplitudes stay in mm."""
        return self.spec.units == "mm" and self.needs in ("always", "turns")


def number_pv(name: str, description: str, units: str = "", precision: int = 4) -> PvSpec:
    return PvSpec(name, description, units=units, precision=precision)


def count_pv(name: str, description: str) -> PvSpec:
    return PvSpec(name, description, Kind.LONG, only_changes=True)


def choice_pv(name: str, description: str, *states: str) -> PvSpec:
    return PvSpec(name, description, Kind.ENUM, states=states, only_changes=True)


def text_pv(name: str, description: str, kind: Kind = Kind.STRING) -> PvSpec:
    return PvSpec(name, description, kind)


def prefixed(prefix: str, spec: PvSpec) -> PvSpec:
    return replace(spec, name=prefix + spec.name)
