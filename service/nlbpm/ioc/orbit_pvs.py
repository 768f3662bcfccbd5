"""An orbit written to its PVs, in the ring's unit and with its alarms. Nothing is decided here."""

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints, Records
from nlbpm.ca.store import post_cell
from nlbpm.compiled.parts import brief_entry, inlined, part
from nlbpm.ioc.outputs import (
    ALARM_STATUS,
    HELD,
    INVALID,
    MAJOR,
    NO_ALARM,
    SEVERITY,
    STATUS_SEVERITY,
    Outputs,
    vector_alarm,
)
from nlbpm.ioc.table.orbit import BUTTONS, POSITIONS, RING_POSITIONS
from nlbpm.pipeline.positions import Samples
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import LAST_USABLE, Status

_UNREAD = int(ALARM_STATUS[Status.BAD_SIGNAL]), int(SEVERITY[Status.BAD_SIGNAL])

# After the ring's vectors of positions, in this order.
_RING_PVS = ("XY", "STATUS", "VALID", "DIFF:X", "DIFF:Y", "RMS_X", "RMS_Y", "USABLE", "FRAME", "MODE")
_XY, _STATUS, _VALID, _DIFF_X, _DIFF_Y, _RMS_X, _RMS_Y, _USABLE, _FRAME, _MODE = range(
    len(RING_POSITIONS), len(RING_POSITIONS) + len(_RING_PVS)
)
# The rows of the served table after the positions: the differences, and the same with those that NaN hides.
_DIFFERENCES, _FILLED_DIFFERENCES, _ROWS = range(len(POSITIONS), len(POSITIONS) + 5, 2)
_BPM = np.dtype([("pvs", "i8", 1 + len(POSITIONS) + len(BUTTONS)), ("reference", "f8", 2), ("held", "i8")])
_RING = np.dtype(
    [
        ("pvs", "i8", _MODE + 1),
        ("scales", "f8", len(POSITIONS)),  # to the ring's unit
        ("fill", "f8"),  # what stands for an unusable value,
        ("holds", "i8"),  # unless the one before does
        ("in_use", "i8"),  # BPMs
        ("any_held", "i8"),
        ("nonlinear", "i8"),
    ]
)


class OrbitPvs:
    """The store has views of the vectors for good, and one compiled call writes and posts them all."""

    def __init__(self, outputs: Outputs) -> None:
        ring, count = outputs.ring, len(outputs.ring.bpms)
        self._store, self._units_per_mm = outputs.store, ring.units_per_mm
        self._bpms: Records = np.zeros(count, _BPM)
        self._bpms["pvs"] = outputs.each_bpm(["STATUS", *(spec.name for spec in (*POSITIONS, *BUTTONS))])
        self._ring: Records = np.zeros(1, _RING)
        names = (*(spec.name for spec in RING_POSITIONS), *_RING_PVS)
        self._ring["pvs"] = pvs = outputs.indices(f"ORBIT:{name}" for name in names)
        self._ring["scales"] = [ring.units_per_mm if spec.units == "mm" else 1.0 for spec in POSITIONS]
        self._ring["fill"] = np.nan if ring.file.invalid_value == "nan" else 0.0
        self._ring["holds"] = ring.file.invalid_value == "hold"

        self._served, self._flags = served, flags = np.zeros((_ROWS, count)), np.zeros((2, count), np.int64)
        vectors = (*served[:_XY], served[:2].ravel(), *flags, *served[_DIFFERENCES:_FILLED_DIFFERENCES])
        self._store.arrays.update(zip(pvs[:_RMS_X].tolist(), vectors, strict=True))

    def configure(self, settings: Settings) -> None:
        self._bpms["reference"] = settings.reference.T * self._units_per_mm
        self._bpms["held"] = held = settings.held.any(axis=0) & settings.enabled
        self._ring["in_use"], self._ring["any_held"] = settings.enabled.sum(), held.any()
        self._ring["nonlinear"] = not settings.linear

    def in_served_units(self, orbit: Samples) -> Samples:
        if self._units_per_mm == 1:
            return orbit
        return Samples(orbit.table * self._ring["scales"].T, orbit.status, orbit.signals)

    def post(self, orbit: Samples, bpms: Bools, frame: int, stamp: int, own_stamp: int) -> None:
        """The ring's vectors with `stamp`, and the PVs of some BPMs with `own_stamp`."""
        _post_orbit(
            self._store.cells,
            self._ring,
            self._bpms,
            self._served,
            self._flags,
            orbit.table,
            orbit.status,
            orbit.signals,
            bpms,
            frame,
            stamp,
            own_stamp,
        )
        self._store.on_post()


