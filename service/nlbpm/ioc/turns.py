"""Each BPM's turn-by-turn PVs."""

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints, Singles
from nlbpm.ioc.outputs import ALARM_STATUS, HELD, SEVERITY, STATUS_SEVERITY, Outputs
from nlbpm.pipeline.followed import Followed
from nlbpm.pipeline.freshness import Freshness
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.fitting import FittedTurns
from nlbpm.pipeline.status import LAST_USABLE, RecordFault, Status
from nlbpm.pipeline.turn_fit import SERVED_COLUMNS


class RecordsPublisher:
    """A BPM's record is of the last shot that it was in, which for a lone trigger is not the ring's."""

    def __init__(
        self, outputs: Outputs, freshness: Freshness, followed: Followed, settings: Settings
    ) -> None:
        count = len(outputs.ring.bpms)
        self.freshness = freshness
        self.shot_numbers = np.zeros(count, np.int64)
        self._store, self._followed, self._settings = outputs.store, followed, settings
        self._waveforms = outputs.each_bpm(f"TBT:{column.name}" for column in SERVED_COLUMNS)
        self._flags = outputs.each_bpm(["TBT:STATUS", "TBT:FAULT", "TBT:USABLE"])
        self._policy = outputs.ring.file.invalid_value
        self._longest = 2  # Some displays cannot draw an empty record, and PyDM takes one turn for a scalar.
        self._served: list[Singles | None] = [None] * count  # the last record with a usable turn
        self._fitted_status = np.full(count, Status.STALE, np.int64)
        self._faults, self._usable_turns = np.zeros(count, np.int64), np.zeros(count, np.int64)
        self._stamps = np.zeros(count, np.int64)
        self._not_turns, self._held = followed.not_turns, settings.held.any(axis=0)
        self._post(np.ones(count, np.bool_), 0)

    def configure(self, settings: Settings) -> None:
        self._settings = settings

    def publish(
        self,
        fitted: FittedTurns,
        made_under: Settings,
        measured_at: Floats,
        number: int,
        stamp: int,
        bpms: Bools,
        absent_status: Ints,
        now: float,
    ) -> None:
        self.shot_numbers[bpms], self._stamps[bpms] = number, stamp
        self._fitted_status[bpms], self._faults[bpms] = fitted.status[bpms], fitted.fault[bpms]
        self._usable_turns[bpms] = fitted.usable_turns[bpms]
        self._longest = max(map(len, fitted.turn_status)) or self._longest
        self.freshness.measured(fitted.status, measured_at, bpms)
        self.freshness.published(fitted.status, made_under, bpms)
        withdrawn = self.freshness.review(self._settings, absent_status, now)
        for bpm in (bpms & (self.freshness.status <= LAST_USABLE)).nonzero()[0].tolist():
            self._served[bpm] = fitted.served[bpm]
        self._post(bpms if withdrawn is None else bpms | withdrawn, stamp)

    def review(self, absent_status: Ints, now: float, withdrawn_at: int) -> None:
        changed = self.freshness.review(self._settings, absent_status, now)
        if self._followed.names:
            not_turns, held = self._followed.not_turns, self._settings.held.any(axis=0)
            usable = self.freshness.status <= LAST_USABLE
            differs = np.where(usable, held != self._held, not_turns != self._not_turns)
            self._not_turns, self._held = not_turns, held
            if differs.any():
                changed = differs if changed is None else changed | differs
        if changed is not None:
            self._post(changed, withdrawn_at)

    def _record(self, bpm: int, usable: bool) -> Singles:
        """For a BPM that is not usable, what the ring file's `invalid_value` asks for."""
        if not usable and self._policy != "hold":
            self._served[bpm] = None
        if (record := self._served[bpm]) is not None:
            return record
        blank = np.float32(np.nan if self._policy == "nan" else 0.0)
        return np.broadcast_to(blank, (len(SERVED_COLUMNS), self._longest))

    def _present_faults(self, status: Ints) -> Ints:
        has_input, is_stale = self.freshness.has_input, status == Status.STALE.value
        faults = np.where((status == self._fitted_status) & has_input, self._faults, RecordFault.NONE.value)
        faults[is_stale & (self.shot_numbers > 0) & ~has_input] = RecordFault.MISSED_TRIGGER.value
        faults[is_stale & self._not_turns] = RecordFault.NOT_TURNS.value
        return faults

    def _post(self, chosen: Bools, stamp_if_unusable: int) -> None:
        store, status = self._store, self.freshness.status
        usable = status <= LAST_USABLE
        flags = np.array([status, self._present_faults(status), self._usable_turns * usable]).T
        flag_alarm, flag_severity = ALARM_STATUS[status], STATUS_SEVERITY[status]
        alarm, severity = flag_alarm.copy(), SEVERITY[status]
        only_held = self._held & (status == Status.OK.value)
        alarm[only_held], severity[only_held] = HELD
        stamps, is_usable = np.where(usable, self._stamps, stamp_if_unusable), usable.tolist()
        for stamp in set(stamps[chosen].tolist()):
            bpms = (chosen & (stamps == stamp)).nonzero()[0]
            records = [self._record(bpm, is_usable[bpm]) for bpm in bpms.tolist()]
            arrays = [record[row] for record in records for row in range(len(SERVED_COLUMNS))]
            store.post_array_table(self._waveforms[bpms], arrays, alarm[bpms], severity[bpms], stamp)
            store.post_numbers(self._flags[bpms], flags[bpms], flag_alarm[bpms], flag_severity[bpms], stamp)
