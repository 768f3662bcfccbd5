"""Updates of single PVs in, frames of the whole ring out. docs/reference/faults.md gives the rules in words."""

import math
from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints, Records
from nlbpm.config.timing import Timing
from nlbpm.pipeline import placing
from nlbpm.pipeline.placing import FREE, MISSES_UNTIL_DOWN, OPEN, PUBLISHED
from nlbpm.pipeline.status import InputFault, Status
from nlbpm.pipeline.timeline import NS, Timeline

_LONGEST_BACKLOG = 0.1  # seconds of frames worth publishing late
_LEAST_BACKLOG = 3
_FEWEST_SLOTS, _MOST_SLOTS = 32, 512


@dataclass(frozen=True, eq=False)
class Frame:
    raw: Floats  # (BPMs, inputs of each); NaN where none came
    status: Ints  # OK where the BPM's inputs all came, and none was INVALID
    stamp: int  # the median of the BPMs' upstream timestamps, in ns
    opened_at: float  # when its first update came


class Assembler:
    """What both ways of gathering share. Input `i` is place `i % width` of BPM `i // width`.

    Updates are records of `input`, `value`, `stamp` and `severity`; `now` is a monotonic time in seconds.
    """

    def __init__(self, bpms: int, width: int, timing: Timing, slots: int, memory: float) -> None:
        self.timing = timing
        self._width = width
        self._inputs: Records = np.zeros(bpms * width, placing.INPUT)
        self._sources: Records = np.zeros(bpms, placing.SOURCE)
        self._sources["needed"] = (1 << width) - 1
        self._slots: Records = np.zeros(slots, placing.SLOT)
        self._entries: Records = np.zeros((slots, bpms), placing.ENTRY)
        self._values = np.zeros((slots, bpms, width))
        self._stamps = np.zeros((slots, bpms, width), np.int64)
        self._rules: Records = np.array(
            [(round(timing.tolerance * NS), 0, 0, timing.deadline, timing.stale_after, memory)], placing.RULES
        )
        self._state = (
            self._inputs,
            self._sources,
            self._slots,
            self._entries,
            self._values,
            self._stamps,
            self._rules,
        )
        self._slot_state, self._came_at = self._slots["state"], self._slots["came_at"]
        self._opened_at = self._slots["opened_at"]
        self._backlog = max(_LEAST_BACKLOG, round(_LONGEST_BACKLOG / timing.period))
        # Compile before the first frame.
        placing.is_complete(self._entries[0], self._sources)
        self._take(0)
        self._sources["misses"] = self._sources["fault"] = 0
        self.absent_status()

    def add(self, updates: Records, count: int, now: float) -> list[Frame]:
        """The frames that these updates complete, oldest first."""
        raise NotImplementedError

    def expire(self, now: float) -> list[Frame]:
        """The frames that are past their deadline, or that waited only for a BPM that is now known to be down."""
        raise NotImplementedError

    @property
    def dropped(self) -> int:
        """Frames given up for newer ones."""
        return int(self._rules["dropped"][0])

    @property
    def next_deadline(self) -> float:
        return (
            float(self._came_at.min(initial=math.inf, where=self._slot_state == OPEN)) + self.timing.deadline
        )

    def held_values(self) -> Floats:
        """The values that may yet come out in a frame."""
        waiting = self._slot_state == OPEN
        held: Floats = self._values[waiting][
            self._entries["have"][waiting, :, None] >> np.arange(self._width) & 1 == 1
        ]
        return held

    def set_connected(self, index: int, connected: bool, now: float) -> None:
        bpm, place = divmod(index, self._width)
        source = self._sources[bpm]
        source["connected"] = source["connected"] & ~(1 << place) | connected << place
        source["misses"], source["fault"], source["heard_at"] = 0, InputFault.NONE, now
        # What a server sends first is the value that it held already, of unknown age.
        self._inputs["skip"][index] = 1

    def set_in_use(self, enabled: Bools, masked: Ints) -> None:
        """`masked` is a button's index, or -1. A BPM with eight inputs has two for each button."""
        places = np.arange(self._width)
        in_use = enabled[:, None] & (places % 4 != masked[:, None])
        self._sources["needed"] = (in_use << places).sum(axis=1)

    def absent_status(self) -> Ints:
        status = np.empty(len(self._sources), np.int64)
        placing.absent_status(self._sources, status)
        return status

    def faults(self, now: float) -> Ints:
        """Why each connected BPM is missing, if it is."""
        fault = self._sources["fault"].copy()
        fault[(fault == InputFault.NONE) & self._silent(now)] = InputFault.NO_DATA
        fault[self.absent_status() >= Status.DISCONNECTED] = InputFault.NONE
        return fault

    def _silent(self, now: float) -> Bools:
        silent: Bools = now - self._sources["heard_at"] > self.timing.stale_after
        return silent

    def _give_up_on_silent(self, now: float) -> None:
        self._sources["misses"][self._silent(now)] = MISSES_UNTIL_DOWN

    def _take(self, slot: int) -> Frame:
        raw, status = np.empty(self._values.shape[1:]), np.empty(len(self._sources), np.int64)
        stamp = placing.take_frame(
            self._entries[slot], self._values[slot], self._stamps[slot], self._sources, raw, status
        )
        return Frame(raw, status, stamp, self._opened_at.item(slot))

    def _newest(self, frames: list[Frame]) -> list[Frame]:
        if len(frames) > self._backlog:
            self._rules["dropped"] += len(frames) - self._backlog
        return frames[-self._backlog :]


