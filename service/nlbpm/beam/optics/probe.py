"""Take each BPM's phasor again under a few smooth weights in time, to see how far it wanders."""

import numpy as np

from nlbpm.arrays import Bools, Complexes, Floats, Ints
from nlbpm.beam.optics.demodulation import invert, overlaps, project, white_variance
from nlbpm.beam.optics.robust import LEAST_RING
from nlbpm.beam.optics.turn_block import LEAST_NOISE, Singles, taper
from nlbpm.compiled.parts import entry

_SHAPES = 4
_CHANCE_WANDER = 2.5  # times the mean square that noise gives; it passes this once in a hundred
_ALIKE = 0.99  # the squared correlation of two modes' sizes in time
_MOST_OF_IT = 0.8  # of the motion's energy


class Probe:
    """Weights in time for one mode. Their clock is its energy, so that they suit a kick as well as a shaker."""

    def __init__(self, motion: Complexes, usable: Bools) -> None:
        size = np.abs(motion)
        power = size**2
        energy, peaked = power.sum(), (power**2).sum()
        self.size = np.sqrt(peaked / energy)  # where the energy is
        self.duration = energy**2 / peaked  # turns
        self._usable, self._window = usable, size * taper(len(size), self.duration / 16)
        shapes = np.empty((_SHAPES + 2, len(size)), np.float32)
        self._basis = np.empty((2 * _SHAPES + 2, len(size)), np.float32)
        _make_shapes(motion, size, energy, shapes, self._basis)
        gram = overlaps(usable, shapes) / 2
        self._energy, self._tapered_energy = gram[:, 0, 0], gram[:, 0, 1]
        self._taper_gain = np.sqrt(np.maximum(gram[:, 1, 1] / self._tapered_energy**2 - 1 / self._energy, 0))
        self._steady, self._inverse = np.empty((len(gram), _SHAPES)), np.empty((len(gram), _SHAPES, _SHAPES))
        _weigh_shapes(gram, self._steady, self._inverse)

    def is_like(self, other: "Probe") -> bool:
        """Whether the two modes move on the same turns, and so meet the same noise."""
        one, two = self._window, other._window
        return bool((one @ two) ** 2 > _ALIKE * (one @ one) * (two @ two))

    def noise(self, left: Singles, counts: Ints) -> Floats:
        """On one turn, where the motion is: a large oscillation takes the beam to where a BPM is noisier."""
        variance = white_variance(left, self._usable, self._window) * counts / (counts - 6)
        noise: Floats = np.sqrt(variance) + LEAST_NOISE
        return noise

    def wander(
        self, left: Singles, phasors: Complexes, noise: Floats, is_own: bool
    ) -> tuple[Complexes, Floats, Floats]:
        """What a taper adds to each phasor; the error of that for unit noise; the rms wander beyond the noise."""
        sums: Complexes = project(left, self._basis).view(np.complex128)
        if is_own:
            sums -= self._common(sums, phasors, noise)
        square = np.empty(len(sums))
        _unsteadiness(sums, self._steady, self._inverse, square)
        excess = np.sqrt(np.maximum(square - _CHANCE_WANDER * noise**2, 0) / self._energy)
        return sums[:, 0] / self._tapered_energy, self._taper_gain, excess

    def _common(self, sums: Complexes, phasors: Complexes, noise: Floats) -> Complexes | float:
        """What the envelope missed is common to the BPMs that saw all of it, and moves no advance."""
        saw_all = self._energy > _MOST_OF_IT * self._energy.max()
        clear = saw_all & (np.abs(phasors) * np.sqrt(self._energy) > 10 * noise)
        if np.count_nonzero(clear) < LEAST_RING:
            return 0.0
        scale = (saw_all * phasors * self._tapered_energy)[:, None]
        ranked = np.sort((sums / scale)[clear].view(np.float64), axis=0)
        middle = (ranked[(len(ranked) - 1) // 2] + ranked[len(ranked) // 2]).view(np.complex128) / 2
        common: Complexes = middle * scale
        return common


@entry
def _make_shapes(motion: Complexes, size: Floats, energy: float, shapes: Singles, basis: Singles) -> None:
    """The shapes are 1, and a taper times each power of the time.

    `shapes` gets them times the motion's size, and `basis` the tapered ones times both parts of its conjugate.
    """
    time = -1.0
    for turn in range(len(motion)):
        half_step = size[turn] ** 2 / energy
        time += half_step
        shapes[0, turn], shape = size[turn], np.cos(np.pi / 2 * time) ** 2
        for order in range(_SHAPES + 1):
            shapes[order + 1, turn] = shape * size[turn]
            basis[2 * order, turn] = shape * motion[turn].real
            basis[2 * order + 1, turn] = -shape * motion[turn].imag
            shape *= time
        time += half_step


@entry
def _weigh_shapes(gram: Floats, steady: Floats, inverse: Floats) -> None:
    """A steady phasor gives each later shape's sum as `steady` times the plain taper's.

    `inverse` is that of the covariance which unit noise gives to the sums' departures from this.
    """
    for bpm in range(len(gram)):
        own, ratios = gram[bpm], steady[bpm]
        for row in range(_SHAPES):
            ratio = own[0, row + 2] / own[0, 1]
            ratios[row] = ratio if np.isfinite(ratio) else 0.0
        for row in range(_SHAPES):
            for column in range(_SHAPES):
                inverse[bpm, row, column] = (
                    own[row + 2, column + 2]
                    - ratios[row] * own[1, column + 2]
                    - ratios[column] * (own[row + 2, 1] - ratios[row] * own[1, 1])
                )
            inverse[bpm, row, row] += 1e-7 * (own[0, 0] + 1e-30)
        invert(inverse[bpm])


@entry
def _unsteadiness(sums: Complexes, steady: Floats, inverse: Floats, square: Floats) -> None:
    """The mean square of those departures, of which noise alone gives its variance."""
    for bpm in range(len(sums)):
        own, total = sums[bpm], 0.0
        for row in range(_SHAPES):
            one = own[row + 1] - steady[bpm, row] * own[0]
            for column in range(_SHAPES):
                other = own[column + 1] - steady[bpm, column] * own[0]
                total += inverse[bpm, row, column] * (one.real * other.real + one.imag * other.imag)
        square[bpm] = total / (2 * _SHAPES)
