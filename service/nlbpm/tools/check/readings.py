"""From what was heard to raw signals: (n, 4), in the paper's order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Floats
from nlbpm.ca.protocol import Severity
from nlbpm.config.ring import Bpm
from nlbpm.pipeline.timeline import NS
from nlbpm.tools.check.groups import InputGroup
from nlbpm.tools.check.listening import Heard
from nlbpm.tools.check.timing import has_clock, nearest

_MOST_READINGS = 1000
Waveforms = list[NDArray[Any]]


def _times(inputs: Sequence[Heard], by_timestamp: bool = True) -> list[Floats]:
    """When each update was taken or, without usable timestamps, when it came."""
    stamped = all(has_clock(each) and (np.diff(each.updates["stamp"]) >= 0).all() for each in inputs)
    if by_timestamp and stamped:
        return [each.updates["stamp"] / NS for each in inputs]
    return [each.updates["at"] for each in inputs]


def scalar_readings(bpm: Bpm, inputs: Sequence[Heard], window: float) -> Floats:
    """The valid readings in which all buttons were taken within `window` seconds."""
    if len(inputs) == 1:
        (array,) = inputs
        updates = array.updates[-len(array.arrays) :]
        valid = (updates["value"] == 4) & (updates["severity"] != Severity.INVALID)
        in_site_order = np.array([array.arrays[at] for at in valid.nonzero()[0]], float).reshape(-1, 4)
        return in_site_order[:, list(bpm.order.site_index)]
    times = _times(inputs, by_timestamp=any(len(each.news) for each in inputs))
    rows = [nearest(own, times[0][-_MOST_READINGS:]) for own in times]
    together = np.ptp([own[row] for own, row in zip(times, rows, strict=True)], axis=0) < window
    updates = np.stack([each.updates[row] for each, row in zip(inputs, rows, strict=True)], axis=1)
    return np.asarray(updates["value"][together & (updates["severity"] != Severity.INVALID).all(axis=1)])


def one_shot(
    group: InputGroup, bpms: Sequence[Bpm], heard: Mapping[str, Heard], window: float
) -> dict[Bpm, Waveforms]:
    """The records of the one trigger that most of these BPMs have, of the last few that were kept."""
    inputs = [heard[name] for bpm in bpms for name in group.members[bpm]]
    times = _times(inputs, group.timing.by_timestamp)
    kept = {each.name: own[-len(each.arrays) :] for each, own in zip(inputs, times, strict=True)}

    def records_at(moment: float) -> dict[Bpm, Waveforms]:
        records = {}
        for bpm in bpms:
            found = [_waveform_at(heard[name], kept[name] - moment, window) for name in group.members[bpm]]
            waveforms = [each for each in found if each is not None]
            if len(waveforms) == len(found) and len(set(map(len, waveforms))) == 1:
                records[bpm] = waveforms
        return records

    moments = [
        float(np.quantile([own[-min(back, len(own))] for own in kept.values()], 0.5, method="lower"))
        for back in range(1, 1 + max(map(len, kept.values()), default=0))
    ]
    return max(map(records_at, moments), key=len, default={})


def _waveform_at(heard: Heard, distances: Floats, window: float) -> NDArray[Any] | None:
    back = 1 + int(np.abs(distances[::-1]).argmin())
    is_valid = heard.updates["severity"][-back] != Severity.INVALID and len(heard.arrays[-back])
    return heard.arrays[-back] if is_valid and abs(distances[-back]) <= window else None


def turn_signals(waveforms: Waveforms) -> Floats:
    """Four waveforms, or the magnitudes of four I and four Q."""
    with np.errstate(invalid="ignore"):  # A signalling NaN is a bad turn like any other.
        columns = np.stack(waveforms, axis=1).astype(np.float64)
        return columns if len(waveforms) == 4 else np.hypot(columns[:, :4], columns[:, 4:])
