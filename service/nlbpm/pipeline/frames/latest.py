"""`sync: latest`: a frame holds each BPM's newest set of inputs, whatever their timestamps."""

import numpy as np

from nlbpm.arrays import Floats, Ints, Records
from nlbpm.compiled.parts import allocating_entry, inlined
from nlbpm.config.timing import Timing
from nlbpm.pipeline.frames.assembler import Assembler, Frame
from nlbpm.pipeline.frames.layout import INVALID_SEVERITY, OPEN, PUBLISHED
from nlbpm.pipeline.frames.placing import admit, all_have_come, enter, has_all, median
from nlbpm.pipeline.status import InputFault

_FRAME, _GATHERING = 0, 1  # the two slots: whole sets, and sets that still lack an input
_LEAST_STRAGGLE = 0.005  # seconds that one reading's inputs may always be apart
_BACKLOG = 0.05  # seconds of delay
_QUIET_FRAMES = 100  # after its return, for which a BPM that missed a frame is expected to do so again
_GRACE = 0.25  # of a period: how long after its turn such a BPM is waited for


class LatestAssembler(Assembler):
    def __init__(self, bpms: int, width: int, timing: Timing) -> None:
        super().__init__(bpms, width, timing, slots=2)
        self._awaited_until = self._sources["awaited_until"]

    @property
    def next_deadline(self) -> float:
        deadline = super().next_deadline
        if self._slot_state[_FRAME] != OPEN:
            return deadline
        still_awaited = (self._entries["have"][_FRAME] == 0) & (self._awaited_until > self._looked_at)
        return float(self._awaited_until.min(initial=deadline, where=still_awaited))

    def held_values(self) -> Floats:
        return self._values.ravel()

    def add(self, updates: Records, count: int, now: float) -> list[Frame]:
        frames = []
        placed = _place(updates, 0, count, now, *self._arrays)
        while self._is_complete(_FRAME, now):
            frames.append(self._close(now))
            placed = _place(updates, placed, count, now, *self._arrays)
        return self._newest(frames)

    def _is_complete(self, slot: int, now: float) -> bool:
        self._looked_at = now
        return super()._is_complete(slot, now)

    def _overdue(self, now: float) -> list[Frame]:
        if self._is_complete(_FRAME, now) or now >= self.next_deadline:
            return [self._close(now)]
        return []

    def _close(self, now: float) -> Frame:
        frame = self._take(_FRAME, now)
        self._slot_state[_FRAME] = PUBLISHED
        self._entries["have"][_FRAME] = 0
        return frame


@inlined
def _is_left_over(other: np.void, newest: np.void, rules: np.void) -> bool:
    """Whether another input's value belongs to the reading before the one that `newest` has just brought."""
    period = min(rules["period"], max(other["wait"], other["wait_before"]))
    if newest["came_at"] - other["came_at"] > max(0.75 * period, _LEAST_STRAGGLE):
        return True
    # Readings that come faster than that are told apart by their timestamps, if they have any.
    stamp_before = newest["stamp"] - newest["gap"]
    return bool(newest["gap"] > 1000 and abs(other["stamp"] - stamp_before) < newest["gap"] // 8)


@inlined
def _open_frame(
    frame: np.void, inputs: Records, sources: Records, rules: np.void, waits: Floats, now: float
) -> None:
    """A BPM that often misses frames, as under a deadband, is waited for only until just after its turn."""
    frame["state"], frame["opened_at"], frame["came_at"] = OPEN, now, now
    width, any_quiet = len(inputs) // len(sources), False
    for bpm in range(len(sources)):
        sources[bpm]["awaited_until"] = np.inf
        any_quiet |= sources[bpm]["quiet_for"] > 0
        waits[bpm] = inputs[bpm * width]["wait"]
    if not any_quiet:
        return
    period = min(median(waits, len(waits)), rules["period"])
    for bpm in range(len(sources)):
        source = sources[bpm]
        if source["quiet_for"] > 0:
            source["quiet_for"] -= 1
            source["awaited_until"] = max(source["heard_at"] + period, now) + _GRACE * period


@allocating_entry
def _place(
    updates: Records,
    start: int,
    count: int,
    now: float,
    inputs: Records,
    sources: Records,
    slots: Records,
    entries: Records,
    values: Floats,
    stamps: Ints,
    all_rules: Records,
) -> int:
    """Gather each BPM's inputs, and move a full set to the frame.

    Stops when the frame is complete, and returns the index of the first update not yet placed.
    """
    rules, width = all_rules[0], values.shape[2]
    if all_have_come(entries[_FRAME], sources, now):
        return start
    waits, in_backlog = np.empty(len(sources)), False
    for index in range(start, count):
        update = updates[index]
        bpm, place = divmod(update["input"], width)
        bit, state, source = 1 << place, inputs[update["input"]], sources[bpm]
        gathering, entry = entries[_GATHERING, bpm], entries[_FRAME, bpm]
        same_stamp = update["stamp"] != 0 and update["stamp"] == state["stamp"]
        if not admit(
            update, state, source, bit, same_stamp and update["value"] == state["value"], rules, now
        ):
            if update["severity"] == INVALID_SEVERITY:  # An alarm can follow the value that it condemns.
                gathering["invalid"] |= bit
                entry["invalid"] |= bit
            if state["delay"] > rules["stale_after"] and source["needed"] & bit:
                gathering["have"] = 0
            continue
        for other in range(width):
            waiting = other != place and gathering["have"] & 1 << other
            if waiting and _is_left_over(inputs[bpm * width + other], state, rules):
                gathering["have"] &= ~(1 << other)
                source["fault"] = InputFault.INCOMPLETE.value
        gathering["invalid"] &= ~bit
        enter(update, state, source, bit, gathering)
        values[_GATHERING, bpm, place], stamps[_GATHERING, bpm, place] = update["value"], update["stamp"]
        if not has_all(gathering, source):
            continue

        if source["misses"]:
            source["quiet_for"] = _QUIET_FRAMES
        if slots[_FRAME]["state"] != OPEN:
            _open_frame(slots[_FRAME], inputs, sources, rules, waits, now)
        entry["have"], entry["invalid"] = gathering["have"], gathering["invalid"]
        entry["measured_at"] = now
        for other in range(width):
            values[_FRAME, bpm, other] = values[_GATHERING, bpm, other]
            stamps[_FRAME, bpm, other] = stamps[_GATHERING, bpm, other]
            if gathering["have"] & 1 << other:
                sender = inputs[bpm * width + other]
                entry["measured_at"] = min(entry["measured_at"], sender["came_at"] - sender["delay"])
        gathering["have"] = 0
        # In a backlog, the rest of this batch may bring a newer set.
        in_backlog |= state["delay"] > _BACKLOG
        if not in_backlog and all_have_come(entries[_FRAME], sources, now):
            return index + 1
    return count
