"""Windowed least squares of every BPM's waveforms to an offset, a drift and lines at known tunes.

For a long, whole record this is a windowed Fourier sum. Unlike that sum, it stays exact when turns are
missing, or when the record is too short to part a line from its mirror image or from the other plane's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Complexes, Floats
from nlbpm.beam.optics.turn_block import Singles, Window
from nlbpm.compiled.jit import kernel

_CACHED_TURNS = 512  # turns taken at a time, so that the cost of a turn does not grow with the record
_SPECTRUM_SAMPLES = 1 << 17  # likewise for transforms
_NOISE_BINS = 256


@dataclass(frozen=True, eq=False)
class LineFit:
    basis: Floats  # (terms, turns): 1, the time, then the cosine and the sine at each tune
    coefficients: Floats  # (BPMs, channels, terms)
    covariance: Floats  # (BPMs, terms, terms), for white noise of unit variance

    @property
    def offsets(self) -> Floats:
        return self.coefficients[:, :, 0]

    def carrier(self, line: int) -> Floats:
        """The cosine and the sine at the tune of this index."""
        return self.basis[2 + 2 * line : 4 + 2 * line]

    def phasors(self, line: int) -> Complexes:
        """(BPMs, channels), with the phase of column 0."""
        return self.coefficients[:, :, 2 + 2 * line] - 1j * self.coefficients[:, :, 3 + 2 * line]

    def noise_gain(self, line: int) -> Floats:
        """The error of a phasor in its worst direction, for unit noise on each turn."""
        at = 2 + 2 * line
        cos, sin = self.covariance[:, at, at], self.covariance[:, at + 1, at + 1]
        gain: Floats = np.sqrt((cos + sin) / 2 + np.hypot((cos - sin) / 2, self.covariance[:, at, at + 1]))
        return gain

    def residuals(self, series: Singles, channels: slice) -> Singles:
        """What is left of these channels, shape (BPMs, channels, turns). Meaningless on unusable turns."""
        left = np.empty((len(series), channels.stop - channels.start, self.basis.shape[1]), np.float32)
        _subtract(series, channels.start, self.basis, self.coefficients, left)
        return left


def fit_lines(series: Singles, channels: int, window: Window, tunes: Sequence[float]) -> LineFit:
    """Fit the first so many channels."""
    turns = np.arange(window.weights.shape[1], dtype=np.float64)
    rows = [np.ones_like(turns), turns / len(turns) - 0.5]
    for tune in tunes:
        rows += [np.cos(2 * np.pi * tune * turns), np.sin(2 * np.pi * tune * turns)]
    basis = np.array(rows)
    gram = np.zeros((len(series), len(basis), len(basis)))
    _overlap(window.weights, basis, gram)
    # The ridge keeps an empty window or two equal tunes solvable; the noise gain then rules the result out.
    inverse = np.linalg.inv(gram + 1e-14 * (window.total[:, None, None] + 1) * np.eye(len(basis)))
    coefficients = np.einsum(
        "bkl,bcl->bck", inverse, weighted_sums(series, slice(0, channels), window, basis)
    )
    return LineFit(basis, coefficients, inverse * (window.energy / window.total)[:, None, None])


def weighted_sums(series: Singles, channels: slice, window: Window, basis: Floats) -> Floats:
    """Σ weight · channel · term over the turns, shape (BPMs, channels, terms)."""
    sums = np.zeros((len(series), channels.stop - channels.start, len(basis)))
    _project(series, channels.start, window.weights, basis, sums)
    return sums


def power_spectra(residuals: Singles, window: Window) -> Floats:
    """Shape (BPMs, channels, bins), from tune 0 to 0.5, scaled so that white noise gives its variance."""
    bpms, channels, turns = residuals.shape
    step = 1 << max(turns.bit_length() - 3, 1)  # a length with small factors alone
    length = -(-turns // step) * step
    power = np.empty((bpms, channels, length // 2 + 1))
    scale = np.where(window.count > 0, 1 / window.energy, 0)[:, None, None]
    together = max(_SPECTRUM_SAMPLES // (channels * length), 1)
    for first in range(0, bpms, together):
        some = slice(first, first + together)
        tapered = np.multiply(residuals[some], window.weights[some, None], dtype=np.float64)
        spectra = np.fft.rfft(tapered, length)
        power[some] = (spectra.real**2 + spectra.imag**2) * scale[some]
    return power


def noise_variance(power: Floats) -> Floats:
    """The white level under spectra, whatever lines they hold, from the median of their last axis."""
    bins = power[..., 1 : -1 : max((power.shape[-1] - 1) // _NOISE_BINS, 1)]
    middle = bins.shape[-1] // 2
    variance: Floats = np.partition(bins, middle)[..., middle] / np.log(2)
    return variance


@kernel(nogil=True, fastmath={"reassoc", "contract"})
def _overlap(weights: Singles, basis: Floats, gram: Floats) -> None:
    bpms, turns = weights.shape
    for start in range(0, turns, _CACHED_TURNS):
        stop = min(start + _CACHED_TURNS, turns)
        for bpm in range(bpms):
            weight = weights[bpm, start:stop]
            for row in range(len(basis)):
                for column in range(row + 1):
                    one, other = basis[row, start:stop], basis[column, start:stop]
                    total = 0.0
                    for turn in range(stop - start):
                        total += weight[turn] * one[turn] * other[turn]
                    gram[bpm, row, column] += total
                    gram[bpm, column, row] = gram[bpm, row, column]


@kernel(nogil=True, fastmath={"reassoc", "contract"})
def _project(series: Singles, first: int, weights: Singles, basis: Floats, sums: Floats) -> None:
    bpms, channels, terms = sums.shape
    turns = weights.shape[1]
    weighted = np.empty(_CACHED_TURNS)
    for start in range(0, turns, _CACHED_TURNS):
        stop = min(start + _CACHED_TURNS, turns)
        for bpm in range(bpms):
            weight = weights[bpm, start:stop]
            for channel in range(channels):
                data = series[bpm, first + channel, start:stop]
                for turn in range(stop - start):
                    weighted[turn] = np.float64(weight[turn]) * data[turn]
                for term in range(terms):
                    shape = basis[term, start:stop]
                    total = 0.0
                    for turn in range(stop - start):
                        total += weighted[turn] * shape[turn]
                    sums[bpm, channel, term] += total


@kernel(nogil=True, fastmath={"contract"})
def _subtract(series: Singles, first: int, basis: Floats, coefficients: Floats, left: Singles) -> None:
    bpms, channels, turns = left.shape
    fitted = np.empty(_CACHED_TURNS)
    for start in range(0, turns, _CACHED_TURNS):
        stop = min(start + _CACHED_TURNS, turns)
        for bpm in range(bpms):
            for channel in range(channels):
                fitted[:] = 0.0
                for term in range(len(basis)):
                    size, shape = coefficients[bpm, first + channel, term], basis[term, start:stop]
                    for turn in range(stop - start):
                        fitted[turn] += size * shape[turn]
                data, out = series[bpm, first + channel, start:stop], left[bpm, channel, start:stop]
                for turn in range(stop - start):
                    out[turn] = data[turn] - fitted[turn]
