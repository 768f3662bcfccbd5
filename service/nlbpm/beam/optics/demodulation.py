"""Least squares of every BPM's waveforms to an offset, a drift and the ring's own motion in each mode.

For a long, whole record of steady motion this is a Fourier sum. Unlike that sum, it stays exact when turns are
missing, or when the record is too short to part a line from its mirror image or from the other plane's.

A basis is (terms, turns). It may be shorter than the values, and then their later turns are not looked at.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from nlbpm.arrays import Bools, Complexes, Floats
from nlbpm.beam.optics.turn_block import Singles
from nlbpm.compiled.jit import kernel

_CACHED_TURNS = 1024  # taken at a time, so that the cost of a turn does not grow with the record
_NOISE_TURNS = 512  # twice the number of frequencies at which the noise is read


@dataclass(frozen=True, eq=False)
class ModeFit:
    coefficients: Floats  # (channels, BPMs, terms)
    covariance: Floats  # (BPMs, terms, terms), for white noise of unit variance

    def phasors(self, mode: int) -> Complexes:
        """(channels, BPMs): a channel moves as the real part of its phasor times the mode's motion."""
        return self.coefficients[:, :, 2 + 2 * mode] - 1j * self.coefficients[:, :, 3 + 2 * mode]

    def noise_gain(self, mode: int) -> Floats:
        """The error of a phasor in its worst direction, for unit noise on each turn."""
        at = 2 + 2 * mode
        cos, sin = self.covariance[:, at, at], self.covariance[:, at + 1, at + 1]
        gain: Floats = np.sqrt((cos + sin) / 2 + np.hypot((cos - sin) / 2, self.covariance[:, at, at + 1]))
        return gain


def make_basis(turns: int, motions: Sequence[Complexes]) -> Singles:
    """1, the time, and the real and imaginary parts of each mode's motion."""
    basis = np.empty((2 + 2 * len(motions), turns), np.float32)
    basis[0], basis[1] = 1, np.arange(turns) / turns - 0.5
    for mode, motion in enumerate(motions):
        basis[2 + 2 * mode], basis[3 + 2 * mode] = motion.real[:turns], motion.imag[:turns]
    return basis


def fit_modes(channels: Singles, usable: Bools, basis: Singles) -> ModeFit:
    """`channels` is (channels, BPMs, turns), and zero on unusable turns."""
    sums = np.array([project(channel, basis) for channel in channels])
    return solve_modes(sums, overlaps(usable, basis))


def solve_modes(sums: Floats, gram: Floats) -> ModeFit:
    # The ridge keeps an empty record or two equal tunes solvable; the noise gain then rules the result out.
    gram = gram + 1e-12 * (gram[:, :1, :1] + 1) * np.eye(gram.shape[-1])
    inverse = inverses(gram)
    return ModeFit(np.einsum("bkl,cbl->cbk", inverse, sums), inverse)


