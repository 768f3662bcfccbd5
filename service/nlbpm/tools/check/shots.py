"""Waveforms that are fired one shot at a time, and the keys that suit the kick that was seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlbpm.ca.protocol import host_stamp
from nlbpm.files.terminal import counted, duration, some
from nlbpm.pipeline.timeline import NS
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.groups import InputGroup
from nlbpm.tools.check.listening import Heard
from nlbpm.tools.check.timing import has_clock, regular_period, rounded_up

_MARGIN = 1.25  # that the limits in force must have over what was seen
_ADVISED_MARGIN = 2.0
_LEAST_TOLERANCE, _LEAST_DEADLINE = 0.1, 1.0
_LONGEST_READOUT = (
    10.0  # seconds; timestamps further apart than their arrivals and this come from wrong clocks
)
_FIRE_ONE = "fire a shot during a check with more --seconds, to have their timing judged"


@dataclass(frozen=True)
class Kick:
    """The last trigger that was seen. Times are in seconds."""

    count: int  # of triggers, at a typical input
    gap: float | None  # since the one before
    stamp_spread: float | None  # None if the timestamps are unusable
    arrival_spread: float
    missed: list[str]  # the inputs that it did not reach


def runs_free(group: InputGroup, inputs: Sequence[Heard]) -> bool:
    """Whether most of the waveforms keep a rhythm, and the ring file expects one."""

    def keeps_rhythm(heard: Heard) -> bool:
        period = regular_period(heard, has_clock(heard))
        # Any two updates are regular.
        return period is not None and (len(heard.news) > 2 or abs(period / group.timing.period - 1) < 0.2)

    return not group.timing.triggered and 2 * sum(map(keeps_rhythm, inputs)) > len(inputs)


def find_kick(inputs: Sequence[Heard]) -> Kick | None:
    if not (fired := [each for each in inputs if len(each.news)]):
        return None
    count = int(np.quantile([len(each.news) for each in fired], 0.5, method="higher"))
    gap = None
    if count > 1:
        gap = float(np.median([np.diff(each.news["at"][-2:]) for each in fired if len(each.news) > 1]))
    # An early one of the last arrivals, so that a shot that was still coming in is passed over.
    moment = np.quantile([each.news["at"][-1] for each in fired], 0.1, method="higher")
    members = {}
    for each in fired:
        update = each.news[np.abs(each.news["at"] - moment).argmin()]
        if gap is None or len(each.news) >= count or abs(update["at"] - moment) < gap / 2:
            members[each.name] = update
    updates = np.array(list(members.values()))
    stamped = updates["stamp"].all() and all(map(has_clock, fired))
    return Kick(
        count,
        gap,
        float(np.ptp(updates["stamp"]) / NS) if stamped else None,
        float(np.ptp(updates["at"])),
        [each.name for each in inputs if each.name not in members],
    )


def shot_window(group: InputGroup, kick: Kick | None) -> float:
    """Seconds within which records are taken to be of one trigger."""
    seen = _spread(group, kick) if kick else 0.0
    return max(group.timing.tolerance, _MARGIN * seen)


def _spread(group: InputGroup, kick: Kick) -> float:
    if group.timing.by_timestamp and kick.stamp_spread is not None:
        return kick.stamp_spread
    return kick.arrival_spread


def judge_shots(
    group: InputGroup, inputs: Sequence[Heard], kick: Kick | None
) -> tuple[list[str], list[Finding]]:
    if not inputs:
        return [], []
    if kick is None:
        return _judge_held(group, inputs)
    stamps = "are unusable" if kick.stamp_spread is None else f"spread over {duration(kick.stamp_spread)}"
    lines = [
        f"{counted(kick.count, 'shot')} seen; its records came over {duration(kick.arrival_spread)}, "
        f"and their timestamps {stamps}"
    ]
    findings = []
    if kick.missed:
        text = (
            f"the shot did not reach {some(group.bpms_of(kick.missed))}; are they armed, and on that trigger?"
        )
        findings.append(Finding("problem", text))
    if obstacle := _obstacle(group, kick):
        return lines, [
            *findings,
            Finding("problem", f"{obstacle}; correct their clocks, or set sync: latest"),
        ]
    tolerance = rounded_up(max(_ADVISED_MARGIN * _spread(group, kick), _LEAST_TOLERANCE))
    deadline = rounded_up(max(_ADVISED_MARGIN * kick.arrival_spread, tolerance, _LEAST_DEADLINE))
    keys = f"turns_tolerance: {tolerance:g} and turns_deadline: {deadline:g}"
    lines.append(f"what suits them is turns_rate: triggered with {keys}")
    return lines, findings + _advice(group, kick, keys, tolerance)


def _obstacle(group: InputGroup, kick: Kick) -> str | None:
    if not group.timing.by_timestamp:
        return None
    if kick.stamp_spread is None:
        return "the shot's timestamps are zero, repeat or go back"
    if kick.stamp_spread > kick.arrival_spread + _LONGEST_READOUT:
        return (
            f"the shot's records came within {duration(kick.arrival_spread)}, "
            f"but their timestamps spread over {duration(kick.stamp_spread)}"
        )
    return None


def _advice(group: InputGroup, kick: Kick, keys: str, tolerance: float) -> list[Finding]:
    timing, spread, findings = group.timing, _spread(group, kick), []
    faults = []
    if _MARGIN * spread > timing.tolerance:
        faults.append(f"spread over {duration(spread)} against a tolerance of {duration(timing.tolerance)}")
    if _MARGIN * kick.arrival_spread > timing.deadline:
        faults.append(
            f"came over {duration(kick.arrival_spread)} against a deadline of {duration(timing.deadline)}"
        )
    if faults:
        text = (
            f"the records {' and '.join(faults)}, so the shot would be split. If that was one kick, set {keys}. "
            f"Kicks must then be over {duration(2 * tolerance)} apart, or a BPM that misses one could join the next"
        )
        findings.append(Finding("problem", text))
    elif kick.gap is not None and kick.gap < 2 * timing.tolerance and tolerance < timing.tolerance:
        text = (
            f"two shots came {duration(kick.gap)} apart, which the tolerance could take for one; set {keys}"
        )
        findings.append(Finding("warning", text))
    elif timing.tolerance > 5 * tolerance and timing.triggered:
        text = f"a tolerance of {duration(timing.tolerance)} could take two kicks for one; {keys} would do"
        findings.append(Finding("note", text))
    if not timing.triggered:
        text = (
            f"no rhythm was seen, and a shot is withdrawn after {duration(timing.stale_after)}. If they are fired "
            "by hand, set turns_rate: triggered, which holds each until the next"
        )
        findings.append(Finding("note", text))
    return findings


def _judge_held(group: InputGroup, inputs: Sequence[Heard]) -> tuple[list[str], list[Finding]]:
    """No shot came, so there is only what the servers held already."""
    lines: list[str] = []
    timing, findings = group.timing, []
    rate = "" if timing.triggered else "; if they are fired by hand, set turns_rate: triggered"
    if waiting := [each.name for each in inputs if each.never_processed]:
        text = f"the waveforms of {some(group.bpms_of(waiting))} have never been triggered; {_FIRE_ONE}{rate}"
        findings.append(Finding("note", text))
    if not (held := [each for each in inputs if not each.never_processed]):
        return lines, findings
    watched = min(each.span for each in held)
    stamps = np.array([each.updates["stamp"][-1] for each in held])
    if stamps.all():
        age, spread = (host_stamp() - stamps.max()) / NS, np.ptp(stamps) / NS
        lines.append(
            f"the shot that they hold is {duration(age)} old; its timestamps spread over {duration(spread)}"
        )
        if timing.by_timestamp and spread > timing.tolerance:
            text = f"the records that they hold are further apart than the tolerance of {duration(timing.tolerance)}"
            findings.append(
                Finding("note", f"{text}: they are of several kicks, or turns_tolerance is too small")
            )
    text = f"they posted nothing in {duration(watched)}"
    if group.gives_orbit and not timing.triggered and watched > 2 * timing.period:
        findings.append(Finding("problem", f"{text}, so the orbit would be STALE{rate}"))
    elif not waiting:
        findings.append(Finding("note", f"{text}; {_FIRE_ONE}{rate}"))
    return lines, findings
