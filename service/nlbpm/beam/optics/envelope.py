"""A mode's complex envelope, as the cubic spline that fits the whole ring's turns best.

A BPM with the phasor A moves as Re(A · envelope · carrier). So the envelope takes in all that the BPMs share: decay,
decoherence, a drifting tune and synchrotron sidebands. Least squares, unlike a filter, holds up to the record's ends.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg

from nlbpm.arrays import Bools, Complexes, Floats
from nlbpm.beam.optics.demodulation import combine, noise_level
from nlbpm.beam.optics.turn_block import Singles, taper
from nlbpm.compiled.jit import kernel

_PIECES_IN_A_CYCLE = 3.0  # of the fastest modulation
_HANN_REACH = 2.0  # widths; a steady line is this broad already
_CLEAR_OF_NOISE, _DYNAMIC_RANGE = 25.0, 1e-7  # in power
_ROTATED_TOGETHER = 128
_NOISE_TURNS = 2048


@dataclass(frozen=True, eq=False)
class RingSignal:
    """One plane's turns summed over the BPMs, each matched to its own phasor.

    For motion z, it is (`weight` · z + `mirror` · conj z) / 2 on each turn, and noise.
    """

    values: Complexes
    weight: Floats
    mirror: Complexes

    def plus(self, motion: Complexes) -> "RingSignal":
        values = self.values + (self.weight * motion + self.mirror * motion.conj()) / 2
        return RingSignal(values, self.weight, self.mirror)


@dataclass(frozen=True)
class Sidebands:
    """What the ring's signal holds about a steady line."""

    reach: float  # in tune, from the line to the farthest of them
    noise: float  # the variance of the motion, as one turn gives it
    spectrum: tuple[Floats, Floats]  # as `ring_spectrum` gives it


def ring_signal(
    values: Singles, usable: Bools, phasors: Complexes, weights: Floats, turns: int
) -> RingSignal:
    pull = weights * phasors.conj()
    real, imaginary = combine(values, np.array([pull.real, pull.imag]), turns)
    shares = np.array([pull * phasors, pull * phasors.conj()])
    sums = np.repeat(shares.sum(axis=1, keepdims=True), turns, axis=1)
    for bpm in np.flatnonzero((weights > 0) & ~usable[:, :turns].all(axis=1)).tolist():
        sums[:, np.flatnonzero(~usable[bpm, :turns])] -= shares[:, bpm, None]
    return RingSignal(real + 1j * imaginary.astype(np.float64), sums[0].real.copy(), sums[1])


def carrier(frequency: float, turns: int) -> Complexes:
    """exp(2πi · frequency · turn), as the products of a few exponentials."""
    coarse = np.exp(2j * np.pi * frequency * np.arange(0, turns, _ROTATED_TOGETHER))
    fine = np.exp(2j * np.pi * frequency * np.arange(_ROTATED_TOGETHER))
    rotations: Complexes = np.outer(coarse, fine).ravel()[:turns]
    return rotations


def ring_spectrum(signal: RingSignal, rotation: Complexes, stop: int) -> tuple[Floats, Floats]:
    """Distances in tune from the carrier, and the power there: white noise gives its variance."""
    window = taper(stop, stop / 2)
    scale = 2 / (signal.weight.max() * np.sqrt(np.sum(window**2)))
    length = scipy.fft.next_fast_len(stop)
    spectrum = scipy.fft.fft(signal.values[:stop] * rotation[:stop].conj() * (scale * window), length)
    return scipy.fft.fftfreq(length), spectrum.real**2 + spectrum.imag**2


def ring_noise(left: RingSignal, stop: int) -> float:
    """The variance of the motion, as one of the turns before `stop` gives it."""
    stop = min(stop, _NOISE_TURNS)
    return float(noise_level(ring_spectrum(left, np.ones(stop, np.complex128), stop)[1]))


def find_sidebands(left: RingSignal, rotation: Complexes, stop: int, farthest: float) -> Sidebands:
    """From what a steady line of size 1 leaves of the turns before `stop`."""
    distances, power = ring_spectrum(left, rotation, stop)
    noise = float(noise_level(power))
    near = np.abs(distances) < farthest + _HANN_REACH / stop
    # Real noise is seldom white, and only that near the line counts.
    local = float(noise_level(power[np.abs(distances) < max(2 * farthest, 64 / stop)]))
    bar = max(_CLEAR_OF_NOISE * max(noise, local), _DYNAMIC_RANGE * max(stop, power[near].max()))
    reach = np.abs(distances[near & (power > bar)]).max(initial=0.0) - _HANN_REACH / stop
    return Sidebands(max(float(reach), 0.0), noise, (distances, power))


def pieces_for(reach: float, turns: int) -> int:
    """How many cubic pieces follow sidebands that reach so far in tune."""
    return max(int(_PIECES_IN_A_CYCLE * reach * turns + 0.5), 1)


def fit_motion(signal: RingSignal, rotation: Complexes, pieces: int) -> Complexes:
    """The envelope times the carrier, on each turn."""
    banded, pull = np.zeros((8, 2 * pieces + 6)), np.zeros(2 * pieces + 6)
    _normal_equations(signal.values, signal.weight, signal.mirror, rotation, banded, pull)
    banded[0] += 1e-9 * banded[0].max()  # for pieces in which no BPM has a turn
    try:
        solution = scipy.linalg.solveh_banded(banded, pull, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        return rotation
    motion = np.empty_like(rotation)
    _evaluate(np.ascontiguousarray(solution).view(np.complex128), rotation, motion)
    return motion


@kernel(inline="always")
def _splines(turn: int, turns: int, pieces: int) -> tuple[int, tuple[float, float, float, float]]:
    """The piece that a turn lies in, and the four B-splines that are not zero there."""
    place = (turn + 0.5) * (pieces / turns)
    piece = int(place)
    ahead = place - piece
    behind = 1 - ahead
    second, third = ahead * ahead * (0.5 * ahead - 1) + 2 / 3, behind * behind * (0.5 * behind - 1) + 2 / 3
    return piece, (behind * behind * behind * (1 / 6), second, third, ahead * ahead * ahead * (1 / 6))


@kernel(nogil=True, fastmath={"contract"})
def _normal_equations(
    values: Complexes, weight: Floats, mirror: Complexes, rotation: Complexes, banded: Floats, pull: Floats
) -> None:
    """The unknowns are both parts of each spline's size. `banded` holds the diagonals, from the main one down."""
    for turn in range(len(values)):
        piece, splines = _splines(turn, len(values), len(pull) // 2 - 3)
        back = rotation[turn].conjugate()
        value, twist = 2 * values[turn] * back, mirror[turn] * back * back
        real, imaginary = weight[turn] + twist.real, weight[turn] - twist.real
        for one in range(4):
            at = 2 * (piece + one)
            pull[at] += splines[one] * value.real
            pull[at + 1] += splines[one] * value.imag
            for step in range(4 - one):
                overlap = splines[one] * splines[one + step]
                banded[2 * step, at] += overlap * real
                banded[2 * step, at + 1] += overlap * imaginary
                banded[2 * step + 1, at] += overlap * twist.imag
                if step:
                    banded[2 * step - 1, at + 1] += overlap * twist.imag


@kernel(nogil=True, fastmath={"contract"})
def _evaluate(sizes: Complexes, rotation: Complexes, motion: Complexes) -> None:
    for turn in range(len(motion)):
        piece, splines = _splines(turn, len(motion), len(sizes) - 3)
        envelope = 0j
        for one in range(4):
            envelope += splines[one] * sizes[piece + one]
        motion[turn] = envelope * rotation[turn]
