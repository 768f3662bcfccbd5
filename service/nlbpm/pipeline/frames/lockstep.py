"""Find a BPM whose clock has stepped by whole periods, so that its timestamps are those of other frames.

Its readings then fit the wrong frame perfectly. Two things give it away. Its count of readings slips against the
ring's; that alone may be a lost update. And it arrives earlier or later, against the ring, than it used to.
"""

import numpy as np

from nlbpm.arrays import Floats, Records
from nlbpm.compiled.parts import brief_entry, inlined, part
from nlbpm.pipeline.frames.placing import first_needed, has_all, median
from nlbpm.pipeline.sources import is_live
from nlbpm.pipeline.status import InputFault

_FINEST = 0.0005  # seconds; arrival times tell nothing finer
_CALM = 0.005  # seconds of delay in which any frame may come, and still be no part of a backlog
_WATCHED_FOR = 10.0  # seconds after a slip
_WINDOW = 0.1  # seconds over which a watched BPM's arrivals are averaged
_LEARNING_TIME = 2.0
_MOST_EXCESS = 8  # half periods; more would only keep the average high for long after the clock is right
_SOUND, _WATCHED, _SLIPPED, _OUT, _NEW = range(5)  # a BPM as a witness of the ring's timing, best first

# One for each BPM.
STEP = np.dtype(
    [
        ("known", "i8"),  # frames that its usual latency has been learnt from
        ("anchor", "i8"),  # its count of readings, less the ring's count of frames
        ("usual_latency", "f8"),  # against the ring's
        ("mean_excess", "f8"),
        ("watched_until", "f8"),
        # Of the frame that is being judged.
        ("present", "i8"),
        ("slipped", "i8"),
        ("latency", "f8"),
        ("delay", "f8"),
    ]
)
RING_STEP = np.dtype([("frames", "i8"), ("judged_at", "f8")])


@part
def _observe(
    steps: Records, entries: Records, inputs: Records, sources: Records, stamp: int, now: float
) -> None:
    """Each BPM's arrival less its timestamp: in this frame, or of its last update if it is not in it."""
    width = len(inputs) // len(sources)
    for bpm in range(len(sources)):
        step, source, entry = steps[bpm], sources[bpm], entries[bpm]
        step["present"] = is_live(source) and has_all(entry, source)
        if step["present"]:
            step["latency"] = entry["came_at"] - now - (entry["stamp"] - stamp) * 1e-9
            step["delay"] = entry["delay"]
        else:
            state = inputs[bpm * width + (first_needed(source) == 2)]
            step["latency"] = state["came_at"] - now - (state["stamp"] - stamp) * 1e-9
            step["delay"] = state["delay"]


@part
def _find_slips(steps: Records, entries: Records, sources: Records, ring: np.void, scratch: Floats) -> None:
    """The ring moves on by one frame if a third of its BPMs did, and otherwise as its median BPM did."""
    voters = by_one = 0
    for bpm in range(len(steps)):
        if steps[bpm]["present"] and steps[bpm]["known"] and not sources[bpm]["out_of_step"]:
            scratch[voters] = entries[bpm]["serial"] - steps[bpm]["anchor"] - ring["frames"]
            by_one += scratch[voters] == 1
            voters += 1
    ring["frames"] += 1 if 3 * by_one >= voters else int(median(scratch, voters))
    for bpm in range(len(steps)):
        step = steps[bpm]
        if step["present"]:
            anchor = entries[bpm]["serial"] - ring["frames"]
            step["slipped"], step["anchor"] = anchor != step["anchor"], anchor


@inlined
def _doubt(step: np.void, source: np.void, now: float) -> int:
    if not step["known"]:
        return _NEW
    if source["out_of_step"]:
        return _OUT
    if step["slipped"]:
        return _SLIPPED
    return _WATCHED if now < step["watched_until"] else _SOUND


