"""The time limits of one kind of input, which follow from its rate unless the ring file sets them."""

import math
from dataclasses import dataclass, replace

from nlbpm.config.bpm import Bpm
from nlbpm.config.keys.inputs import Inputs
from nlbpm.config.keys.ring import RingFile
from nlbpm.files.yaml_file import YamlDocument

_LEAST_DEADLINE = 0.05  # less than this is lost in the scheduling of an ordinary host
_LONGEST_DEADLINE = 2.0
_LEAST_STALE_TIME = 0.4
_WIDEST_TOLERANCE = 0.4  # of a period
_WAVEFORM_PATIENCE = 0.15  # megabytes of waveforms straggle more than a frame of scalars does
_SHOT_TOLERANCE, _SHOT_TOLERANCE_BY_ARRIVAL = 0.1, 0.25  # less than a hand needs to fire twice


@dataclass(frozen=True)
class Timing:
    """All in seconds."""

    by_timestamp: bool
    period: float
    tolerance: float
    deadline: float
    stale_after: float
    single_shots: bool = False  # each trigger is an event of its own, and no rhythm ties it to the one before
    triggered: bool = False  # and the last one is held; `period` then only sets the pace of displays

    @classmethod
    def for_rate(
        cls,
        rate: float,
        by_timestamp: bool = True,
        tolerance: float | None = None,
        deadline: float | None = None,
        stale_after: float | None = None,
    ) -> "Timing":
        period = 1 / rate
        # Electronics with no common clock are spread over a whole period.
        usual = (
            min(period / 2, _LONGEST_DEADLINE)
            if by_timestamp
            else min(1.25 * period, period + _LONGEST_DEADLINE)
        )
        deadline = deadline or max(usual, _LEAST_DEADLINE)
        stale_after = stale_after or max(2.5 * period, _LEAST_STALE_TIME, period + 1.2 * deadline)
        return cls(by_timestamp, period, tolerance or min(period / 4, 1.0), deadline, stale_after)


def read_timings(
    document: YamlDocument, file: RingFile, bpms: tuple[Bpm, ...]
) -> tuple[Timing | None, Timing | None, Timing | None]:
    """Those of the signals, the turns and the lock-ins, or None where the ring has none."""
    inputs = file.inputs
    signals = turns = lockin = None
    if any(bpm.signals for bpm in bpms):
        signals = _stream(document, inputs, inputs.rate)
    if any(bpm.turns for bpm in bpms):
        turns = _turns(document, file, signals is not None)
    if any(plane for bpm in bpms for plane in bpm.lockin):
        lockin = Timing.for_rate(inputs.lockin_rate or inputs.rate, inputs.sync == "timestamp")
    return signals, turns, lockin


def _stream(document: YamlDocument, inputs: Inputs, rate: float) -> Timing:
    """The timing of the inputs that give the orbit."""
    timing = Timing.for_rate(
        rate, inputs.sync == "timestamp", inputs.tolerance, inputs.deadline, inputs.stale_after
    )
    _check_tolerance(document, "tolerance", timing)
    _check_stale_after(document, timing)
    return timing


def _check_tolerance(document: YamlDocument, key: str, timing: Timing) -> None:
    widest = _WIDEST_TOLERANCE * timing.period
    if timing.tolerance > widest:
        message = f"above {widest:g} s, {_WIDEST_TOLERANCE:g} of a period, two frames could be taken for one"
        raise document.error(("inputs", key), message)


def _check_stale_after(document: YamlDocument, timing: Timing) -> None:
    if timing.stale_after <= timing.period + timing.deadline:
        message = f"must exceed a period and the deadline together, {timing.period + timing.deadline:g} s"
        raise document.error(("inputs", "stale_after"), message)


def _turns(document: YamlDocument, file: RingFile, has_signals: bool) -> Timing:
    inputs = file.inputs
    if inputs.turns_rate == "triggered":
        return _triggered(inputs, has_signals)
    if has_signals:
        timing = Timing.for_rate(inputs.turns_rate or min(inputs.rate, 1.0), inputs.sync == "timestamp")
        timing = replace(timing, tolerance=min(timing.tolerance, inputs.tolerance or math.inf))
    else:
        timing = _stream(document, inputs, inputs.turns_rate or inputs.rate)
    source = file.optics and (file.optics.source or ("lockin" if inputs.lockin else "turns"))
    if timing.period > 1 and (timing.by_timestamp or source == "turns"):
        tolerance = min(_shot_tolerance(inputs), _WIDEST_TOLERANCE * timing.period)
        timing = replace(timing, tolerance=tolerance, single_shots=True)

    if source == "turns" and not timing.by_timestamp:
        # Records of one trigger come together, so a missing one must not be awaited until the next trigger.
        timing = replace(timing, deadline=min(timing.deadline, timing.period / 2))
    elif has_signals or not (inputs.deadline or inputs.stale_after):
        timing = replace(timing, deadline=max(timing.deadline, min(_WAVEFORM_PATIENCE, 2 * timing.period)))

    if inputs.turns_tolerance:
        timing = replace(timing, tolerance=inputs.turns_tolerance)
        _check_tolerance(document, "turns_tolerance", timing)
    if inputs.turns_tolerance or inputs.turns_deadline:
        deadline = inputs.turns_deadline or max(timing.deadline, 1.2 * timing.tolerance)
        timing = replace(timing, deadline=deadline)
        if has_signals or not inputs.stale_after:
            timing = replace(timing, stale_after=max(timing.stale_after, timing.period + 1.2 * deadline))
        _check_stale_after(document, timing)
    return timing


def _shot_tolerance(inputs: Inputs) -> float:
    if inputs.sync == "latest":
        return inputs.turns_tolerance or _SHOT_TOLERANCE_BY_ARRIVAL
    return inputs.turns_tolerance or inputs.tolerance or _SHOT_TOLERANCE


def _triggered(inputs: Inputs, has_signals: bool) -> Timing:
    tolerance = _shot_tolerance(inputs)
    # Beside signals, `deadline` and `stale_after` are theirs.
    deadline, stale_after = (None, None) if has_signals else (inputs.deadline, inputs.stale_after)
    return Timing(
        by_timestamp=inputs.sync == "timestamp",
        period=1.0,
        tolerance=tolerance,
        deadline=inputs.turns_deadline or deadline or max(_LONGEST_DEADLINE, 2 * tolerance),
        stale_after=stale_after or math.inf,
        single_shots=True,
        triggered=True,
    )
