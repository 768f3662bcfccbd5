"""The compiled half of `sync: timestamp`: each update is put in the slot of its frame."""

import numpy as np

from nlbpm.arrays import Floats, Ints, Records
from nlbpm.compiled.parts import brief_entry, inlined, part
from nlbpm.pipeline.frames.layout import FREE, INVALID_SEVERITY, NEVER, OPEN, PUBLISHED
from nlbpm.pipeline.frames.placing import admit, all_have_come, enter, has_all, skip_stored_value
from nlbpm.pipeline.status import InputFault


@part
def _fullest(slots: Records, state: int, since: float) -> int:
    """The newest of the slots in this state that have the most updates, or -1."""
    chosen, most = -1, (0, 0)
    for slot in range(len(slots)):
        rank = (slots[slot]["updates"], slots[slot]["number"])
        if slots[slot]["state"] == state and slots[slot]["came_at"] >= since and rank > most:
            chosen, most = slot, rank
    return chosen


@part
def _open_slot(slots: Records, entries: Records, rules: np.void, stamp: int, now: float) -> int:
    """Take the oldest closed slot or, when all are open, drop the oldest frame.

    The ring's last frame and its next are spared, however many slots one fast BPM opens.
    """
    last_frame, next_frame = (
        _fullest(slots, PUBLISHED, now - rules["keep_for"]),
        _fullest(slots, OPEN, -np.inf),
    )
    chosen, least = 0, (True, NEVER)
    for slot in range(len(slots)):
        rank = (slots[slot]["state"] == OPEN, slots[slot]["number"])
        if rank < least and slot != last_frame and slot != next_frame:
            chosen, least = slot, rank
    opened = slots[chosen]
    rules["dropped"] += opened["state"] == OPEN
    rules["opened"] += 1
    opened["state"], opened["stamp"], opened["updates"] = OPEN, stamp, 0
    opened["number"], opened["opened_at"], opened["came_at"] = rules["opened"], now, now
    for bpm in range(entries.shape[1]):
        entries[chosen, bpm]["have"] = entries[chosen, bpm]["invalid"] = 0
    return chosen


@inlined
def _refuse_unstamped(update: np.void, state: np.void, source: np.void, bit: int, now: float) -> None:
    if state["skip"]:
        skip_stored_value(update, state, now)
    if source["needed"] & bit:
        source["fault"] = InputFault.STAMP_ZERO.value
        if update["severity"] == INVALID_SEVERITY:
            source["fault"] = InputFault.UPSTREAM_INVALID.value


@brief_entry
def place_by_timestamp(
    updates: Records,
    count: int,
    now: float,
    inputs: Records,
    sources: Records,
    slots: Records,
    entries: Records,
    values: Floats,
    stamps: Ints,
    all_rules: Records,
    open_slots: Ints,
) -> int:
    """Put each update in the fullest slot near its timestamp.

    Not in the nearest, or a BPM that posts twice within the tolerance would split the ring between two slots.
    If an open slot is now complete, it lists all the open ones, and returns how many they are.
    """
    rules, width = all_rules[0], values.shape[2]
    last, searched = 0, -1  # `last` is the fullest slot within `searched` of the update before
    for index in range(count):
        update = updates[index]
        bpm = np.int64(np.uint32(update["input"]) // np.uint32(width))  # Far quicker than with signs.
        place = update["input"] - bpm * width
        bit, stamp = 1 << place, update["stamp"]
        state, source = inputs[update["input"]], sources[bpm]
        if stamp == 0:
            _refuse_unstamped(update, state, source, bit, now)
            continue
        if not admit(update, state, source, bit, stamp == state["stamp"], rules, now):
            if update["severity"] == INVALID_SEVERITY:  # An alarm can follow the value that it condemns.
                for slot in range(len(slots)):
                    if entries[slot, bpm]["have"] & bit and stamps[slot, bpm, place] == stamp:
                        entries[slot, bpm]["invalid"] |= bit
            continue

        # Inputs faster than the ring file says must not bring two frames within one tolerance.
        tolerance = min(rules["tolerance"], min(state["gap"], state["gap_before"]) // 5 * 2)
        chosen, best = -1, (-1, 0, 0)
        for step in range(len(slots)):
            slot = last + step - (len(slots) if last + step >= len(slots) else 0)
            distance = abs(stamp - slots[slot]["stamp"])
            if distance > tolerance or slots[slot]["state"] == FREE:
                continue
            if slots[slot]["state"] != OPEN and now - slots[slot]["came_at"] > rules["keep_for"]:
                continue
            rank = (slots[slot]["updates"], slots[slot]["tolerance"], -distance)
            has_room = not entries[slot, bpm]["have"] & bit or stamps[slot, bpm, place] == stamp
            if rank > best and has_room:
                chosen, best = slot, rank
                if step == 0 and 4 * distance <= tolerance <= searched:
                    break
        else:
            searched = tolerance if chosen >= 0 else -1
        if chosen < 0:
            chosen = _open_slot(slots, entries, rules, stamp, now)
            slots[chosen]["tolerance"] = tolerance
        last, frame, entry = chosen, slots[chosen], entries[chosen, bpm]

        frame["updates"] += 1
        if frame["state"] == OPEN and (stamp != frame["stamp"] or now != frame["came_at"]):
            # Means over its updates, so that the BPM that happened to open a frame does not define it.
            frame["stamp"] += (stamp - frame["stamp"]) // frame["updates"]
            frame["came_at"] += (now - frame["came_at"]) / frame["updates"]
        enter(update, state, source, bit, entry)
        values[chosen, bpm, place], stamps[chosen, bpm, place] = update["value"], stamp
        if frame["state"] == PUBLISHED and has_all(entry, source) and not source["out_of_step"]:
            source["fault"] = InputFault.LATE.value
            if now - frame["came_at"] <= rules["deadline"]:  # It would have been in time, had we waited.
                source["misses"] = 0
    listed, any_complete = 0, False
    for slot in range(len(slots)):
        if slots[slot]["state"] == OPEN:
            open_slots[listed] = slot
            listed += 1
            any_complete = any_complete or all_have_come(entries[slot], sources, now)
    return listed if any_complete else 0
