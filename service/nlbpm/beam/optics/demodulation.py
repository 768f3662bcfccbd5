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
from nlbpm.beam.optics.turn_sums import combine_bpms, fold_turns, overlap_terms, project_turns, subtract_terms
from nlbpm.compiled.parts import entry, part

_NOISE_TURNS = 512  # twice the number of frequencies at which the noise is read


@dataclass(frozen=True, eq=False)
class ModeFit:
    coefficients: Floats  # (channels, BPMs, terms); the terms come in pairs
    covariance: Floats  # (BPMs, terms, terms), for white noise of unit variance

    def phasors(self, mode: int) -> Complexes:
        """(channels, BPMs): a channel moves as the real part of its phasor times the mode's motion."""
        return self.coefficients.view(np.complex128)[:, :, 1 + mode].conj()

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
    sums = project(channels.reshape(-1, channels.shape[-1]), basis)
    return solve_modes(sums.reshape(len(channels), len(usable), -1), overlaps(usable, basis))


def solve_modes(sums: Floats, gram: Floats) -> ModeFit:
    fit = ModeFit(np.empty(sums.shape), np.empty(gram.shape))
    _solve(np.ascontiguousarray(sums), gram, fit.coefficients, fit.covariance)
    return fit


def project(values: Singles, basis: Singles) -> Floats:
    """Σ value · term over the turns, shape (BPMs, terms)."""
    sums = np.zeros((len(values), len(basis)))
    project_turns(values, basis, sums)
    return sums


def overlaps(usable: Bools, basis: Singles) -> Floats:
    """Σ term · term over each BPM's usable turns, shape (BPMs, terms, terms)."""
    gram = np.zeros((len(usable), len(basis), len(basis)))
    overlap_terms(usable, basis, np.empty(gram.shape[1:]), gram)
    return gram


def subtract(values: Singles, usable: Bools, basis: Singles, coefficients: Floats, left: Singles) -> Floats:
    """Fill `left` with what the fit leaves of the values, and with zero on unusable turns. Returns each Σ left²."""
    squares = np.zeros(len(values))
    subtract_terms(values, usable, basis, coefficients, left, squares)
    return squares


def combine(values: Singles, weights: Floats, turns: int) -> Singles:
    """Σ weight · value over the BPMs. `weights` is (sums, BPMs), and the result (sums, turns)."""
    sums = np.zeros((len(weights), turns), np.float32)
    combine_bpms(values, np.ascontiguousarray(weights, np.float32), sums)
    return sums


def white_variance(residuals: Singles, usable: Bools, window: Floats) -> Floats:
    """Each BPM's noise on one turn under this window, whatever lines the residuals hold."""
    weights = window.astype(np.float32)
    # Folding a record onto a shorter one samples its spectrum at fewer frequencies.
    folded = np.zeros(
        (len(residuals), min(scipy.fft.next_fast_len(len(window), True), _NOISE_TURNS)), np.float32
    )
    fold_turns(residuals, weights, folded)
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


@part
def invert(matrix: Floats) -> None:
    """In place, by Gauss and Jordan. It must be positive definite, and so needs no pivoting."""
    size = len(matrix)
    for pivot in range(size):
        scale, matrix[pivot, pivot] = 1 / matrix[pivot, pivot], 1.0
        for column in range(size):
            matrix[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor, matrix[row, pivot] = matrix[row, pivot], 0.0
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]


@entry
def _solve(sums: Floats, gram: Floats, coefficients: Floats, inverse: Floats) -> None:
    channels, bpms, terms = sums.shape
    for bpm in range(bpms):
        is_new = bpm == 0  # BPMs with every turn have the same matrix, which is inverted once.
        for row in range(terms if bpm else 0):
            for column in range(row + 1):
                is_new |= gram[bpm, row, column] != gram[bpm - 1, row, column]
        source = gram[bpm] if is_new else inverse[bpm - 1]
        for row in range(terms):
            for column in range(terms):
                inverse[bpm, row, column] = source[row, column]
        if is_new:
            # The ridge keeps an empty record or two equal tunes solvable; the noise gain then rules the result out.
            for row in range(terms):
                inverse[bpm, row, row] += 1e-12 * (gram[bpm, 0, 0] + 1)
            invert(inverse[bpm])
        for channel in range(channels):
            for row in range(terms):
                total = 0.0
                for column in range(terms):
                    total += inverse[bpm, row, column] * sums[channel, bpm, column]
                coefficients[channel, bpm, row] = total
