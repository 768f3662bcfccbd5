"""The compiled half of frame assembly: each update is put in its place, and no decision is made here."""

import numpy as np

from nlbpm.arrays import Floats, Ints, Records
from nlbpm.compiled.jit import kernel
from nlbpm.pipeline.status import InputFault, Status

INVALID_SEVERITY = 3
MISSES_UNTIL_DOWN = 2
FREE, OPEN, PUBLISHED = range(3)
_NEVER = 2**62
_LEAST_STRAGGLE = 0.005  # seconds that one reading's inputs may always be apart

# A gap is between an input's timestamps, in ns, and a wait between its arrivals, in seconds.
INPUT = np.dtype(
    [(name, "i8") for name in ("stamp", "gap", "gap_before", "skip")]
    + [(name, "f8") for name in ("value", "at", "wait", "wait_before", "lag")]
)
# The masks have one bit for each of a BPM's inputs. A disabled BPM needs none.
SOURCE = np.dtype(
    [("needed", "i8"), ("connected", "i8"), ("misses", "i8"), ("fault", "i8"), ("heard_at", "f8")]
)
SLOT = np.dtype(
    [
        ("state", "i8"),
        ("stamp", "i8"),
        ("updates", "i8"),
        ("number", "i8"),
        ("reach", "i8"),  # the tolerance of its first update: narrow if that BPM posts out of turn
        ("opened_at", "f8"),
        ("came_at", "f8"),
    ]
)
ENTRY = np.dtype([("have", "i8"), ("invalid", "i8"), ("old", "i8")])
RULES = np.dtype(
    [(name, "i8") for name in ("tolerance", "opened", "dropped")]
    + [(name, "f8") for name in ("deadline", "stale_after", "memory")]
)


@kernel(inline="always")
def _is_live(source: np.void) -> bool:
    return bool(source["needed"] != 0 and source["connected"] & source["needed"] == source["needed"])


@kernel(inline="always")
def _has_all(entry: np.void, source: np.void) -> bool:
    return bool(entry["have"] & source["needed"] == source["needed"])


@kernel()
def is_complete(entries: Records, sources: Records) -> bool:
    """Whether every BPM that is worth waiting for is in. If none is, every one that could come must be."""
    awaited = present = absent = 0
    for bpm in range(len(sources)):
        if _is_live(sources[bpm]):
            here = _has_all(entries[bpm], sources[bpm])
            if sources[bpm]["misses"] < MISSES_UNTIL_DOWN:
                if not here:
                    return False
                awaited += 1
            present += here
            absent += not here
    return present > 0 and (awaited > 0 or absent == 0)


@kernel(inline="always")
def _is_news(update: np.void, state: np.void, source: np.void, bit: int, repeated: bool) -> bool:
    """False for an update that cannot be shown to be fresh."""
    if update["severity"] == INVALID_SEVERITY and source["needed"] & bit:
        source["fault"] = InputFault.UPSTREAM_INVALID.value
    elif repeated and not state["skip"] and source["needed"] & bit:
        source["fault"] = InputFault.STAMP_REPEATED.value
    news = not repeated and not state["skip"]
    if news:
        state["gap_before"], state["gap"] = state["gap"], abs(update["stamp"] - state["stamp"])
    elif state["skip"]:
        state["gap_before"] = state["gap"] = _NEVER
    state["stamp"], state["value"], state["skip"] = update["stamp"], update["value"], 0
    return bool(news and source["needed"] & bit)


@kernel()
def _fullest(slots: Records, state: int, since: float) -> int:
    """The newest of the slots in this state that have the most updates, or -1."""
    chosen, most = -1, (0, 0)
    for slot in range(len(slots)):
        rank = (slots[slot]["updates"], slots[slot]["number"])
        if slots[slot]["state"] == state and slots[slot]["came_at"] >= since and rank > most:
            chosen, most = slot, rank
    return chosen


@kernel()
def _open_slot(slots: Records, entries: Records, rules: np.void, stamp: int, now: float) -> int:
    """Take the oldest closed slot or, when all are open, drop the oldest frame.

    The ring's last frame and its next are spared, however many slots one fast BPM opens.
    """
    spared = _fullest(slots, PUBLISHED, now - rules["memory"]), _fullest(slots, OPEN, -np.inf)
    chosen, least = 0, (True, _NEVER)
    for slot in range(len(slots)):
        rank = (slots[slot]["state"] == OPEN, slots[slot]["number"])
        if rank < least and slot not in spared:
            chosen, least = slot, rank
    opened = slots[chosen]
    rules["dropped"] += opened["state"] == OPEN
    rules["opened"] += 1
    opened["state"], opened["stamp"], opened["updates"] = OPEN, stamp, 0
    opened["number"], opened["opened_at"], opened["came_at"] = rules["opened"], now, now
    for bpm in range(entries.shape[1]):
        entries[chosen, bpm]["have"] = entries[chosen, bpm]["invalid"] = 0
    return chosen


