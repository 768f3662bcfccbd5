"""The compiled steps that both ways of gathering take with an update, and with a finished frame."""

import numpy as np

from nlbpm.arrays import Floats, Ints, Records
from nlbpm.compiled.parts import brief_entry, inlined, part
from nlbpm.pipeline.frames.delay import follow_delay, follow_step, forget_delay
from nlbpm.pipeline.frames.layout import INVALID_SEVERITY, NEVER, OPEN
from nlbpm.pipeline.sources import MISSES_UNTIL_DOWN, is_live, status_without_data
from nlbpm.pipeline.status import InputFault, Status


@inlined
def has_all(entry: np.void, source: np.void) -> bool:
    return bool(entry["have"] & source["needed"] == source["needed"])


@inlined
def first_needed(source: np.void) -> int:
    """The bit of the BPM's first input in use, which speaks for all of them where one must."""
    return int(source["needed"] & -source["needed"])


@part
def all_have_come(entries: Records, sources: Records, now: float) -> bool:
    """Whether every BPM that is worth waiting for is in. If none is, every one that could come must be."""
    awaited = present = absent = 0
    for bpm in range(len(sources)):
        source = sources[bpm]
        if is_live(source):
            here = has_all(entries[bpm], source)
            if source["misses"] < MISSES_UNTIL_DOWN and not source["out_of_step"]:
                if not here and now < source["awaited_until"]:
                    return False
                awaited += here
            present += here
            absent += not here
    return present > 0 and (awaited > 0 or absent == 0)


@brief_entry
def is_complete(entries: Records, sources: Records, now: float) -> bool:
    return all_have_come(entries, sources, now)


@brief_entry
def open_since(slots: Records) -> float:
    """When the oldest open frame came; infinite if there is none."""
    earliest = np.inf
    for slot in range(len(slots)):
        if slots[slot]["state"] == OPEN:
            earliest = min(earliest, slots[slot]["came_at"])
    return earliest


@inlined
def skip_stored_value(update: np.void, state: np.void, now: float) -> None:
    state["stamp"], state["value"], state["came_at"] = update["stamp"], update["value"], now
    state["gap"] = state["gap_before"] = NEVER
    state["wait"] = np.inf
    state["skip"] = 0
    forget_delay(state)


@inlined
def admit(
    update: np.void, state: np.void, source: np.void, bit: int, repeated: bool, rules: np.void, now: float
) -> bool:
    """Take note of an update, and return whether it is a new and fresh reading of an input in use."""
    needed = source["needed"] & bit != 0
    if needed and update["severity"] == INVALID_SEVERITY:
        source["fault"] = InputFault.UPSTREAM_INVALID.value
    elif needed and repeated and not state["skip"]:
        source["fault"] = InputFault.STAMP_REPEATED.value
    if state["skip"]:
        skip_stored_value(update, state, now)
        return False
    if repeated and update["value"] == state["value"]:
        return False
    gap, wait = update["stamp"] - state["stamp"], now - state["came_at"]
    state["serial"] += 1
    state["stamp"], state["value"] = update["stamp"], update["value"]
    if gap <= 0 and state["gap"] != NEVER:
        source["stepped_back"] = 1
    if repeated:
        if state["gap"] != NEVER:
            follow_step(state, rules, wait)
            state["came_at"] = now
        return False
    follow_delay(state, rules, gap * 1e-9, wait)
    state["gap_before"], state["gap"] = state["gap"], abs(gap)
    state["wait_before"], state["wait"], state["came_at"] = state["wait"], wait, now
    if not needed:
        return False
    source["heard_at"] = now
    if source["out_of_step"] and bit == first_needed(source) and update["severity"] != INVALID_SEVERITY:
        source["fault"] = source["out_of_step"]
    if state["delay"] > rules["stale_after"]:
        source["fault"] = InputFault.LATE.value
        source["too_old"] += bit == first_needed(source)
        return False
    return True


@inlined
def enter(update: np.void, state: np.void, source: np.void, bit: int, entry: np.void) -> None:
    """Note in a BPM's entry that an admitted update is now a part of it."""
    measured_at = state["came_at"] - state["delay"]
    if entry["have"] & ~bit == 0 or measured_at < entry["measured_at"]:
        entry["measured_at"] = measured_at
    entry["have"] |= bit
    if update["severity"] == INVALID_SEVERITY:
        entry["invalid"] |= bit
    if bit == first_needed(source):
        entry["serial"], entry["stamp"] = state["serial"], state["stamp"]
        entry["came_at"], entry["delay"] = state["came_at"], state["delay"]


@part
def median(values: Floats, count: int) -> float:
    """The lower median of the first so many values, which it reorders."""
    middle, low, high = (count - 1) // 2, 0, count - 1
    while low < high:
        pivot, left, right = values[middle], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < middle:
            low = left
        if middle < left:
            high = right
    return values[middle]  # type: ignore[no-any-return]


@part
def refused_frames(sources: Records) -> int:
    """How many frames since the last were too old at every BPM that sent anything."""
    fewest = NEVER
    for bpm in range(len(sources)):
        if is_live(sources[bpm]) and sources[bpm]["misses"] < MISSES_UNTIL_DOWN:
            fewest = min(fewest, sources[bpm]["too_old"])
    return 0 if fewest == NEVER else fewest


@brief_entry
def count_dropped(sources: Records, rules: Records) -> int:
    return int(rules[0]["dropped"] + refused_frames(sources))


@inlined
def _note_absence(entry: np.void, source: np.void) -> None:
    source["misses"] += 1
    has_bad_updates = InputFault.UPSTREAM_INVALID.value <= source["fault"] <= InputFault.STAMP_REPEATED.value
    if source["out_of_step"] and not has_bad_updates:
        source["fault"] = source["out_of_step"]
    elif source["fault"] == InputFault.NONE.value:
        source["fault"] = InputFault.INCOMPLETE.value if entry["have"] else InputFault.NO_DATA.value


@brief_entry
def take_frame(
    entries: Records,
    values: Floats,
    stamps: Ints,
    sources: Records,
    rules: Records,
    now: float,
    raw: Floats,
    status: Ints,
    measured_at: Floats,
    member_stamps: Ints,
) -> int:
    """Copy one slot out, count who missed it, and return the median timestamp of those who did not."""
    rules[0]["dropped"] += refused_frames(sources)
    members = 0
    for bpm in range(len(sources)):
        source, entry = sources[bpm], entries[bpm]
        source["too_old"] = 0
        present = is_live(source) and has_all(entry, source) and not source["out_of_step"]
        usable_inputs = source["needed"] & ~entry["invalid"] if present else 0
        latest = 0
        for place in range(raw.shape[1]):
            raw[bpm, place] = values[bpm, place] if usable_inputs & 1 << place else np.nan
            if source["needed"] & 1 << place:
                latest = max(latest, stamps[bpm, place])
        if not present:
            status[bpm], measured_at[bpm] = status_without_data(source), now
            _note_absence(entry, source)
            continue
        if entry["invalid"] & source["needed"]:
            status[bpm], source["fault"] = Status.BAD_SIGNAL.value, InputFault.UPSTREAM_INVALID.value
        else:
            status[bpm], source["fault"] = Status.OK.value, InputFault.NONE.value
        measured_at[bpm], source["misses"] = entry["measured_at"], 0
        if latest:
            member_stamps[members] = latest
            members += 1
    return int(median(member_stamps, members)) if members else 0  # type: ignore[arg-type]
