"""A frame, and what both ways of gathering one share."""

import math
from typing import NamedTuple

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints, Records
from nlbpm.config.timing import Timing
from nlbpm.pipeline.frames import layout, placing
from nlbpm.pipeline.frames.layout import OPEN
from nlbpm.pipeline.sources import MISSES_UNTIL_DOWN, Sources
from nlbpm.pipeline.timeline import NS

_LONGEST_BACKLOG = 0.1  # seconds of frames worth publishing late
_LEAST_BACKLOG = 3


class Frame(NamedTuple):
    raw: Floats  # (BPMs, inputs of each); NaN where none came
    status: Ints  # OK where the BPM's inputs all came, and none was INVALID
    stamp: int  # the median of the BPMs' upstream timestamps, in ns
    opened_at: float  # when its first update came
    measured_at: Floats  # by our clock, for each BPM: when its reading came, less how long it was held up


class Assembler(Sources):
    """Gathers a stream. Updates are records of `input`, `value`, `stamp` and `severity`."""

    def __init__(self, bpms: int, width: int, timing: Timing, slots: int) -> None:
        super().__init__(bpms, width, timing)
        self._inputs: Records = np.zeros(bpms * width, layout.INPUT)
        self._slots: Records = np.zeros(slots, layout.SLOT)
        self._entries: Records = np.zeros((slots, bpms), layout.ENTRY)
        self._values = np.zeros((slots, bpms, width))
        self._stamps = np.zeros((slots, bpms, width), np.int64)
        keep_for = timing.deadline + 2 * timing.period
        limits = (timing.period, timing.deadline, timing.stale_after, keep_for)
        self._rules: Records = np.array([(round(timing.tolerance * NS), *limits, 0, 0)], layout.RULES)
        self._arrays = (
            self._inputs,
            self._sources,
            self._slots,
            self._entries,
            self._values,
            self._stamps,
            self._rules,
        )
        self._gathered = list(zip(self._entries, self._values, self._stamps, strict=True))  # by slot
        self._member_stamps = np.zeros(bpms, np.int64)
        self._slot_state, self._came_at = self._slots["state"], self._slots["came_at"]
        self._opened_at = self._slots["opened_at"]
        self._backlog = max(_LEAST_BACKLOG, round(_LONGEST_BACKLOG / timing.period))
        # Compile before the first frame.
        self._is_complete(0, 0.0)
        placing.open_since(self._slots)
        self._take(0, -math.inf)
        self._sources["misses"] = self._sources["fault"] = self._rules["dropped"] = self.dropped

    def add(self, updates: Records, count: int, now: float) -> list[Frame]:
        """The frames that these updates complete, oldest first."""
        raise NotImplementedError

    def expire(self, now: float) -> list[Frame]:
        """The frames that are past their deadline, or that waited only for a BPM that is now known to be down."""
        deadline = self.next_deadline
        if now >= deadline:
            self._sources["misses"][self._silent(now)] = MISSES_UNTIL_DOWN
        elif now - self._taken_at > self.timing.stale_after and deadline == math.inf:
            # The whole ring has paused, so whoever missed its last frames has an equal chance at the next.
            self._sources["misses"] = 0
        return [] if deadline == math.inf else self._overdue(now)

    @property
    def dropped(self) -> int:
        return placing.count_dropped(self._sources, self._rules)

    @property
    def next_deadline(self) -> float:
        return placing.open_since(self._slots) + self.timing.deadline

    def held_values(self) -> Floats:
        """The values that may yet come out in a frame."""
        waiting = self._slot_state == OPEN
        came = self._entries["have"][waiting, :, None] >> np.arange(self.width) & 1 == 1
        held: Floats = self._values[waiting][came]
        return held

    def set_connected(self, index: int, connected: bool, now: float) -> None:
        super().set_connected(index, connected, now)
        self.skip_next(index)  # What a server sends first is the value that it held already, of unknown age.

    def skip_next(self, index: int) -> None:
        self._inputs["skip"][index] = 1

    def set_in_use(self, enabled: Bools, masked: Ints) -> None:
        super().set_in_use(enabled, masked)
        # Disabling a BPM is how an operator says that its timing has changed for good.
        self._inputs["proven_delay"][np.repeat(~enabled, self.width)] = 0

    def _overdue(self, now: float) -> list[Frame]:
        raise NotImplementedError

    def _is_complete(self, slot: int, now: float) -> bool:
        return placing.is_complete(self._entries[slot], self._sources, now)

    def _take(self, slot: int, now: float) -> Frame:
        bpms = len(self._sources)
        raw, status, measured_at = np.empty((bpms, self.width)), np.empty(bpms, np.int64), np.empty(bpms)
        stamp = placing.take_frame(
            *self._gathered[slot],
            self._sources,
            self._rules,
            now,
            raw,
            status,
            measured_at,
            self._member_stamps,
        )
        self._taken_at = now
        return Frame(raw, status, stamp, self._opened_at.item(slot), measured_at)

    def _newest(self, frames: list[Frame]) -> list[Frame]:
        if len(frames) > self._backlog:
            self._rules["dropped"] += len(frames) - self._backlog
        return frames[-self._backlog :]
