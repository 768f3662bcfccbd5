"""BPMs that leave the ring's motion on some turns only."""

import numpy as np

from nlbpm.arrays import Bools, Complexes, Floats, Singles
from nlbpm.beam.optics.robust import median
from nlbpm.compiled.parts import summing_entry

_GROUP = 16  # turns
_BURST_OVER_MOTION, _BURST_OVER_USUAL = 0.2, 10.0  # in power
_SUSPECT_OVER_MOTION, _SUSPECT_OVER_RING = 0.01, 1.4  # in power
_SAME_READING = 0.02  # of the amplitude
_STUCK_SHARE, _STUCK_TURNS = 0.015, 8
_STUCK_OVER_OTHERS = 3  # times as many turns as any other reading has
_MISSED = 0.25  # of the amplitude
_MOVING = 0.3  # of the amplitude, rms


class Lapses:
    """Of one mode. `left` is what the fit leaves of its own plane, (BPMs, turns)."""

    def __init__(self, left: Singles, motion: Complexes) -> None:
        groups = len(motion) // _GROUP
        parts = motion[: groups * _GROUP].view(np.float64).reshape(groups, -1)
        power = np.einsum("gt,gt->g", parts, parts) / 2
        self._motion, self._energy = motion, power.sum()
        self._misfit = np.empty((len(left), groups), np.float32)
        self._worst, self._total = np.empty(len(left)), np.empty(len(left))
        scales = 1 / np.maximum(power, self._energy / groups)
        _group_misfits(left, scales, self._misfit, self._worst, self._total)

    def found(self, readings: Singles, usable: Bools, phasors: Complexes) -> Bools:
        motion, total, powers = self._motion, self._total, np.abs(phasors) ** 2
        lapses = np.zeros(len(total), bool)
        for bpm in (self._worst > _BURST_OVER_MOTION * powers).nonzero()[0].tolist():
            lapses[bpm] = self._has_burst(bpm, powers)
        suspects = total > np.maximum(
            _SUSPECT_OVER_MOTION * self._energy * powers, _SUSPECT_OVER_RING * median(total)
        )
        for bpm in (suspects & ~lapses).nonzero()[0].tolist():
            good = usable[bpm, : len(motion)]
            lapses[bpm] = _sticks(readings[bpm, : len(motion)][good], (phasors[bpm] * motion[good]).real)
        return lapses

    def _has_burst(self, bpm: int, powers: Floats) -> bool:
        """Whether a BPM parts from the ring for a few turns. If they are its first, all others may be out of step."""
        own = self._misfit[bpm] / powers[bpm]
        worst = own.argmax()
        usual = max(median(own[own > 0]), median(self._misfit[:, worst] / powers))
        return bool(own[worst] > _BURST_OVER_USUAL * usual)


@summing_entry
def _group_misfits(left: Singles, scales: Floats, misfit: Singles, worst: Floats, total: Floats) -> None:
    """Σ left² of each group, scaled; the largest of those; and the plain sum of all groups."""
    for bpm in range(len(left)):
        whole = most = 0.0
        for group in range(len(scales)):
            values, square = left[bpm, group * _GROUP :], np.float32(0)
            for turn in range(_GROUP):
                square += values[turn] * values[turn]
            misfit[bpm, group] = scaled = square * scales[group]
            whole, most = whole + float(square), scaled if scaled > most else most
        worst[bpm], total[bpm] = most, whole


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
