"""`sync: timestamp`: a frame holds the updates that share a timestamp."""

import math

import numpy as np

from nlbpm.arrays import Bools, Ints, Records
from nlbpm.config.timing import Timing
from nlbpm.pipeline.frames.assembler import Assembler, Frame
from nlbpm.pipeline.frames.layout import FREE, OPEN, PUBLISHED
from nlbpm.pipeline.frames.lockstep import RING_STEP, STEP, judge_steps
from nlbpm.pipeline.frames.slots import place_by_timestamp
from nlbpm.pipeline.sources import MISSES_UNTIL_DOWN
from nlbpm.pipeline.status import InputFault, Status
from nlbpm.pipeline.timeline import NS, Timeline

_FEWEST_SLOTS, _MOST_SLOTS = 32, 512


class TimestampAssembler(Assembler):
    """A BPM with a bad clock makes frames of its own beside the ring's.

    Two frames with no BPM in common are rivals, and the one with more BPMs wins. One that continues the ring's time
    counts double, since one clock may serve many BPMs.
    """

    def __init__(self, bpms: int, width: int, timing: Timing) -> None:
        slots = min(round(3 * timing.deadline / timing.period) + _FEWEST_SLOTS, _MOST_SLOTS)
        super().__init__(bpms, width, timing, slots)
        self._slot_stamp = self._slots["stamp"]
        self._keep_for = float(self._rules["keep_for"][0])
        self._timeline = Timeline(timing)
        self._steps: Records = np.zeros(bpms, STEP)
        self._ring_step: Records = np.zeros(1, RING_STEP)
        self._open_slots, self._scratch = np.zeros(slots, np.int64), np.zeros(bpms)
        self._last: Frame | None = None
        self._last_came_at = -math.inf
        self._judge_steps(0, 0.0)  # Compile.

    def add(self, updates: Records, count: int, now: float) -> list[Frame]:
        listed = place_by_timestamp(updates, count, now, *self._arrays, self._open_slots)
        if listed == 0:
            return []
        if listed == 1:  # Nearly every frame comes alone.
            frame = self._close(self._open_slots.item(0), now, complete=True)
            return [] if frame is None else [frame]
        return self._collect(self._open_slots[:listed], now, overdue=-math.inf)

    def set_in_use(self, enabled: Bools, masked: Ints) -> None:
        super().set_in_use(enabled, masked)
        self._steps[~enabled] = 0
        self._sources["out_of_step"][~enabled] = 0

    def _overdue(self, now: float) -> list[Frame]:
        return self._collect((self._slot_state == OPEN).nonzero()[0], now, overdue=now - self.timing.deadline)

    def _collect(self, open_slots: Ints, now: float, overdue: float) -> list[Frame]:
        frames: list[Frame | None] = []
        waiting: list[int] = []
        for slot in sorted(open_slots.tolist(), key=self._slot_stamp.item):
            complete = self._is_complete(slot, now)
            if complete:
                # A PV's updates come in order, so what an earlier frame of the ring still lacks will never come.
                for earlier in waiting:
                    if self._slot_stamp[earlier] > (self._timeline.stamp or 0):
                        frames.append(self._close(earlier, now, complete=False))
                waiting.clear()
            if complete or self._came_at[slot] <= overdue:
                frames.append(self._close(slot, now, complete))
            else:
                waiting.append(slot)
        return self._newest([frame for frame in frames if frame is not None])

    def _close(self, slot: int, now: float, complete: bool) -> Frame | None:
        stamp, came_at = self._slot_stamp.item(slot), self._came_at.item(slot)
        self._slot_state[slot] = FREE
        stray = not complete and self._is_stray(slot)
        if complete or (not stray and self._outvotes_rivals(slot)):
            if self._timeline.accept(stamp, came_at):
                self._slot_state[slot] = PUBLISHED
                self._judge_steps(slot, now)
                self._last, self._last_came_at = self._take(slot, now), came_at
                return self._last
            self._rules["dropped"] += 1
        self._blame(slot, stray)
        return None

    def _judge_steps(self, slot: int, now: float) -> None:
        judge_steps(
            self._steps,
            self._ring_step,
            self._entries[slot],
            self._inputs,
            self._sources,
            self._scratch,
            self.timing.period,
            self._slot_stamp.item(slot),
            now,
        )

    def _blame(self, slot: int, stray: bool) -> None:
        """Say why the BPMs of a frame that was turned down are missing from the ring's."""
        fault, missed = self._sources["fault"], self._sources["misses"] > 0
        fault[(self._entries["have"][slot] != 0) & missed] = InputFault.INCOMPLETE
        blamed = self._members(slot)
        if stray:
            blamed &= missed
        ahead = self._timeline.lead(self._slot_stamp.item(slot), self._came_at.item(slot)) > 0
        fault[blamed] = InputFault.STAMP_AHEAD if ahead else InputFault.STAMP_BEHIND

    def _members(self, slot: int) -> Bools:
        needed = self._sources["needed"]
        members: Bools = (self._entries["have"][slot] & needed == needed) & (needed != 0)
        return members

    def _is_stray(self, slot: int) -> bool:
        """Whether a few BPMs posted between two frames of the many, which were not due and so are not stale."""
        timing, distances = self.timing, np.abs(self._slot_stamp - self._slot_stamp[slot]) / NS
        near = (self._slot_state != FREE) & (distances < timing.period - timing.tolerance)
        near &= self._came_at >= self._came_at[slot] - self._keep_for
        few = max(self._members(slot).sum(), 1)
        for other in near.nonzero()[0].tolist():
            many = self._members(other)
            if many.sum() >= 2 * few:
                their_period = np.median(self._inputs["gap"].reshape(len(many), -1)[many]) / NS
                if distances[other] < their_period * (1 - timing.tolerance / timing.period):
                    return True
        return False

    def _score(self, slot: int) -> tuple[int, float]:
        """A frame's votes and, to settle a tie, how close it is to the ring's time."""
        stamp, came_at = self._slot_stamp.item(slot), self._came_at.item(slot)
        votes = int(self._members(slot).sum())
        if self._timeline.continues(stamp, came_at):
            votes *= 2
        return votes, -abs(self._timeline.lead(stamp, came_at))

    def _loses_to_last_frame(self, slot: int) -> bool:
        stamp, came_at = self._slot_stamp.item(slot), self._came_at.item(slot)
        if self._last is None or came_at - self._last_came_at > self._keep_for:
            return False
        on_time = (
            stamp > self._last.stamp and abs(self._timeline.lead(stamp, came_at)) <= self.timing.tolerance
        )
        rivals = ~np.isnan(self._last.raw).all(axis=1)
        if on_time or (self._members(slot) & rivals).any():
            return False
        return bool(self._score(slot)[0] <= 2 * rivals.sum())

    def _outvotes_rivals(self, slot: int) -> bool:
        members = self._members(slot)
        if not members.any() or self._loses_to_last_frame(slot):
            return False
        stamp, came_at = self._slot_stamp.item(slot), self._came_at.item(slot)
        if self._timeline.stamp is not None and not self._timeline.continues(stamp, came_at):
            # It takes most of the ring to move the ring's time.
            awaited = (self.absent_status() < Status.DISCONNECTED) & (
                self._sources["misses"] < MISSES_UNTIL_DOWN
            )
            if 2 * members.sum() <= awaited.sum():
                return False
        score = self._score(slot)
        for other in (self._slot_state == OPEN).nonzero()[0].tolist():
            if not (members & self._members(other)).any() and self._score(other) > score:
                return False
        return True
