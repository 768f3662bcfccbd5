"""The table of PVs, written out for one ring."""

from dataclasses import dataclass, replace

from nlbpm.ca.store import PvSpec
from nlbpm.config.keys.inputs import MOST_TURNS
from nlbpm.config.ring import Ring
from nlbpm.ioc.table import ROWS
from nlbpm.ioc.table.row import CURVE_POINTS, EACH_BPM, MESSAGE_LENGTH, OUTLINE_POINTS, Row, Size


@dataclass(frozen=True)
class Pv:
    """One served PV: `spec` has its full name and length."""

    spec: PvSpec
    row: Row
    bpm: str | None


def served_pvs(ring: Ring) -> list[Pv]:
    count, names = len(ring.bpms), ring.names
    lengths: dict[Size, int | None] = {
        "scalar": None,
        "bpms": count,
        "two_bpms": 2 * count,
        "turns": MOST_TURNS,
        "buttons": 4,
        "twice": 2,
        "outline": OUTLINE_POINTS,
        "curve": CURVE_POINTS,
        "text": MESSAGE_LENGTH,
    }
    has = {
        "always": True,
        "turns": ring.turns_timing is not None,
        "optics": ring.optics is not None,
        "model": ring.optics is not None and ring.model is not None,
    }
    pvs = []
    for row in ROWS:
        if has[row.needs]:
            spec, suffix = replace(row.spec, length=lengths[row.size]), row.spec.name.removeprefix(EACH_BPM)
            owners: list[str] | list[None] = [None] if suffix == row.spec.name else names
            pvs += [Pv(replace(spec, name=pv_name(ring, suffix, owner)), row, owner) for owner in owners]
    return pvs


def pv_name(ring: Ring, suffix: str, bpm: str | None = None) -> str:
    return f"{ring.prefix}{suffix}" if bpm is None else f"{ring.prefix}{bpm}:{suffix}"
