"""How fast a group of inputs posts, how well their timestamps agree, and the settings that suit them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.files.terminal import duration, some
from nlbpm.pipeline.timeline import NS
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.groups import InputGroup
from nlbpm.tools.check.listening import Heard

_RATE_SLACK = 1.2
WIDEST_TOLERANCE = 0.4  # of a period, as the ring file allows
_MANY_GAPS = 8
_MARGIN = 1.25  # of a tolerance over the spread that was seen
_LONGEST_LATENESS = 1.0  # seconds; an update that is older than the others by more has a wrong clock
_ONE_CLOCK = 1e-6  # seconds within which timestamps come from a timing system


@dataclass(frozen=True)
class Cadence:
    """Of the inputs that posted at least twice."""

    period: float
    spread: float | None  # seconds between one frame's first and last timestamp; None if they are unusable
    offsets: dict[str, float]  # of each input's timestamps from their frames', at worst
    lags: dict[str, float]  # by how much each input's updates are older on arrival than is usual
    unstamped: list[str]  # inputs whose timestamps are zero, or do not rise with each new value


def has_clock(heard: Heard) -> bool:
    updates = heard.news
    steps, changed = np.diff(updates["stamp"]), np.diff(updates["severity"]) == 0
    # An alarm may be posted with the timestamp of the value before it.
    return bool(updates["stamp"].all() and (steps >= 0).all() and steps[changed].all())


def nearest(times: Floats | Ints, wanted: Floats | Ints) -> Ints:
    """For each of `wanted`, the index of the nearest of the rising `times`."""
    after = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(np.abs(times[before] - wanted) <= np.abs(times[after] - wanted), before, after)


def rounded_up(seconds: float) -> float:
    """To two digits."""
    step = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return float(f"{math.ceil(seconds / step - 1e-9) * step:.2g}")


def regular_period(heard: Heard, by_timestamp: bool) -> float | None:
    """None unless most of its gaps are alike."""
    gaps = np.diff(heard.news["stamp"]) / NS if by_timestamp else np.diff(heard.news["at"])
    if not len(gaps) or (usual := float(np.median(gaps))) <= 0:
        return None
    if by_timestamp or len(gaps) < _MANY_GAPS:
        return usual if np.mean(np.abs(gaps / usual - 1) < 0.25) > 0.7 else None
    return float(gaps.mean())  # A busy host bunches arrivals.


def measure_cadence(inputs: Sequence[Heard]) -> Cadence | None:
    """None if no input posted twice."""
    if not (posting := [heard for heard in inputs if len(heard.news) > 1]):
        return None
    stamped = [heard for heard in posting if has_clock(heard) and np.ptp(heard.news["stamp"])]
    unstamped = [heard.name for heard in posting if not has_clock(heard)]
    if not stamped:
        period = np.median([np.diff(heard.news["at"]).mean() for heard in posting])
        return Cadence(max(float(period), 1e-6), None, {}, {}, unstamped)
    period = _period([np.diff(np.unique(heard.news["stamp"])) / NS for heard in stamped])
    # The least age, since a busy network or host only ever adds to it.
    ages = np.array([(heard.news["at"] - heard.news["stamp"] / NS).min() for heard in stamped])
    lags = ages - np.quantile(ages, 0.5, method="lower")
    central = [heard for heard, lag in zip(stamped, lags, strict=True) if abs(lag) <= np.median(np.abs(lags))]
    spread, offsets = _spread(stamped, max(central, key=lambda heard: len(heard.news)), period)
    names = [heard.name for heard in stamped]
    return Cadence(period, spread, offsets, dict(zip(names, lags.tolist(), strict=True)), unstamped)


def _period(gaps: Sequence[Floats]) -> float:
    """A deadband stretches some gaps to several periods, so the short ones are believed."""
    rough = np.median([np.quantile(own, 0.25) for own in gaps])
    pooled = np.concatenate(gaps)
    usual = pooled[(pooled > 0.6 * rough) & (pooled < 1.8 * rough)]
    return float(usual.mean() if len(usual) else rough)


def _spread(inputs: Sequence[Heard], reference: Heard, period: float) -> tuple[float, dict[str, float]]:
    frames = reference.news["stamp"]
    table = np.full((len(inputs), len(frames)), np.nan)
    for row, heard in zip(table, inputs, strict=True):
        stamps = heard.news["stamp"]
        apart = (stamps[nearest(stamps, frames)] - frames) / NS
        row[:] = np.where(np.abs(apart) <= 0.5001 * period, apart, np.nan)
    offsets = np.fmax.reduce(np.abs(table - np.nanmedian(table, axis=0)), axis=1)
    spread = np.quantile(np.nanmax(table, axis=0) - np.nanmin(table, axis=0), 0.95, method="higher")
    return float(spread), {heard.name: offset for heard, offset in zip(inputs, offsets.tolist(), strict=True)}


def judge_cadence(group: InputGroup, cadence: Cadence) -> tuple[str, list[Finding]]:
    """The `sync` setting that suits the inputs, and what to change."""
    timing, findings = group.timing, []
    if not 1 / _RATE_SLACK <= cadence.period / timing.period <= _RATE_SLACK:
        rate = f"{1 / cadence.period:.3g}"
        text = f"the inputs post at {rate} Hz, not {1 / timing.period:g}; set {group.rate_key}: {rate}"
        findings.append(Finding("problem" if group.gives_orbit else "note", text))

    if timing.by_timestamp and (late := _lateness(group, cadence)):
        return "timestamp", [*findings, late]
    if obstacle := _obstacle(group, cadence):
        if timing.by_timestamp:
            findings.append(Finding("problem", f"{obstacle}; correct their timing, or set sync: latest"))
        return "latest", findings
    spread = cadence.spread or 0.0
    if not timing.by_timestamp:
        text = "their timestamps agree, so sync: timestamp would do, and it never mixes two frames"
        findings.append(Finding("note", text))
    elif spread > timing.tolerance:
        widest = WIDEST_TOLERANCE * min(cadence.period, timing.period if not findings else math.inf)
        key = group.key("tolerance")
        remedy = f"{key}: {min(1.5 * spread, 0.99 * widest):.3g}" if key else "sync: latest"
        text = f"timestamps spread over {duration(spread)}, more than the tolerance of {duration(timing.tolerance)}"
        findings.append(Finding("problem", f"{text}; set {remedy}"))
    elif spread > _ONE_CLOCK:
        text = (
            "timestamps are close but not equal; if the electronics share no trigger, they will drift apart"
        )
        findings.append(Finding("note", text))
    return "timestamp", findings


def _lateness(group: InputGroup, cadence: Cadence) -> Finding | None:
    """Inputs whose timestamps are the ring's, but whose updates come after the deadline."""
    timing, key = group.timing, group.key("deadline")
    late = [name for name, lag in cadence.lags.items() if lag > timing.deadline]
    if (
        not late
        or not key
        or cadence.unstamped
        or cadence.spread is None
        or cadence.spread > timing.tolerance
    ):
        return None
    worst = max(cadence.lags.values())
    if worst > _LONGEST_LATENESS or min(cadence.lags.values()) < -timing.deadline:
        return None
    return Finding(
        "problem",
        f"a slow minority posts up to {duration(worst)} after the others, past the deadline of "
        f"{duration(timing.deadline)}, and would be STALE: {', '.join(group.bpms_of(late))}. Look at their IOCs, "
        f"clocks and network, or set {key}: {rounded_up(1.5 * worst):g}, which delays every frame by their lag",
    )


