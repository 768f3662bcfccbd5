"""A mode's complex envelope, as the cubic spline that fits the whole ring's turns best.

A BPM with the phasor A moves as Re(A · envelope · carrier). So the envelope takes in all that the BPMs share: decay,
decoherence, a drifting tune and synchrotron sidebands. Least squares, unlike a filter, holds up to the record's ends.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg.lapack

from nlbpm.arrays import Bools, Complexes, Floats
from nlbpm.beam.optics.demodulation import combine, noise_level
from nlbpm.beam.optics.turn_block import Singles, count_usable, taper
from nlbpm.compiled.parts import entry, inlined, summing_entry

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


@dataclass(frozen=True)
class Sidebands:
    """What the ring's signal holds about a steady line."""

    reach: float  # in tune, from the line to the farthest of them
    noise: float  # the variance of the motion, as one turn gives it
    spectrum: tuple[Floats, Floats]  # distances in tune from the carrier, and the power there


def ring_signal(
    values: Singles, usable: Bools, phasors: Complexes, weights: Floats, turns: int
) -> RingSignal:
    pull = weights * phasors.conj()
    parts = combine(values, pull.view(np.float64).reshape(-1, 2).T, turns)
    signal = RingSignal(np.empty(turns, np.complex128), np.empty(turns), np.empty(turns, np.complex128))
    signal.values.real, signal.values.imag = parts
    _add_shares(usable, pull, phasors, signal.weight, signal.mirror)
    return signal


def carrier(frequency: float, turns: int) -> Complexes:
    """exp(2πi · frequency · turn), as the products of a few exponentials."""
    coarse = np.exp(2j * np.pi * frequency * np.arange(0, turns, _ROTATED_TOGETHER))
    fine = np.exp(2j * np.pi * frequency * np.arange(_ROTATED_TOGETHER))
    rotations: Complexes = np.outer(coarse, fine).ravel()[:turns]
    return rotations


def ring_spectrum(signal: RingSignal, rotation: Complexes | None, stop: int) -> Floats:
    """The power about the carrier, if there is one, in an FFT's order: white noise gives its variance."""
    window = taper(stop, stop / 2)
    values = signal.values[:stop] * window
    if rotation is not None:
        values *= rotation[:stop].conj()
    spectrum = np.fft.fft(values, scipy.fft.next_fast_len(stop))
    power: Floats = np.abs(spectrum) ** 2 * (4 / (signal.weight.max() ** 2 * (window**2).sum()))
    return power


def ring_noise(left: RingSignal, stop: int) -> float:
    """The variance of the motion, as one of the turns before `stop` gives it."""
    stop = min(stop, _NOISE_TURNS)
    return float(noise_level(ring_spectrum(left, None, stop)))


def find_sidebands(left: RingSignal, rotation: Complexes, stop: int, farthest: float) -> Sidebands:
    """From what a steady line of size 1 leaves of the turns before `stop`."""
    power = ring_spectrum(left, rotation, stop)
    distances = scipy.fft.fftfreq(len(power))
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


def fit_motion(left: RingSignal, known: Complexes, rotation: Complexes, pieces: int) -> Complexes:
    """The envelope times the carrier, on each turn. `left` is what the `known` motion leaves of the signal."""
    banded, pull = np.zeros((8, 2 * pieces + 6)), np.zeros(2 * pieces + 6)
    _normal_equations(left.values, left.weight, left.mirror, known, rotation, banded, pull)
    banded[0] += 1e-9 * banded[0].max()  # for pieces in which no BPM has a turn
    _, solution, failed = scipy.linalg.lapack.dpbsv(banded, pull, lower=True)
    if failed:
        return rotation
    motion = np.empty_like(rotation)
    _evaluate(np.ascontiguousarray(solution).view(np.complex128), rotation, motion)
    return motion


@entry
def _add_shares(
    usable: Bools, pull: Complexes, phasors: Complexes, weight: Floats, mirror: Complexes
) -> None:
    """Each turn's `weight` and `mirror`: those of the whole ring, less those of the BPMs that lack it."""
    turns, ring_weight, ring_mirror = len(weight), 0.0, 0j
    for bpm in range(len(pull)):
        ring_weight += (pull[bpm] * phasors[bpm]).real
        ring_mirror += pull[bpm] * phasors[bpm].conjugate()
    for turn in range(turns):
        weight[turn], mirror[turn] = ring_weight, ring_mirror
    for bpm in range(len(pull)):
        if pull[bpm] != 0 and count_usable(usable[bpm], turns) < turns:
            for turn in range(turns):
                if not usable[bpm, turn]:
                    weight[turn] -= (pull[bpm] * phasors[bpm]).real
                    mirror[turn] -= pull[bpm] * phasors[bpm].conjugate()


@inlined
def _splines(turn: int, turns: int, pieces: int) -> tuple[int, tuple[float, float, float, float]]:
    """The piece that a turn lies in, and the four B-splines that are not zero there."""
    place = (turn + 0.5) * (pieces / turns)
    piece = int(place)
    ahead = place - piece
    behind = 1 - ahead
    second, third = ahead * ahead * (0.5 * ahead - 1) + 2 / 3, behind * behind * (0.5 * behind - 1) + 2 / 3
    return piece, (behind * behind * behind * (1 / 6), second, third, ahead * ahead * ahead * (1 / 6))


@summing_entry
def _normal_equations(
    values: Complexes,
    weight: Floats,
    mirror: Complexes,
    known: Complexes,
    rotation: Complexes,
    banded: Floats,
    pull: Floats,
) -> None:
    """The unknowns are both parts of each spline's size. `banded` holds the diagonals, from the main one down."""
    for turn in range(len(values)):
        piece, splines = _splines(turn, len(values), len(pull) // 2 - 3)
        back = rotation[turn].conjugate()
        whole = 2 * values[turn] + weight[turn] * known[turn] + mirror[turn] * known[turn].conjugate()
        value, twist = whole * back, mirror[turn] * back * back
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


@summing_entry
def _evaluate(sizes: Complexes, rotation: Complexes, motion: Complexes) -> None:
    for turn in range(len(motion)):
        piece, splines = _splines(turn, len(motion), len(sizes) - 3)
        envelope = 0j
        for one in range(4):
            envelope += splines[one] * sizes[piece + one]
        motion[turn] = envelope * rotation[turn]
