"""BPMs that leave the ring's motion on some turns only. `left` is what the fit leaves of them, (BPMs, turns)."""

import numpy as np

from nlbpm.arrays import Bools, Complexes, Floats
from nlbpm.beam.optics.robust import median
from nlbpm.beam.optics.turn_block import Singles
from nlbpm.compiled.parts import summing_entry

_GROUP = 16  # turns
_BURST_OVER_MOTION, _BURST_OVER_USUAL = 0.2, 10.0  # in power
_SUSPECT_OVER_MOTION, _SUSPECT_OVER_RING = 0.01, 1.4  # in power
_SAME_READING = 0.02  # of the amplitude
_STUCK_SHARE, _STUCK_TURNS = 0.015, 8
_STUCK_OVER_OTHERS = 3  # times as many turns as any other reading has
_MISSED = 0.25  # of the amplitude
_MOVING = 0.3  # of the amplitude, rms


def has_lapses(
    left: Singles, readings: Singles, usable: Bools, motion: Complexes, phasors: Complexes
) -> Bools:
    groups = len(motion) // _GROUP
    power = (np.abs(motion[: groups * _GROUP]) ** 2).reshape(groups, _GROUP).sum(axis=1) / 2
    energy, sizes = power.sum(), np.abs(phasors)
    misfit, total = np.empty((len(left), groups), np.float32), np.empty(len(left))
    _group_misfits(left, 1 / np.maximum(power, energy / groups), sizes, misfit, total)
    lapses = _has_bursts(misfit)
    suspects = total > np.maximum(
        _SUSPECT_OVER_MOTION * energy * sizes**2, _SUSPECT_OVER_RING * median(total)
    )
    for bpm in np.flatnonzero(suspects & ~lapses).tolist():
        good = usable[bpm, : len(motion)]
        lapses[bpm] = _sticks(readings[bpm, : len(motion)][good], (phasors[bpm] * motion[good]).real)
    return lapses


@summing_entry
def _group_misfits(left: Singles, scales: Floats, sizes: Floats, misfit: Singles, total: Floats) -> None:
    """Σ left² of each group, scaled and over the BPM's size squared; and the plain sum of all groups."""
    for bpm in range(len(left)):
        whole, per_size = 0.0, 1 / sizes[bpm] ** 2
        for group in range(len(scales)):
            values, square = left[bpm, group * _GROUP :], np.float32(0)
            for turn in range(_GROUP):
                square += values[turn] * values[turn]
            misfit[bpm, group] = square * scales[group] * per_size
            whole += float(square)
        total[bpm] = whole


def _has_bursts(misfit: Singles) -> Bools:
    """Whether a BPM parts from the ring for a few turns. If they are its first, all the others may be out of step."""
    bursts = np.zeros(len(misfit), bool)
    for bpm in np.flatnonzero(misfit.max(axis=1) > _BURST_OVER_MOTION).tolist():
        own = misfit[bpm].astype(np.float64)
        worst = own.argmax()
        usual = max(median(own[own > 0]), median(misfit[:, worst].astype(np.float64)))
        bursts[bpm] = own[worst] > _BURST_OVER_USUAL * usual
    return bursts


def _sticks(readings: Singles, expected: Floats) -> bool:
    """Whether one reading comes back, wherever the beam is: some electronics give zero for a turn that they miss."""
    amplitude = np.sqrt(2 * np.mean(expected**2))
    least = max(_STUCK_TURNS, int(_STUCK_SHARE * len(readings)))
    # A sine dwells at its crests, so only the turns that the fit misses can tell.
    misses = readings - expected
    missed = np.abs(misses - median(misses)) > _MISSED * amplitude
    readings, expected = readings[missed], expected[missed]
    width, ranked = _SAME_READING * amplitude, np.sort(readings)
    if len(ranked) < least or not np.any(ranked[least - 1 :] - ranked[: len(ranked) - least + 1] < width):
        return False
    alike = np.searchsorted(ranked, ranked + width, side="right") - np.arange(len(ranked))
    level = ranked[alike.argmax()]
    rival = alike[np.abs(ranked - level) > 2 * width].max(initial=0)
    stuck = (readings >= level) & (readings <= level + width)
    return bool(alike.max() > _STUCK_OVER_OTHERS * rival and expected[stuck].std() > _MOVING * amplitude)