@part
def _typical(steps: Records, sources: Records, scratch: Floats, now: float) -> tuple[float, float]:
    """The latency and the delay of this frame, by the best witnesses that it has. NaN if it has none."""
    for most_doubt in range(_NEW + 1):
        count, delay = 0, 0.0
        for bpm in range(len(steps)):
            step = steps[bpm]
            if step["present"] and _doubt(step, sources[bpm], now) <= most_doubt:
                scratch[count] = step["latency"] - step["usual_latency"]
                delay += step["delay"]
                count += 1
        if count:
            if most_doubt == _OUT:
                _change_sides(steps, sources)
            return median(scratch, count), delay / count
    return np.nan, np.nan


@inlined
def _change_sides(steps: Records, sources: Records) -> None:
    """Only BPMs that were out of step are left to make frames, so the others must prove themselves on their return."""
    for bpm in range(len(steps)):
        if steps[bpm]["present"]:
            sources[bpm]["out_of_step"], steps[bpm]["mean_excess"], steps[bpm]["slipped"] = 0, 0.0, 1
        elif steps[bpm]["known"]:
            sources[bpm]["out_of_step"] = InputFault.LATE.value


@inlined
def _put_out(step: np.void, source: np.void, excess: float, near: float) -> None:
    step["mean_excess"] = excess
    source["out_of_step"] = InputFault.LATE.value
    if abs(excess) > near:
        source["out_of_step"] = InputFault.STAMP_AHEAD.value if excess < 0 else InputFault.STAMP_BEHIND.value


@inlined
def _learn(step: np.void, excess: float, elapsed: float) -> None:
    step["known"] += 1
    step["usual_latency"] += excess * max(1 / step["known"], min(elapsed / _LEARNING_TIME, 0.25))


@brief_entry
def judge_steps(
    steps: Records,
    rings: Records,
    entries: Records,
    inputs: Records,
    sources: Records,
    scratch: Floats,
    period: float,
    stamp: int,
    now: float,
) -> None:
    """Set or clear each BPM's `out_of_step`, before the frame of these entries and this timestamp goes out."""
    ring = rings[0]
    _observe(steps, entries, inputs, sources, stamp, now)
    _find_slips(steps, entries, sources, ring, scratch)
    ring_latency, ring_delay = _typical(steps, sources, scratch, now)
    if np.isnan(ring_latency):
        return
    elapsed, ring["judged_at"] = min(now - ring["judged_at"], period), now
    near, far, calm = max(period / 4, _FINEST), max(period / 2, _FINEST), max(period / 2, _CALM)
    for bpm in range(len(steps)):
        step, source = steps[bpm], sources[bpm]
        stepped_back, source["stepped_back"] = source["stepped_back"], 0
        excess = step["latency"] - step["usual_latency"] - ring_latency
        excess = min(max(excess, -_MOST_EXCESS * far), _MOST_EXCESS * far)
        # In a backlog all frames arrive together, and nothing can be told from that.
        can_tell = ring_delay <= calm and step["delay"] <= calm
        if not is_live(source):
            continue
        if not step["known"]:
            if step["present"] and can_tell:
                step["known"], step["usual_latency"] = 1, step["latency"] - ring_latency
        elif source["out_of_step"]:
            step["mean_excess"] += (excess - step["mean_excess"]) * min(elapsed / _WINDOW, 1.0)
            if can_tell and abs(excess) <= near and abs(step["mean_excess"]) <= far:
                source["out_of_step"], step["watched_until"] = 0, now + _WATCHED_FOR
        elif not step["present"]:
            if (excess > far and stepped_back) or (excess < -far and can_tell):
                _put_out(step, source, excess, near)
        elif step["slipped"] and (abs(excess) > near or not can_tell):
            _put_out(step, source, excess, near)
        elif step["slipped"] or now < step["watched_until"]:
            if step["slipped"]:
                step["watched_until"] = now + _WATCHED_FOR
            step["mean_excess"] += (excess - step["mean_excess"]) * min(elapsed / _WINDOW, 1.0)
            if abs(step["mean_excess"]) > far:
                _put_out(step, source, step["mean_excess"], near)
            elif can_tell and abs(excess) <= far:
                _learn(step, excess, elapsed)
        elif can_tell:
            step["mean_excess"] = 0.0
            # The last few milliseconds of a backlog pass for calm, but at a high rate they are whole periods.
            if abs(excess) <= far or abs(step["delay"] - ring_delay) <= near:
                _learn(step, excess, elapsed)
