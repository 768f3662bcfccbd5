"""Take each BPM's phasors again under a few smooth weights in time, to see how far they wander."""

import math

import numpy as np

from nlbpm.arrays import Bools, Complexes, Floats, Singles
from nlbpm.beam.optics.demodulation import differs_from_the_last, invert, overlaps, project
from nlbpm.beam.optics.robust import LEAST_RING
from nlbpm.compiled.parts import entry
from nlbpm.compiled.vectors import aligned_empty

_SHAPES = 4
WEIGHTS = _SHAPES + 1  # with the plain taper
_RAMP = 1 / 16  # of the motion's duration
_CHANCE_WANDER = 2.5  # times the mean square that noise gives; it passes this once in a hundred
_ALIKE = 0.99  # the squared correlation of two modes' sizes in time
_MOST_OF_IT = 0.8  # of the motion's energy


class Probe:
    """Weights in time for each mode. Their clock is its energy, so that they suit a kick as well as a shaker.

    Arrays have the modes on their first axis.
    """

    def __init__(self, motions: Complexes, usable: Bools) -> None:
        modes, turns = motions.shape
        self.sizes = np.empty((modes, 1))  # where the energy is
        self.durations = np.empty((modes, 1))  # turns
        # For the noise where the motion is: a large oscillation takes the beam to where a BPM is noisier.
        self.windows = np.empty((modes, turns), np.float32)
        self._basis = aligned_empty((modes, 2 * WEIGHTS, turns), np.dtype(np.float32))
        self._gram = np.empty((modes, len(usable), _SHAPES + 2, _SHAPES + 2))
        shapes = np.empty((_SHAPES + 2, turns), np.float32)
        for mode in range(modes):
            self.sizes[mode], self.durations[mode] = _make_shapes(
                motions[mode], shapes, self._basis[mode], self.windows[mode]
            )
            self._gram[mode] = overlaps(usable, shapes)
        self._gram /= 2
        self._energy, self._tapered_energy = self._gram[:, :, 0, 0], self._gram[:, :, 0, 1]

    def are_alike(self) -> bool:
        """Whether the modes move on the same turns, and so meet the same noise."""
        one, two = self.windows[0], self.windows[-1]
        return bool(one.dot(two) ** 2 > _ALIKE * one.dot(one) * two.dot(two))

    def sums(self, left: Singles) -> Complexes:
        """(modes, BPMs, weights), of what the fit leaves of one plane."""
        sums = project(left, self._basis.reshape(-1, self._basis.shape[2])).view(np.complex128)
        return sums.reshape(len(left), len(self._basis), -1).swapaxes(0, 1)

    def take_out_common(self, mode: int, sums: Complexes, phasors: Complexes, noise: Floats) -> None:
        """What the envelope missed is common to the BPMs that saw all of it, and moves no advance."""
        energy = self._energy[mode]
        saw_all = energy > _MOST_OF_IT * energy.max()
        clear = saw_all & (np.abs(phasors) * np.sqrt(energy) > 10 * noise)
        scale = (saw_all * phasors * self._tapered_energy[mode])[:, None]
        ranked = (sums / scale)[clear].view(np.float64)
        if len(ranked) >= LEAST_RING:
            ranked.sort(axis=0)
            middle = (ranked[(len(ranked) - 1) // 2] + ranked[len(ranked) // 2]) / 2
            sums -= middle.view(np.complex128) * scale

    def wander(self, sums: Complexes, noise: Floats) -> tuple[Complexes, Floats, Floats]:
        """What a taper adds to each phasor, the error of that, and the rms wander beyond the noise.

        They are (modes, planes, BPMs), like the noise, and `sums` has the weights after that.
        """
        square, energy, tapered = np.empty(noise.shape), self._energy[:, None], self._tapered_energy[:, None]
        gram = self._gram.reshape(-1, *self._gram.shape[2:])
        _unsteadiness(sums, gram, np.empty(_SHAPES), np.empty((_SHAPES,) * 2), square)
        excess = np.sqrt(np.maximum(square - _CHANCE_WANDER * noise**2, 0) / energy)
        taper_gain = np.sqrt(np.maximum(self._gram[:, None, :, 1, 1] / tapered**2 - 1 / energy, 0))
        return sums[..., 0] / tapered, taper_gain * noise, excess


@entry
def _make_shapes(motion: Complexes, shapes: Singles, basis: Singles, window: Singles) -> tuple[float, float]:
    """The shapes are 1, and a taper times each power of the time. Returns the motion's size and duration.

    `shapes` gets them times the motion's size, and `basis` the tapered ones times both parts of its conjugate.
    `window` gets that size under Tukey's window.
    """
    energy = peaked = 0.0
    for turn in range(len(motion)):
        power = motion[turn].real * motion[turn].real + motion[turn].imag * motion[turn].imag
        energy, peaked = energy + power, peaked + power * power
    time, duration = -1.0, energy * energy / peaked
    for turn in range(len(motion)):
        real, imaginary = motion[turn].real, motion[turn].imag
        power = real * real + imaginary * imaginary
        size, half_step = math.sqrt(power), power / energy
        from_end = (turn + 0.5 if 2 * turn < len(motion) else len(motion) - turn - 0.5) / (_RAMP * duration)
        window[turn] = size * (0.5 - 0.5 * math.cos(math.pi * from_end)) if from_end < 1 else size
        time += half_step
        shapes[0, turn], shape = size, 0.5 + 0.5 * math.cos(math.pi * time)
        for order in range(WEIGHTS):
            shapes[order + 1, turn] = shape * size
            basis[2 * order, turn] = shape * real
            basis[2 * order + 1, turn] = -shape * imaginary
            shape *= time
        time += half_step
    return math.sqrt(peaked / energy), duration


@entry
def _unsteadiness(sums: Complexes, gram: Floats, steady: Floats, inverse: Floats, square: Floats) -> None:
    """The mean square of the sums' departures from a steady phasor's, of which noise alone gives its variance.

    `gram` has each mode's BPMs in turn. `steady` is room for what such a phasor gives each later shape's sum, over
    the plain taper's, and `inverse` for the inverse of the covariance which unit noise gives to the departures.
    """
    for at in range(len(gram)):
        if differs_from_the_last(gram, at):
            for row in range(_SHAPES):
                steady[row] = gram[at, 0, row + 2] / gram[at, 0, 1] if gram[at, 0, 1] > 0 else 0.0
            for row in range(_SHAPES):
                for column in range(_SHAPES):
                    inverse[row, column] = (
                        gram[at, row + 2, column + 2]
                        - steady[row] * gram[at, 1, column + 2]
                        - steady[column] * (gram[at, row + 2, 1] - steady[row] * gram[at, 1, 1])
                    )
                inverse[row, row] += 1e-7 * (gram[at, 0, 0] + 1e-30)
            invert(inverse)
        mode, bpm = at // square.shape[2], at % square.shape[2]
        for plane in range(2):
            own, total = sums[mode, plane, bpm], 0.0
            for row in range(_SHAPES):
                one = own[row + 1] - steady[row] * own[0]
                for column in range(_SHAPES):
                    other = own[column + 1] - steady[column] * own[0]
                    total += inverse[row, column] * (one.real * other.real + one.imag * other.imag)
            square[mode, plane, bpm] = total / (2 * _SHAPES)