@kernel()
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
) -> bool:
    """Put each update in the fullest slot near its timestamp. Returns whether an open slot is now complete.

    Not in the nearest, or a BPM that posts twice within the tolerance would split the ring between two slots.
    """
    rules, width = all_rules[0], values.shape[2]
    last, searched = 0, -1  # `last` is the fullest slot within `searched` of the update before
    for update in updates[:count]:
        bpm, place = divmod(update["input"], width)
        bit, stamp = 1 << place, update["stamp"]
        state, source = inputs[update["input"]], sources[bpm]
        if stamp == 0:
            state["skip"] = 0
            if source["needed"] & bit:
                invalid = update["severity"] == INVALID_SEVERITY
                source["fault"] = (
                    InputFault.UPSTREAM_INVALID.value if invalid else InputFault.STAMP_ZERO.value
                )
            continue
        if not _is_news(update, state, source, bit, stamp == state["stamp"]):
            if update["severity"] == INVALID_SEVERITY:  # An alarm can follow the value that it condemns.
                for slot in range(len(slots)):
                    if entries[slot, bpm]["have"] & bit and stamps[slot, bpm, place] == stamp:
                        entries[slot, bpm]["invalid"] |= bit
            continue
        source["heard_at"] = now
        # Inputs faster than the ring file says must not bring two frames within one tolerance.
        tolerance = min(rules["tolerance"], min(state["gap"], state["gap_before"]) // 5 * 2)
        chosen, best = -1, (-1, 0, 0)
        for step in range(len(slots)):
            slot = (last + step) % len(slots)
            distance = abs(stamp - slots[slot]["stamp"])
            if distance > tolerance or slots[slot]["state"] == FREE:
                continue
            if slots[slot]["state"] != OPEN and now - slots[slot]["came_at"] > rules["memory"]:
                continue
            rank = (slots[slot]["updates"], slots[slot]["reach"], -distance)
            if rank > best and (not entries[slot, bpm]["have"] & bit or stamps[slot, bpm, place] == stamp):
                chosen, best = slot, rank
                if step == 0 and 4 * distance <= tolerance <= searched:
                    break
        else:
            searched = tolerance if chosen >= 0 else -1
        last = chosen if chosen >= 0 else _open_slot(slots, entries, rules, stamp, now)
        frame, entry = slots[last], entries[last, bpm]
        if chosen < 0:
            frame["reach"] = tolerance
        frame["updates"] += 1
        if frame["state"] == OPEN:
            # Means over its updates, so that the BPM that happened to open a frame does not define it.
            frame["stamp"] += (stamp - frame["stamp"]) // frame["updates"]
            frame["came_at"] += (now - frame["came_at"]) / frame["updates"]
        entry["have"] |= bit
        entry["invalid"] |= bit if update["severity"] == INVALID_SEVERITY else 0
        values[last, bpm, place], stamps[last, bpm, place] = update["value"], stamp
        if frame["state"] == PUBLISHED and _has_all(entry, source):
            source["fault"] = InputFault.LATE.value
            if now - frame["came_at"] <= rules["deadline"]:  # It would have been in time, had we waited.
                source["misses"] = 0
    for slot in range(len(slots)):  # noqa: SIM110
        if slots[slot]["state"] == OPEN and is_complete(entries[slot], sources):
            return True
    return False


@kernel(inline="always")
def _is_left_over(state: np.void, rules: np.void, now: float) -> bool:
    """What has waited most of a period, the ring file's or its own, belongs to the reading before."""
    period = min(rules["memory"], max(state["wait"], state["wait_before"]))
    return bool(now - state["at"] > max(0.75 * period, _LEAST_STRAGGLE))


@kernel(inline="always")
def _lag(state: np.void) -> float:
    """Seconds for which an update was held up, by its own input's clock; 0 if that clock tells nothing."""
    gap, wait = state["gap"] * 1e-9, state["wait"]
    if gap == 0 or state["gap_before"] == _NEVER:
        return 0.0
    if 2 * wait < gap:  # A backlog drains faster than real time.
        return float(max(state["lag"] + wait - gap, 0.0))
    clock_runs = 4e-9 * state["gap_before"] >= state["wait_before"]
    return float(wait - gap) if clock_runs else 0.0


@kernel()
def place_latest(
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
    """Gather each BPM's inputs in slot 1, and move a full set to the frame in slot 0.

    Stops when the frame is complete, and returns the index of the first update not yet placed.
    """
    rules, width = all_rules[0], values.shape[2]
    for index in range(start, count):
        update = updates[index]
        bpm, place = divmod(update["input"], width)
        bit, state, source, gathering = 1 << place, inputs[update["input"]], sources[bpm], entries[1, bpm]
        repeated = (
            update["stamp"] != 0 and update["stamp"] == state["stamp"] and update["value"] == state["value"]
        )
        if not _is_news(update, state, source, bit, repeated):
            if update["severity"] == INVALID_SEVERITY:
                gathering["invalid"] |= bit
                entries[0, bpm]["invalid"] |= bit
            continue
        state["wait_before"], state["wait"] = state["wait"], now - state["at"]
        state["lag"] = _lag(state)
        source["heard_at"] = state["at"] = now
        for other in range(width):
            if gathering["have"] & 1 << other and _is_left_over(inputs[bpm * width + other], rules, now):
                gathering["have"] &= ~(1 << other)
                source["fault"] = InputFault.INCOMPLETE.value
        gathering["have"] |= bit
        gathering["invalid"] &= ~bit
        gathering["invalid"] |= bit if update["severity"] == INVALID_SEVERITY else 0
        values[1, bpm, place], stamps[1, bpm, place] = update["value"], update["stamp"]
        if not _has_all(gathering, source):
            continue
        if slots[0]["state"] != OPEN:
            slots[0]["state"], slots[0]["opened_at"], slots[0]["came_at"] = OPEN, now, now
        entries[0, bpm]["have"], entries[0, bpm]["invalid"] = gathering["have"], gathering["invalid"]
        entries[0, bpm]["old"] = state["lag"] > rules["stale_after"]
        for other in range(width):
            values[0, bpm, other], stamps[0, bpm, other] = values[1, bpm, other], stamps[1, bpm, other]
        gathering["have"] = 0
        if is_complete(entries[0], sources):
            return index + 1
    return count


@kernel()
def absent_status(sources: Records, status: Ints) -> None:
    """The status that each BPM has when it brings no data."""
    for bpm in range(len(sources)):
        if sources[bpm]["needed"] == 0:
            status[bpm] = Status.DISABLED.value
        elif not _is_live(sources[bpm]):
            status[bpm] = Status.DISCONNECTED.value
        elif sources[bpm]["fault"] == InputFault.UPSTREAM_INVALID.value:
            status[bpm] = Status.BAD_SIGNAL.value
        else:
            status[bpm] = Status.STALE.value


@kernel()
def take_frame(
    entries: Records, values: Floats, stamps: Ints, sources: Records, raw: Floats, status: Ints
) -> int:
    """Copy one slot out, count who missed it, and return the median timestamp of those who did not."""
    absent_status(sources, status)
    member_stamps = np.empty(len(sources), np.int64)
    members = 0
    for bpm in range(len(sources)):
        source, entry = sources[bpm], entries[bpm]
        present = _is_live(source) and _has_all(entry, source)
        latest = 0
        for place in range(raw.shape[1]):
            used = present and not entry["old"] and source["needed"] & ~entry["invalid"] & 1 << place
            raw[bpm, place] = values[bpm, place] if used else np.nan
            latest = max(latest, stamps[bpm, place] if source["needed"] & 1 << place else 0)
        if not present:
            source["misses"] += 1
            if source["fault"] == InputFault.NONE.value:
                source["fault"] = InputFault.INCOMPLETE.value if entry["have"] else InputFault.NO_DATA.value
            continue
        invalid = entry["invalid"] & source["needed"]
        status[bpm] = Status.BAD_SIGNAL.value if invalid else Status.OK.value
        source["fault"] = InputFault.UPSTREAM_INVALID.value if invalid else InputFault.NONE.value
        if entry["old"]:
            status[bpm], source["fault"] = Status.STALE.value, InputFault.LATE.value
        source["misses"] = 0
        if latest:
            member_stamps[members] = latest
            members += 1
    middle = (members - 1) // 2
    return int(np.partition(member_stamps[:members], middle)[middle]) if members else 0
