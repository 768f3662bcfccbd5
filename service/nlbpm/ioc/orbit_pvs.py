"""An orbit written to its PVs, in the ring's unit and with its alarms. Nothing is decided here."""

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints, Records
from nlbpm.ca.store import post_cell
from nlbpm.compiled.parts import brief_entry
from nlbpm.ioc.outputs import (
    ALARM_STATUS,
    HELD,
    INVALID,
    MAJOR,
    NO_ALARM,
    SEVERITY,
    STATUS_SEVERITY,
    AlarmPair,
    Outputs,
    vector_alarm,
)
from nlbpm.ioc.table.orbit import BUTTONS, POSITIONS, RING_POSITIONS
from nlbpm.pipeline.averaging import Filler
from nlbpm.pipeline.positions import Samples
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import LAST_USABLE, Status

_UNREAD = int(ALARM_STATUS[Status.BAD_SIGNAL]), int(SEVERITY[Status.BAD_SIGNAL])


class OrbitPvs:
    def __init__(self, outputs: Outputs) -> None:
        ring = outputs.ring
        self._store, self._units_per_mm = outputs.store, ring.units_per_mm
        self._scales = np.array([[ring.units_per_mm if spec.units == "mm" else 1.0] for spec in POSITIONS])
        self._fills = ring.file.invalid_value != "nan"
        self._fill, self._fill_differences = Filler(ring.file.invalid_value), Filler(ring.file.invalid_value)
        self._own = outputs.each_bpm(["STATUS", *(spec.name for spec in (*POSITIONS, *BUTTONS))])
        self._vectors = outputs.indices([f"ORBIT:{spec.name}" for spec in RING_POSITIONS] + ["ORBIT:XY"])
        self._flags = outputs.indices(["ORBIT:STATUS", "ORBIT:VALID"])
        self._differences = [outputs.indices([f"ORBIT:DIFF:{plane}"]) for plane in "XY"]
        summary = ["RMS_X", "RMS_Y", "USABLE", "FRAME", "MODE"]
        self._summary = outputs.indices(f"ORBIT:{name}" for name in summary)

    def configure(self, settings: Settings) -> None:
        self._reference = settings.reference * self._units_per_mm
        self._in_use, self._linear = int(settings.enabled.sum()), settings.linear
        self._held = settings.held.any(axis=0) & settings.enabled
        self._any_held = self._held.any()

    def in_served_units(self, orbit: Samples) -> Samples:
        if self._units_per_mm == 1:
            return orbit
        return Samples(orbit.table * self._scales, orbit.status, orbit.signals)

    def post(self, orbit: Samples, bpms: Bools, frame: int, stamp: int, own_stamp: int) -> None:
        """The ring's vectors with `stamp`, and the PVs of some BPMs with `own_stamp`."""
        orbit = self.in_served_units(orbit)
        filled = self._fill(orbit.table)
        _post_bpms(
            self._store.cells, self._own, bpms, orbit.status, self._held, filled, orbit.signals, own_stamp
        )

        store, differences = self._store, np.empty_like(self._reference)
        usable = np.empty(len(orbit.status), np.bool_)
        count, known_x, known_y, rms_x, rms_y = _summarise(
            orbit.table, orbit.status, self._reference, differences, usable
        )
        alarm = counted = vector_alarm(count, self._in_use)
        if alarm == INVALID:
            counted = MAJOR
        elif alarm == NO_ALARM and self._any_held:
            alarm = HELD
        store.post_arrays(self._flags, (orbit.status, usable), *NO_ALARM, stamp)
        vectors = [filled[row] for row in range(len(RING_POSITIONS))]
        store.post_arrays(self._vectors, [*vectors, filled[:2].ravel()], *alarm, stamp)

        if self._fills:
            # ORBIT:VALID says nothing of the reference, so only NaN can tell that there is none.
            differences = np.where(np.isnan(self._reference), np.nan, self._fill_differences(differences))
        for plane, known in enumerate((known_x, known_y)):
            of_plane = vector_alarm(known, self._in_use)
            of_plane = alarm if of_plane == NO_ALARM else of_plane
            store.post_arrays(self._differences[plane], [differences[plane]], *of_plane, stamp)

        summary = rms_x, rms_y, float(count), float(frame), float(not self._linear)
        _post_summary(store.cells, self._summary, summary, (alarm, alarm, counted, NO_ALARM, NO_ALARM), stamp)
        store.on_post()


@brief_entry
def _post_summary(
    cells: Records, pvs: Ints, values: tuple[float, ...], alarms: tuple[AlarmPair, ...], stamp: int
) -> None:
    for index in range(len(pvs)):
        post_cell(cells[pvs[index]], values[index], alarms[index][0], alarms[index][1], stamp)


@brief_entry
def _post_bpms(
    cells: Records,
    pvs: Ints,
    chosen: Bools,
    status: Ints,
    held: Bools,
    table: Floats,
    signals: Floats,
    stamp: int,
) -> None:
    """A BPM's `pvs` are its STATUS, one for each row of the table, S1 to S4, SUM and SKEW."""
    for bpm in range(len(status)):
        if not chosen[bpm]:
            continue
        own = status[bpm]
        alarm, severity = ALARM_STATUS[own], SEVERITY[own]
        post_cell(cells[pvs[bpm, 0]], float(own), alarm, STATUS_SEVERITY[own], stamp)
        if held[bpm] and own == Status.OK.value:
            alarm, severity = HELD
        for row in range(len(table)):
            post_cell(cells[pvs[bpm, 1 + row]], table[row, bpm], alarm, severity, stamp)

        # The buttons stay readable when the fit fails: they are how a dead one is found.
        s1, s2, s3, s4 = signals[bpm, 0], signals[bpm, 1], signals[bpm, 2], signals[bpm, 3]
        total = s1 + s2 + s3 + s4
        skew = (s1 - s2 - s3 + s4) / total if total > 0 and own != Status.NO_BEAM.value else np.nan
        for place, value in enumerate((s1, s2, s3, s4, total, skew)):
            alarm, severity = NO_ALARM if np.isfinite(value) else _UNREAD
            post_cell(cells[pvs[bpm, 1 + len(table) + place]], value, alarm, severity, stamp)


@brief_entry
def _summarise(
    table: Floats, status: Ints, reference: Floats, differences: Floats, usable: Bools
) -> tuple[int, int, int, float, float]:
    """How many BPMs are usable, how many have a difference in x and in y, and the rms of x and of y."""
    count = known_x = known_y = 0
    squares_x = squares_y = 0.0
    for bpm in range(len(status)):
        x, y = table[0, bpm], table[1, bpm]
        differences[0, bpm], differences[1, bpm] = x - reference[0, bpm], y - reference[1, bpm]
        usable[bpm] = status[bpm] <= LAST_USABLE
        if usable[bpm]:
            count, squares_x, squares_y = count + 1, squares_x + x * x, squares_y + y * y
            known_x += not np.isnan(differences[0, bpm])
            known_y += not np.isnan(differences[1, bpm])
    return count, known_x, known_y, np.sqrt(squares_x / count), np.sqrt(squares_y / count)
