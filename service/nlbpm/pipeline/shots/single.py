"""Shots that are fired by hand, or less than once a second. Each is an event of its own.

No rhythm says when the next is due, so nothing is learnt from one shot about who will be in the next: each waits for
every connected BPM.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from nlbpm.arrays import Bools
from nlbpm.config.timing import Timing
from nlbpm.pipeline.frames.delay import LEAST_GAP
from nlbpm.pipeline.frames.layout import INVALID_SEVERITY
from nlbpm.pipeline.shots.shot import Shot, WaveformUpdate
from nlbpm.pipeline.sources import Sources
from nlbpm.pipeline.status import InputFault, Status
from nlbpm.pipeline.timeline import NS

_MOST_TRIGGERS = 64  # remembered, to tell late records by
_REGATHER = 0.1  # seconds that a late record waits for others, before its shot goes out again
_JITTER = 0.25  # seconds by which a waveform's way may vary, and show no delay
_DRIFT = 1e-3


@dataclass(eq=False)
class _Input:
    is_stored: bool = True  # its next update is the value that the server held already
    last: WaveformUpdate | None = None
    came_at: float = -math.inf
    delay: float = 0.0

    def follow(self, update: WaveformUpdate, now: float) -> None:
        """Its delay is how much further our clock has moved than its own. One that stays was a step of that clock."""
        gap = (update.stamp - self.last.stamp) / NS if self.last and not self.is_stored else 0.0
        wait = now - self.came_at
        steady = wait > 1 and abs(wait - gap) < _JITTER + _DRIFT * gap
        if steady or abs(gap) < LEAST_GAP:
            self.delay = 0.0
        elif gap > 0:
            self.delay = max(self.delay + wait - gap, 0.0)
        else:  # A clock that has stepped back tells nothing, so a backlog is taken to drain slowly.
            self.delay = max(self.delay - wait / 2, 0.0)
        self.is_stored, self.last, self.came_at = False, update, now

    @property
    def sent_at(self) -> float:
        return self.came_at - self.delay


@dataclass(eq=False)
class _Trigger:
    shot: Shot  # filled in as waveforms come
    due: float  # when it goes out at the latest; inf once it has
    first_sent_at: float  # by our clock
    last_sent_at: float
    earliest: int  # of its timestamps
    latest: int
    have: Bools  # (BPMs, inputs of each)
    invalid: Bools
    stamps: dict[int, int] = field(default_factory=dict)  # by input
    superseded: bool = False  # a later shot of the ring has gone out


class SingleShots(Sources):
    def __init__(self, widths: list[int], timing: Timing) -> None:
        super().__init__(len(widths), max(widths), timing)
        self.sources = self
        self._widths = widths
        self._inputs = [_Input() for _ in range(len(widths) * self.width)]
        self._triggers: deque[_Trigger] = deque()
        self._ring_shot: _Trigger | None = None
        self._shots = self._dropped = 0

    @property
    def dropped(self) -> int:
        return self._dropped

    @property
    def next_deadline(self) -> float:
        return min((trigger.due for trigger in self._triggers), default=math.inf)

    def set_connected(self, index: int, connected: bool, now: float) -> None:
        super().set_connected(index, connected, now)
        self._inputs[index].is_stored = True

    def add(self, index: int, update: WaveformUpdate, now: float) -> list[Shot]:
        """The shots that this waveform completes, oldest first."""
        state, bpm = self._inputs[index], index // self.width
        is_stored, is_repeat = state.is_stored, self._repeats(update, state.last)
        if is_repeat:
            state.is_stored = False  # After a reconnection, its clock goes on from what we knew of it.
        else:
            state.follow(update, now)
        self._sources["heard_at"][bpm] = now
        never_triggered = is_stored and not update.stamp  # and so INVALID, which is no fault
        if update.severity == INVALID_SEVERITY and not never_triggered:
            self._blame(index, InputFault.UPSTREAM_INVALID)
        elif self.timing.by_timestamp and not is_stored and (is_repeat or not update.stamp):
            self._blame(index, InputFault.STAMP_REPEATED if update.stamp else InputFault.STAMP_ZERO)

        if self.timing.by_timestamp and not update.stamp:
            return []
        if is_repeat:
            if update.severity == INVALID_SEVERITY and not is_stored:
                self._condemn(index, update.stamp, now)
            return []
        sent_at = state.sent_at
        trigger = self._trigger_for(index, update.stamp, sent_at)
        # A stored value is of any age, unless its timestamp is that of a shot that others have sent.
        if is_stored:
            if not (trigger and self.timing.by_timestamp):
                return []
            sent_at = trigger.last_sent_at
        if self._join(trigger or self._open(update.stamp, sent_at, now), index, update, sent_at, now):
            return self.expire(now)
        return []

    def pass_over(self, index: int, update: WaveformUpdate, now: float) -> None:
        self._inputs[index].follow(update, now)

    def expire(self, now: float) -> list[Shot]:
        """The shots that are past their deadline, or that nobody is missing from."""
        shots = []
        for trigger in list(self._triggers):
            if trigger.due < math.inf and (now >= trigger.due or self._is_complete(trigger)):
                shots += self._close(trigger)
        return shots

    def _repeats(self, update: WaveformUpdate, last: WaveformUpdate | None) -> bool:
        if last is None or update.stamp != last.stamp or not update.stamp:
            return False
        return self.timing.by_timestamp or np.array_equal(update.values, last.values)

    def _blame(self, index: int, fault: InputFault) -> None:
        bpm, place = divmod(index, self.width)
        if self._sources["needed"][bpm] & 1 << place:
            self._sources["fault"][bpm] = fault

    def _condemn(self, index: int, stamp: int, now: float) -> None:
        """An alarm can follow the value that it condemns."""
        bpm, place = divmod(index, self.width)
        for trigger in self._triggers:
            if trigger.stamps.get(index) == stamp and not trigger.superseded:
                trigger.invalid[bpm, place], trigger.shot.waveforms[bpm][place] = True, None
                trigger.due = min(trigger.due, now + _REGATHER)

    def _trigger_for(self, index: int, stamp: int, sent_at: float) -> _Trigger | None:
        """A PV's updates come in order, so of the triggers that fit, this is of the oldest that still lacks it."""
        fitting = []
        for trigger in self._triggers:
            if self.timing.by_timestamp:
                spread = (max(trigger.latest, stamp) - min(trigger.earliest, stamp)) / NS
            else:
                spread = max(sent_at - trigger.last_sent_at, trigger.first_sent_at - sent_at)
            if spread <= self.timing.tolerance and index not in trigger.stamps:
                fitting.append(trigger)
        exact = [trigger for trigger in fitting if trigger.earliest == stamp == trigger.latest]
        return next(iter(exact or fitting), None)

    def _open(self, stamp: int, sent_at: float, now: float) -> _Trigger:
        count = len(self._widths)
        self._shots += 1
        waveforms: list[list[np.ndarray | None]] = [[None] * width for width in self._widths]
        shot = Shot(waveforms, np.zeros(count, np.int64), stamp, now, np.full(count, np.inf), self._shots)
        nothing = np.zeros((count, self.width), np.bool_)
        self._triggers.append(
            _Trigger(
                shot, now + self.timing.deadline, sent_at, sent_at, stamp, stamp, nothing, nothing.copy()
            )
        )
        if len(self._triggers) > _MOST_TRIGGERS:
            # However many one BPM sends, the ring's are spared.
            weakest = min(list(self._triggers)[:-1], key=lambda each: (not each.superseded, len(each.stamps)))
            self._triggers.remove(weakest)
            self._dropped += weakest.due < math.inf
        return self._triggers[-1]

    def _join(
        self, trigger: _Trigger, index: int, update: WaveformUpdate, sent_at: float, now: float
    ) -> bool:
        """Returns whether its BPM has thereby sent all that is needed of it."""
        (bpm, place), shot = divmod(index, self.width), trigger.shot
        trigger.stamps[index] = update.stamp
        if trigger.superseded:
            self._blame(index, InputFault.LATE)
            return False
        trigger.earliest = min(trigger.earliest, update.stamp)
        trigger.latest = max(trigger.latest, update.stamp)
        trigger.first_sent_at = min(trigger.first_sent_at, sent_at)
        trigger.last_sent_at = max(trigger.last_sent_at, sent_at)
        trigger.have[bpm, place] = True
        trigger.invalid[bpm, place] = update.severity == INVALID_SEVERITY
        if not trigger.invalid[bpm, place]:
            shot.waveforms[bpm][place] = update.values
        shot.measured_at[bpm] = min(shot.measured_at[bpm], sent_at)
        if update.cut:
            shot.cut.add(bpm)
        if update.padded:
            shot.padded.add(bpm)
        needed = self._needed()[bpm]
        completes = bool(needed[place] and trigger.have[bpm, needed].all())
        if not self.timing.by_timestamp and (trigger.due < math.inf or completes):
            trigger.due = now + self.timing.tolerance  # Nothing that comes later could join it.
        elif completes and trigger.due == math.inf:
            trigger.due = now + _REGATHER
        return completes

    def _needed(self) -> Bools:
        needed: Bools = self._sources["needed"][:, None] >> np.arange(self.width) & 1 == 1
        return needed

    def _members(self, trigger: _Trigger) -> Bools:
        needed = self._needed()
        return np.asarray((trigger.have | ~needed).all(axis=1) & needed.any(axis=1))

    def _is_complete(self, trigger: _Trigger) -> bool:
        members = self._members(trigger)
        awaited = ~members & (self.absent_status() < Status.DISCONNECTED)
        return bool(members.any() and not awaited.any())

    def _is_lone(self, trigger: _Trigger, members: Bools) -> bool:
        """Whether it is too few BPMs to be worth the loss of the shot that is served."""
        served = self._ring_shot
        if served is None or served is trigger:
            return False
        if served.shot.number > trigger.shot.number:
            return True
        before = self._members(served) & (self.absent_status() < Status.DISCONNECTED)
        if (members | ~before).all() and (members.sum() > 1 or before.any()):
            return False
        return bool(members.sum() == 1 or 2 * members.sum() < before.sum())

    def _close(self, trigger: _Trigger) -> list[Shot]:
        trigger.due, members = math.inf, self._members(trigger)
        fault = self._sources["fault"]
        fault[trigger.have.any(axis=1) & ~members & (fault == InputFault.NONE)] = InputFault.INCOMPLETE
        if not members.any():
            return []
        invalid = members & (trigger.invalid & self._needed()).any(axis=1)
        fault[members] = np.where(invalid, InputFault.UPSTREAM_INVALID, InputFault.NONE)[members]
        status = np.where(members & ~invalid, Status.OK, self.absent_status())
        lone = self._is_lone(trigger, members)
        if not lone:
            fault[~members & (fault == InputFault.NONE)] = InputFault.NO_DATA
            self._supersede_before(trigger)
        stamps = sorted(stamp for stamp in trigger.stamps.values() if stamp) or [0]
        measured_at = np.minimum(trigger.shot.measured_at, trigger.last_sent_at)
        stamp = stamps[(len(stamps) - 1) // 2]
        return [replace(trigger.shot, status=status, stamp=stamp, measured_at=measured_at, lone=lone)]

    def _supersede_before(self, trigger: _Trigger) -> None:
        self._ring_shot = trigger
        for older in self._triggers:
            if older.shot.number < trigger.shot.number and older.due == math.inf:
                older.superseded, older.shot = True, replace(older.shot, waveforms=[])