def inverses(matrices: Floats) -> Floats:
    """Of one matrix a BPM. Those of BPMs with every turn are the same, and are inverted once."""
    is_other = (matrices != matrices[len(matrices) // 2]).any(axis=(1, 2))
    if not is_other.any():
        return np.broadcast_to(np.linalg.inv(matrices[0]), matrices.shape)
    if is_other[len(matrices) // 2]:  # It is not a number.
        return np.linalg.inv(matrices).astype(np.float64, copy=False)
    inverse = np.empty_like(matrices)
    inverse[:], inverse[is_other] = (
        np.linalg.inv(matrices[len(matrices) // 2]),
        np.linalg.inv(matrices[is_other]),
    )
    return inverse


def project(values: Singles, basis: Singles) -> Floats:
    """Σ value · term over the turns, shape (BPMs, terms)."""
    sums = np.zeros((len(values), len(basis)))
    _project(values, basis, sums)
    return sums


def overlaps(usable: Bools, basis: Singles) -> Floats:
    """Σ term · term over each BPM's usable turns, shape (BPMs, terms, terms)."""
    gram = np.zeros((len(usable), len(basis), len(basis)))
    _overlap(usable, basis, gram)
    return gram


def subtract(values: Singles, usable: Bools, basis: Singles, coefficients: Floats, left: Singles) -> None:
    """Fill `left` with what the fit leaves of the values, and with zero on unusable turns."""
    _subtract(values, usable, basis, np.ascontiguousarray(coefficients, np.float32), left)


def combine(values: Singles, weights: Floats, turns: int) -> Singles:
    """Σ weight · value over the BPMs. `weights` is (sums, BPMs), and the result (sums, turns)."""
    sums = np.zeros((len(weights), turns), np.float32)
    _combine(values, np.ascontiguousarray(weights, np.float32), sums)
    return sums


def white_variance(residuals: Singles, usable: Bools, window: Floats) -> Floats:
    """Each BPM's noise on one turn under this window, whatever lines the residuals hold."""
    weights = window.astype(np.float32)
    # Folding a record onto a shorter one samples its spectrum at fewer frequencies.
    folded = np.zeros(
        (len(residuals), min(scipy.fft.next_fast_len(len(window), True), _NOISE_TURNS)), np.float32
    )
    _fold(residuals, weights, folded)
    power = power_spectra(folded)
    return noise_level(power) / overlaps(usable, weights[None])[:, 0, 0]


def power_spectra(values: Singles, length: int | None = None) -> Singles:
    spectra = scipy.fft.rfft(values, length)
    power: Singles = spectra.real**2
    power += spectra.imag**2
    return power


def noise_level(power: Singles | Floats) -> Floats:
    """The white level under spectra, from the median of their last axis."""
    bins = power[..., 1 : -1 : max(2 * (power.shape[-1] - 1) // _NOISE_TURNS, 1)]
    middle = bins.shape[-1] // 2
    level: Floats = np.partition(bins, middle)[..., middle].astype(np.float64) / np.log(2)
    return level


@kernel(nogil=True, fastmath={"reassoc", "contract"})
def _project(values: Singles, basis: Singles, sums: Floats) -> None:
    terms, turns = basis.shape
    for start in range(0, turns, _CACHED_TURNS):
        count = min(_CACHED_TURNS, turns - start)
        for bpm in range(len(values)):
            data = values[bpm, start:]
            for term in range(0, terms, 2):  # Two at a time share their loads, and end their loops together.
                one, other = basis[term, start:], basis[min(term + 1, terms - 1), start:]
                first = second = np.float32(0)
                for turn in range(count):
                    first += data[turn] * one[turn]
                    second += data[turn] * other[turn]
                sums[bpm, term] += first
                if term + 1 < terms:
                    sums[bpm, term + 1] += second


@kernel(nogil=True, fastmath={"reassoc", "contract"})
def _overlap(usable: Bools, basis: Singles, gram: Floats) -> None:
    """Most BPMs have every turn of most stretches, and share one sum over it."""
    terms, turns = basis.shape
    for start in range(0, turns, _CACHED_TURNS):
        count = min(_CACHED_TURNS, turns - start)
        whole = -1  # a BPM that has the stretch's sums, in `shared`
        shared = np.empty((terms, terms))
        for bpm in range(len(usable)):
            good, present = usable[bpm, start:], 0
            for turn in range(count):
                present += good[turn]
            for row in range(terms if present else 0):
                for column in range(row + 1):
                    total = 0.0
                    if present == count and whole >= 0:
                        total = shared[row, column]
                    else:
                        one, other = basis[row, start:], basis[column, start:]
                        for turn in range(count):
                            total += np.float64(one[turn] * np.float32(good[turn])) * other[turn]
                        if present == count:
                            shared[row, column] = total
                    gram[bpm, row, column] += total
                    gram[bpm, column, row] = gram[bpm, row, column]
            if present == count:
                whole = bpm


@kernel(nogil=True, fastmath={"contract"})
def _subtract(values: Singles, usable: Bools, basis: Singles, coefficients: Singles, left: Singles) -> None:
    terms, turns = basis.shape
    for start in range(0, turns, _CACHED_TURNS):
        count = min(_CACHED_TURNS, turns - start)
        for bpm in range(len(values)):
            data, good, out = values[bpm, start:], usable[bpm, start:], left[bpm, start:]
            offset, drift, time = coefficients[bpm, 0], coefficients[bpm, 1], basis[1, start:]
            for turn in range(count):
                out[turn] = (data[turn] - offset - drift * time[turn]) * np.float32(good[turn])
            for term in range(2, terms, 2):
                cos, sin = basis[term, start:], basis[term + 1, start:]
                first, second = coefficients[bpm, term], coefficients[bpm, term + 1]
                for turn in range(count):
                    out[turn] -= (first * cos[turn] + second * sin[turn]) * np.float32(good[turn])


@kernel(nogil=True, fastmath={"contract"})
def _combine(values: Singles, weights: Singles, sums: Singles) -> None:
    turns = sums.shape[1]
    for start in range(0, turns, _CACHED_TURNS):
        count = min(_CACHED_TURNS, turns - start)
        for bpm in range(len(values)):
            data = values[bpm, start:]
            for row in range(len(weights)):
                weight, out = weights[row, bpm], sums[row, start:]
                for turn in range(count):
                    out[turn] += weight * data[turn]


@kernel(nogil=True, fastmath={"contract"})
def _fold(values: Singles, window: Singles, folded: Singles) -> None:
    length = folded.shape[1]
    for bpm in range(len(values)):
        out = folded[bpm]
        for start in range(0, len(window), length):
            data, weight = values[bpm, start:], window[start:]
            for turn in range(min(length, len(window) - start)):
                out[turn] += weight[turn] * data[turn]
