"""Least squares of every BPM's waveforms to an offset, a drift and the ring's own motion in each mode.

For a long, whole record of steady motion this is a Fourier sum. Unlike that sum, it stays exact when turns are
missing, or when the record is too short to part a line from its mirror image or from the other plane's.

A basis is (terms, turns). It may be shorter than the values, and then their later turns are not looked at.
"""

from typing import NamedTuple

import numpy as np

from nlbpm.arrays import Bools, Complexes, Floats, Singles
from nlbpm.beam.optics.tapers import kept_if_short
from nlbpm.beam.optics.turn_sums import SUBTRACTED_TERMS, overlap_terms, project_turns, subtract_terms
from nlbpm.compiled.parts import entry, inlined, part
from nlbpm.compiled.vectors import aligned_empty


class ModeFit(NamedTuple):
    coefficients: Floats  # (channels, BPMs, terms); the terms come in pairs
    covariance: Floats  # (BPMs, terms, terms), for white noise of unit variance

    def phasors(self) -> Complexes:
        """(modes, channels, BPMs): a channel moves as the real part of its phasor times the mode's motion."""
        return self.coefficients.view(np.complex128)[:, :, 1:].transpose(2, 0, 1).copy()

    def noise_gains(self) -> Floats:
        """(modes, BPMs): the error of a phasor in its worst direction, for unit noise on each turn."""
        variances, crossed = self.covariance.diagonal(0, 1, 2).T, self.covariance.diagonal(1, 1, 2).T[2::2]
        cos, sin = variances[2::2], variances[3::2]
        gains: Floats = np.sqrt((cos + sin) / 2 + np.hypot((cos - sin) / 2, crossed))
        return gains


@kept_if_short
def drift_basis(turns: int) -> Singles:
    """1 and the time."""
    basis = np.ones((2, turns), np.float32)
    basis[1] = np.arange(turns) / turns - 0.5
    return basis


def make_basis(motions: Complexes) -> Singles:
    """1, the time, and the real and imaginary parts of the conjugate of each mode's motion, (modes, turns)."""
    modes, turns = motions.shape
    basis = aligned_empty((2 + 2 * modes, turns), np.dtype(np.float32))
    basis[:2], basis[2::2], basis[3::2] = drift_basis(turns), motions.real, -motions.imag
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
    squares, later = np.zeros(len(values)), slice(SUBTRACTED_TERMS, None)
    if len(basis) > SUBTRACTED_TERMS:
        values = values[:, : basis.shape[1]] - coefficients[:, later].astype(np.float32) @ basis[later]
    subtract_terms(values, usable, basis, coefficients, left, squares)
    return squares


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


@inlined
def differs_from_the_last(gram: Floats, bpm: int) -> bool:
    """BPMs with every turn have the same matrix, which need be inverted only once."""
    differs = bpm == 0
    for row in range(gram.shape[1] if bpm else 0):
        for column in range(row + 1):
            differs |= gram[bpm, row, column] != gram[bpm - 1, row, column]
    return differs


@entry
def _solve(sums: Floats, gram: Floats, coefficients: Floats, inverse: Floats) -> None:
    channels, bpms, terms = sums.shape
    for bpm in range(bpms):
        is_new = differs_from_the_last(gram, bpm)
        for row in range(terms):
            for column in range(terms):
                inverse[bpm, row, column] = (
                    gram[bpm, row, column] if is_new else inverse[bpm - 1, row, column]
                )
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