def _obstacle(group: InputGroup, cadence: Cadence) -> str | None:
    """Why no tolerance would gather these inputs by timestamp."""

    def bpms(names: list[str]) -> str:
        return some(group.bpms_of(names))

    if cadence.unstamped or cadence.spread is None:
        return f"the timestamps of {bpms(cadence.unstamped or group.names)} are zero, repeat or go back"
    allowed = max(group.timing.deadline, cadence.period / 2)
    if off := [name for name, lag in cadence.lags.items() if abs(lag) > allowed]:
        worst = max((cadence.lags[name] for name in off), key=abs)
        side, arrival = ("behind", "later") if worst > 0 else ("ahead of", "sooner")
        return (
            f"the clocks of {bpms(off)} are up to {duration(abs(worst))} {side} the others', "
            f"or their updates come that much {arrival}"
        )
    if _MARGIN * cadence.spread > WIDEST_TOLERANCE * cadence.period:
        furthest = [name for name, offset in cadence.offsets.items() if offset > cadence.spread / 3]
        return (
            f"one frame's timestamps spread over {duration(cadence.spread)} of a period of "
            f"{duration(cadence.period)}, most at {bpms(furthest or group.names)}"
        )
    return None


def sparse_inputs(inputs: Sequence[Heard], period: float) -> dict[Heard, float]:
    """Those that posted, but clearly less often than once a period, and in what share of the frames."""
    # A pause of the network or of this host, as the watch ends, takes as much from the busiest.
    busiest = max((len(heard.news) for heard in inputs), default=0)
    sparse = {}
    for heard in inputs:
        if count := len(heard.news):
            between = np.ptp(heard.news["stamp"]) / NS if has_clock(heard) else 0.0
            frames = min(heard.span / period, max(busiest, between / period + 1))
            if count < 0.9 * frames - 2:
                sparse[heard] = count / frames
    return sparse