@brief_entry
def _post_orbit(
    cells: Records,
    rings: Records,
    bpms: Records,
    served: Floats,
    flags: Ints,
    table: Floats,
    status: Ints,
    signals: Floats,
    chosen: Bools,
    frame: int,
    stamp: int,
    own_stamp: int,
) -> None:
    ring = rings[0]
    for row in range(len(table)):
        for bpm in range(len(bpms)):
            served[row, bpm] = _filled(ring, table[row, bpm] * ring["scales"][row], served[row, bpm])
    for bpm in range(len(bpms)):
        flags[0, bpm], flags[1, bpm] = status[bpm], status[bpm] <= LAST_USABLE
        if chosen[bpm]:
            _post_bpm(cells, bpms[bpm], status[bpm], served[:_DIFFERENCES, bpm], signals[bpm], own_stamp)
    _post_ring(cells, ring, bpms, served, flags[1], frame, stamp)


@inlined
def _filled(ring: np.void, value: float, before: float) -> float:
    if not np.isnan(value):
        return value
    return before if ring["holds"] else float(ring["fill"])


@inlined
def _post_bpm(cells: Records, bpm: np.void, status: int, values: Floats, signals: Floats, stamp: int) -> None:
    """Its `pvs` are its STATUS, one for each of the values, S1 to S4, SUM and SKEW."""
    pvs, alarm, severity = bpm["pvs"], ALARM_STATUS[status], SEVERITY[status]
    post_cell(cells[pvs[0]], float(status), alarm, STATUS_SEVERITY[status], stamp)
    if bpm["held"] and status == Status.OK.value:
        alarm, severity = HELD
    for row in range(len(values)):
        post_cell(cells[pvs[1 + row]], values[row], alarm, severity, stamp)

    # The buttons stay readable when the fit fails: they are how a dead one is found.
    s1, s2, s3, s4 = signals[0], signals[1], signals[2], signals[3]
    total = s1 + s2 + s3 + s4
    skew = (s1 - s2 - s3 + s4) / total if total > 0 and status != Status.NO_BEAM.value else np.nan
    readings = s1, s2, s3, s4, total, skew
    for place in range(len(readings)):
        alarm, severity = NO_ALARM if np.isfinite(readings[place]) else _UNREAD
        post_cell(cells[pvs[1 + len(values) + place]], readings[place], alarm, severity, stamp)


@part
def _post_ring(
    cells: Records, ring: np.void, bpms: Records, served: Floats, usable: Ints, frame: int, stamp: int
) -> None:
    pvs, count = ring["pvs"], 0
    for bpm in range(len(bpms)):
        count += usable[bpm]
    alarm = counted = vector_alarm(count, ring["in_use"])
    if alarm[1] == INVALID[1]:
        counted = MAJOR
    elif alarm[1] == NO_ALARM[1] and ring["any_held"]:
        alarm = HELD
    for vector in range(_XY + 1):
        post_cell(cells[pvs[vector]], 0.0, alarm[0], alarm[1], stamp)
    for plane in range(2):
        known, squares = _compare_plane(ring, bpms, served, usable, plane)
        of_plane = vector_alarm(known, ring["in_use"])
        if of_plane[1] == NO_ALARM[1]:
            of_plane = alarm
        post_cell(cells[pvs[_DIFF_X + plane]], 0.0, of_plane[0], of_plane[1], stamp)
        post_cell(cells[pvs[_RMS_X + plane]], np.sqrt(squares / count), alarm[0], alarm[1], stamp)
    post_cell(cells[pvs[_USABLE]], float(count), counted[0], counted[1], stamp)
    for pv, value in (
        (_STATUS, 0.0),
        (_VALID, 0.0),
        (_FRAME, float(frame)),
        (_MODE, float(ring["nonlinear"])),
    ):
        post_cell(cells[pvs[pv]], value, NO_ALARM[0], NO_ALARM[1], stamp)


@inlined
def _compare_plane(
    ring: np.void, bpms: Records, served: Floats, usable: Ints, plane: int
) -> tuple[int, float]:
    """Write the differences from the reference. Returns how many are known, and the sum of the positions' squares."""
    known, squares = 0, 0.0
    for bpm in range(len(bpms)):
        position, reference = served[plane, bpm], bpms[bpm]["reference"][plane]
        difference = np.nan
        if usable[bpm]:
            difference, squares = position - reference, squares + position * position
        known += not np.isnan(difference)
        filled = _filled(ring, difference, served[_FILLED_DIFFERENCES + plane, bpm])
        served[_FILLED_DIFFERENCES + plane, bpm] = filled
        # ORBIT:VALID says nothing of the reference, so only NaN can tell that there is none.
        served[_DIFFERENCES + plane, bpm] = np.nan if np.isnan(reference) else filled
    return known, squares