class LatestAssembler(Assembler):
    """A frame holds each BPM's newest set of inputs, whatever their timestamps."""

    def __init__(self, bpms: int, width: int, timing: Timing) -> None:
        super().__init__(bpms, width, timing, 2, timing.period)

    def held_values(self) -> Floats:
        return self._values.ravel()

    def add(self, updates: Records, count: int, now: float) -> list[Frame]:
        frames = []
        placed = placing.place_latest(updates, 0, count, now, *self._state)
        while placing.is_complete(self._entries[0], self._sources):
            frames.append(self._close())
            placed = placing.place_latest(updates, placed, count, now, *self._state)
        return self._newest(frames)

    def expire(self, now: float) -> list[Frame]:
        self._give_up_on_silent(now)
        due = now >= self.next_deadline or placing.is_complete(self._entries[0], self._sources)
        return [self._close()] if due else []

    def _close(self) -> Frame:
        frame = self._take(0)
        self._slot_state[0] = PUBLISHED
        self._entries["have"][0] = 0
        return frame


class TimestampAssembler(Assembler):
    """A frame holds the updates that share a timestamp.

    A BPM with a bad clock makes frames of its own beside the ring's. Two frames with no BPM in common are rivals, and
    the one with more BPMs wins; one that continues the ring's time counts double, since one clock may serve many BPMs.
    """

    def __init__(self, bpms: int, width: int, timing: Timing) -> None:
        slots = min(max(round(3 * timing.deadline / timing.period), 0) + _FEWEST_SLOTS, _MOST_SLOTS)
        super().__init__(bpms, width, timing, slots, timing.deadline + 2 * timing.period)
        self._slot_stamp = self._slots["stamp"]
        self._timeline = Timeline(timing)
        self._last: tuple[Frame, float] | None = None

    def add(self, updates: Records, count: int, now: float) -> list[Frame]:
        if placing.place_by_timestamp(updates, count, now, *self._state):
            return self._collect(-math.inf)
        return []

    def expire(self, now: float) -> list[Frame]:
        self._give_up_on_silent(now)
        return self._collect(now - self.timing.deadline)

    def _collect(self, overdue: float) -> list[Frame]:
        frames: list[Frame | None] = []
        waiting: list[int] = []
        for slot in sorted((self._slot_state == OPEN).nonzero()[0].tolist(), key=self._slot_stamp.item):
            complete = placing.is_complete(self._entries[slot], self._sources)
            if complete:
                # A PV's updates come in order, so what an earlier frame of the ring still lacks will never come.
                passed = [
                    earlier for earlier in waiting if self._slot_stamp[earlier] > (self._timeline.stamp or 0)
                ]
                frames += [self._close(earlier, complete=False) for earlier in passed]
                waiting.clear()
            if complete or self._came_at[slot] <= overdue:
                frames.append(self._close(slot, complete))
            else:
                waiting.append(slot)
        return self._newest([frame for frame in frames if frame is not None])

    def _close(self, slot: int, complete: bool) -> Frame | None:
        stamp, at = self._slot_stamp.item(slot), self._came_at.item(slot)
        self._slot_state[slot] = FREE
        stray = not complete and self._is_stray(slot)
        if complete or (not stray and self._outvotes_rivals(slot)):
            if self._timeline.accept(stamp, at):
                self._slot_state[slot] = PUBLISHED
                self._last = self._take(slot), at
                return self._last[0]
            self._rules["dropped"] += 1
        ahead = self._timeline.lead(stamp, at) > 0
        fault, members, missed = self._sources["fault"], self._members(slot), self._sources["misses"] > 0
        fault[(self._entries["have"][slot] != 0) & missed] = InputFault.INCOMPLETE
        fault[members & (missed | (not stray))] = InputFault.STAMP_AHEAD if ahead else InputFault.STAMP_BEHIND
        return None

    def _members(self, slot: int) -> Bools:
        needed = self._sources["needed"]
        members: Bools = (self._entries["have"][slot] & needed == needed) & (needed != 0)
        return members

    def _is_stray(self, slot: int) -> bool:
        """Whether a few BPMs posted between two frames of the many, which were not due and so are not stale."""
        timing, distances = self.timing, np.abs(self._slot_stamp - self._slot_stamp[slot]) / NS
        near = (self._slot_state != FREE) & (distances < timing.period - timing.tolerance)
        near &= self._came_at >= self._came_at[slot] - self._rules["memory"]
        for other in near.nonzero()[0].tolist():
            if (many := self._members(other)).sum() >= 2 * max(self._members(slot).sum(), 1):
                pace = np.median(self._inputs["gap"].reshape(len(many), -1)[many]) / NS
                if distances[other] < pace * (1 - timing.tolerance / timing.period):
                    return True
        return False

    def _standing(self, slot: int, members: Bools) -> tuple[int, float]:
        stamp, at = self._slot_stamp.item(slot), self._came_at.item(slot)
        votes = int(members.sum()) * (2 if self._timeline.continues(stamp, at) else 1)
        return votes, -abs(self._timeline.lead(stamp, at))

    def _outvotes_rivals(self, slot: int) -> bool:
        members, at = self._members(slot), self._came_at.item(slot)
        standing = self._standing(slot, members)
        if self._last is not None and at - self._last[1] <= self.timing.deadline + 2 * self.timing.period:
            before = ~np.isnan(self._last[0].raw).all(axis=1)
            on_time = (
                self._slot_stamp.item(slot) > self._last[0].stamp and -standing[1] <= self.timing.tolerance
            )
            if not on_time and not (members & before).any() and standing[0] <= 2 * before.sum():
                return False
        awaited = (self.absent_status() < Status.DISCONNECTED) & (self._sources["misses"] < MISSES_UNTIL_DOWN)
        steady = self._timeline.stamp is None or self._timeline.continues(self._slot_stamp.item(slot), at)
        if not members.any() or not (steady or 2 * members.sum() > awaited.sum()):
            return False
        for other in (self._slot_state == OPEN).nonzero()[0].tolist():
            rivals = self._members(other)
            if not (members & rivals).any() and self._standing(other, rivals) > standing:
                return False
        return True


def make_assembler(bpms: int, width: int, timing: Timing) -> Assembler:
    return (TimestampAssembler if timing.by_timestamp else LatestAssembler)(bpms, width, timing)
