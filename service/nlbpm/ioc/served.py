"""The table of PVs, written out for one ring."""

import math
from dataclasses import dataclass, replace

from nlbpm.ca.store import PvSpec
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
    count = len(ring.bpms)
    lengths: dict[Size, int | None] = {
        "scalar": None,
        "bpms": count,
        "two_bpms": 2 * count,
        "turns": ring.max_turns,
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
        if not has[row.needs]:
            continue
        spec, suffix = replace(row.spec, length=lengths[row.size]), row.spec.name.removeprefix(EACH_BPM)
        if row.is_position:
            decimals = max(spec.precision - round(math.log10(ring.units_per_mm)), 0)
            spec = replace(spec, units=ring.file.unit, precision=decimals)
        if suffix == row.spec.name:
            writable = spec.writable and not all(map(row.is_followed, ring.bpms))
            pvs.append(Pv(replace(spec, name=pv_name(ring, suffix), writable=writable), row, None))
            continue
        for bpm in ring.bpms:
            writable = spec.writable and not row.is_followed(bpm)
            pvs.append(
                Pv(replace(spec, name=pv_name(ring, suffix, bpm.name), writable=writable), row, bpm.name)
            )
    return pvs


def pv_name(ring: Ring, suffix: str, bpm: str | None = None) -> str:
    return f"{ring.prefix}{suffix}" if bpm is None else f"{ring.prefix}{bpm}:{suffix}"
