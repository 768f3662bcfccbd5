"""An orbit written to its PVs, in the ring's unit and with its alarms. Nothing is decided here."""

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints
from nlbpm.compiled.parts import brief_entry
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
from nlbpm.pipeline.averaging import Filler
from nlbpm.pipeline.positions import Samples
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import LAST_USABLE, Status

_SUM, _SKEW = 4, 5
_UNREAD_STATUS, _UNREAD_SEVERITY = int(ALARM_STATUS[Status.BAD_SIGNAL]), int(SEVERITY[Status.BAD_SIGNAL])


class OrbitPvs:
    def __init__(self, outputs: Outputs) -> None:
        ring = outputs.ring
        self._store, self._units_per_mm = outputs.store, ring.units_per_mm
        self._scales = np.array([[ring.units_per_mm if spec.units == "mm" else 1.0] for spec in POSITIONS])
        self._fills = ring.file.invalid_value != "nan"
        self._fill, self._fill_differences = Filler(ring.file.invalid_value), Filler(ring.file.invalid_value)
        self._positions = outputs.each_bpm(spec.name for spec in POSITIONS)
        self._buttons = outputs.each_bpm(spec.name for spec in BUTTONS)
        self._statuses = outputs.each_bpm(["STATUS"])
        self._vectors = outputs.indices([f"ORBIT:{spec.name}" for spec in RING_POSITIONS] + ["ORBIT:XY"])
        self._flags = outputs.indices(["ORBIT:STATUS", "ORBIT:VALID"])
        self._differences = outputs.indices(["ORBIT:DIFF:X", "ORBIT:DIFF:Y"]).reshape(2, 1)
        summary = ["RMS_X", "RMS_Y", "USABLE", "FRAME", "MODE"]
        self._summary = outputs.indices(f"ORBIT:{name}" for name in summary).reshape(-1, 1)

    def configure(self, settings: Settings) -> None:
        self._reference = settings.reference * self._units_per_mm
        self._in_use, self._linear = int(settings.enabled.sum()), settings.linear
        held = settings.held.any(axis=0) & settings.enabled
        self._held = held if held.any() else None

    def in_served_units(self, orbit: Samples) -> Samples:
        if self._units_per_mm == 1:
            return orbit
        return Samples(orbit.table * self._scales, orbit.status, orbit.signals)

    def post(self, orbit: Samples, bpms: Bools | slice, frame: int, stamp: int, own_stamp: int) -> None:
        """The ring's vectors with `stamp`, and the PVs of some BPMs with `own_stamp`."""
        orbit = self.in_served_units(orbit)
        filled = self._fill(orbit.table)
        self._post_bpms(orbit, filled, bpms, own_stamp)

        store, differences = self._store, np.empty_like(self._reference)
        usable = np.empty(len(orbit.status), np.bool_)
        count, known_x, known_y, rms_x, rms_y = _summarise(
            orbit.table, orbit.status, self._reference, differences, usable
        )
        alarm = counted = vector_alarm(count, self._in_use)
        if alarm == INVALID:
            counted = MAJOR
        elif alarm == NO_ALARM and self._held is not None:
            alarm = HELD
        store.post_arrays(self._flags, (orbit.status, usable), *NO_ALARM, stamp)
        store.post_arrays(self._vectors, [*filled[: len(RING_POSITIONS)], filled[:2].ravel()], *alarm, stamp)

        if self._fills:
            # ORBIT:VALID says nothing of the reference, so only NaN can tell that there is none.
            differences = np.where(np.isnan(self._reference), np.nan, self._fill_differences(differences))
        for plane, known in enumerate((known_x, known_y)):
            of_plane = vector_alarm(known, self._in_use)
            of_plane = alarm if of_plane == NO_ALARM else of_plane
            store.post_arrays(self._differences[plane], [differences[plane]], *of_plane, stamp)

        summary = np.array([[rms_x], [rms_y], [count], [frame], [not self._linear]], np.float64)
        alarms = np.array([alarm, alarm, counted, NO_ALARM, NO_ALARM], np.int64).T.copy()
        store.post_numbers(self._summary, summary, alarms[0], alarms[1], stamp)

    def _post_bpms(self, orbit: Samples, filled: Floats, bpms: Bools | slice, stamp: int) -> None:
        store, status = self._store, orbit.status[bpms]
        alarm, severity = ALARM_STATUS[status], SEVERITY[status]
        store.post_numbers(self._statuses[bpms], status[:, None], alarm, STATUS_SEVERITY[status], stamp)
        if self._held is not None:
            only_held = self._held[bpms] & (status == Status.OK)
            alarm[only_held], severity[only_held] = HELD
        store.post_numbers(self._positions[bpms], filled.T[bpms], alarm, severity, stamp)

        # The buttons stay readable when the fit fails: they are how a dead one is found.
        values = np.empty((len(status) * len(BUTTONS), 1))
        alarms = np.empty((2, len(values)), np.int64)
        _list_buttons(orbit.signals[bpms], status, values, alarms)
        store.post_numbers(self._buttons[bpms].reshape(-1, 1), values, alarms[0], alarms[1], stamp)


@brief_entry
def _list_buttons(signals: Floats, status: Ints, values: Floats, alarms: Ints) -> None:
    """One row for each BPM's S1 to S4, SUM and SKEW, with its alarm status and severity."""
    for bpm in range(len(signals)):
        first = bpm * (_SKEW + 1)
        for button in range(4):
            values[first + button, 0] = signals[bpm, button]
        s1, s2, s3, s4 = signals[bpm, 0], signals[bpm, 1], signals[bpm, 2], signals[bpm, 3]
        total = values[first + _SUM, 0] = s1 + s2 + s3 + s4
        has_beam = total > 0 and status[bpm] != Status.NO_BEAM.value
        values[first + _SKEW, 0] = (s1 - s2 - s3 + s4) / total if has_beam else np.nan
    for row in range(len(values)):
        unread = not np.isfinite(values[row, 0])
        alarms[0, row], alarms[1, row] = unread * _UNREAD_STATUS, unread * _UNREAD_SEVERITY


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
