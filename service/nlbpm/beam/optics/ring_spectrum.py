"""The spectrum of one stretch of turns at a typical BPM, and which of its peaks may be a betatron line."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.beam.optics.hann_spectra import hann_spectra
from nlbpm.beam.optics.robust import typical
from nlbpm.beam.optics.significance import least_power, spectrum_freedom
from nlbpm.beam.optics.turn_block import LEAST_NOISE, TurnBlock
from nlbpm.beam.optics.values import Spectrum
from nlbpm.beam.optics.white_noise import noise_level

_SPECTRUM_POINTS = 1024  # at most, in the spectrum that is served

# Distances between lines are in widths: one over the number of turns.
_FALSE_TUNE = 1e-5  # the chance that noise alone gives a tune
_DYNAMIC_RANGE = 1e-4  # in amplitude, below the strongest line
_DRIVEN_REACH = 0.75  # widths from a shaker's tune within which its line must be
_CLEAR_OF_ZERO, _CLEAR_OF_HALF = 3.0, 1.0  # widths; nearer, a line merges with drift or its mirror image
_SHOULDER = np.arange(2, 18)  # widths to either side, where the local noise is read
_SHOULDERS = np.array([-_SHOULDER, _SHOULDER])
_CANDIDATES = 6
_FARTHEST_SHOULDER = 0.15  # in tune, for a broad line
_HARMONIC_FALL = 0.5  # the most that a harmonic's amplitude keeps from one order to the next
_MIXTURES = np.array(
    [(m, n) for m in range(13) for n in range(-12, 13) if 2 <= m + abs(n) <= (4 if m and n else 12)], float
)
_MIXTURE_FALLS = _HARMONIC_FALL ** (np.abs(_MIXTURES).sum(axis=1) - 1)


@dataclass(frozen=True)
class Band:
    """Where a plane's tune may be."""

    centre: float  # fractional
    reach: float
    driven: bool = False

    def holds(self, tune: float) -> bool:
        return abs(tune - self.centre) <= self.reach and (tune > 0.5) == (self.centre > 0.5)

    def unfold(self, frequency: float) -> float:
        """One BPM cannot tell Q from 1 − Q: the nominal tune decides."""
        return 1 - frequency if self.centre > 0.5 else frequency


@dataclass(frozen=True, eq=False)
class Line:
    frequency: float  # the tune folded into (0, 0.5); a narrow line's is good to a few hundredths of a width
    stop: int  # the column of the block up to which it is seen best
    power: float


def _folded(tunes: Floats) -> Floats:
    folded: Floats = np.abs(tunes - np.rint(tunes))
    return folded


class _Peaks(NamedTuple):
    """The local maxima of one plane's spectrum."""

    bins: Ints
    frequencies: Floats
    heights: Floats


class RingSpectrum:
    """The power in x and in y at a typical one of some BPMs, over the columns before `stop`."""

    def __init__(self, block: TurnBlock, stop: int, bpms: Ints) -> None:
        power, counts, spans = hann_spectra(block, stop, bpms)
        self.stop = stop
        self._power = power + LEAST_NOISE**2
        self._floor = [noise_level(each) for each in self._power]
        self._count = float(typical(counts))
        self._freedom = float(spectrum_freedom(self._count))
        self._frequencies = np.arange(power.shape[-1]) / (2 * power.shape[-1] - 2)
        self.width = 1 / float(typical(spans))
        self._peaks = [self._find_peaks(plane) for plane in (0, 1)]
        # The frequency and the amplitude of each plane's strongest line.
        self._parents, self._parent_sizes = [0.0, 0.0], [0.0, 0.0]
        for plane, (_, frequencies, heights) in enumerate(self._peaks):
            if len(heights):
                top = heights.argmax()
                self._parents[plane], self._parent_sizes[plane] = frequencies[top], math.sqrt(heights[top])

    def served(self, plane: int, band: Band) -> Spectrum:
        """Where there are too many points, the highest of each group stands for it, at its own tune."""
        power, frequencies = self._power[plane, 1:], self._frequencies[1:]
        if (group := -(-len(power) // _SPECTRUM_POINTS)) > 1:
            bins = np.arange(0, len(power), group)
            bins += np.pad(power, (0, -len(power) % group)).reshape(-1, group).argmax(axis=1)
            power, frequencies = power[bins], frequencies[bins]
        amplitudes = np.sqrt(power * (6 / self._count))
        if band.centre > 0.5:
            return Spectrum(1 - frequencies[::-1], amplitudes[::-1].copy())
        return Spectrum(frequencies, amplitudes)

    def highest_near(self, plane: int, frequency: float, reach: float) -> float:
        near = np.abs(self._frequencies - frequency) <= reach
        return float(self._power[plane, near].max(initial=0.0))

    def line(self, plane: int, band: Band, if_weaker: bool) -> Line | None:
        """The strongest peak in the band that nothing else explains."""
        bins, frequencies, heights = self._peaks[plane]
        reach = _DRIVEN_REACH * self.width if band.driven else band.reach
        bar = float(least_power(self._freedom, _FALSE_TUNE / max(2 * reach / self.width, 10)))
        centre = min(band.centre, 1 - band.centre)
        inside = (np.abs(frequencies - centre) <= reach).nonzero()[0]
        for peak in inside[(-heights[inside]).argsort()[:_CANDIDATES]].tolist():
            at, frequency, height = bins.item(peak), frequencies.item(peak), heights.item(peak)
            if self._power[plane, at] < bar * self._floor[plane]:
                break
            is_stronger = self._power[plane, at] > self._power[1 - plane, at] - self._floor[1 - plane]
            if (
                (is_stronger or if_weaker)
                and self._stands_out(plane, at, bar)
                and not self._is_sidelobe(plane, frequency, height)
                and not self._is_harmonic(frequency, height)
            ):
                return Line(centre if band.driven else frequency, self.stop, height)
        return None

    def _find_peaks(self, plane: int) -> _Peaks:
        """By a parabola through the logarithms."""
        level = np.log(self._power[plane])
        steps = level[1:] - level[:-1]
        before = ((steps[:-1] > 0.0) & (steps[1:] <= 0.0)).nonzero()[0]
        bins = before + 1
        rise, fall = steps[before], steps[bins]
        slope = rise + fall
        shift = 0.5 * slope / (rise - fall)
        frequencies = (bins + shift) * self._frequencies[1]
        heights = np.exp(level[bins] + np.minimum(0.25 * slope * shift, 0.4))  # Hann's scalloping, at most
        first = frequencies.searchsorted(_CLEAR_OF_ZERO * self.width, "right")
        clear = slice(first, frequencies.searchsorted(0.5 - _CLEAR_OF_HALF * self.width))
        return _Peaks(bins[clear], frequencies[clear], heights[clear])

    def _stands_out(self, plane: int, at: int, bar: float) -> bool:
        """Whether a peak is clear of what lies beside it, or is the top of a broad line that is."""
        height, width = self._power[plane, at], self.width
        while height < bar * self._shoulders(plane, at, width):
            width *= 2
            if _SHOULDER[-1] * width > _FARTHEST_SHOULDER:
                return False
            if (
                self.highest_near(plane, self._frequencies[at], width * _SHOULDER[len(_SHOULDER) // 2])
                > height
            ):
                return False
        return True

    def _shoulders(self, plane: int, at: int, width: float) -> float:
        """The noise on the higher side of a peak: that of a coloured floor, or of another line's skirt."""
        sides = _folded(self._frequencies[at] + width * _SHOULDERS)
        power = self._power[plane][np.rint(sides / self._frequencies[1]).astype(np.int64)]
        power.sort()
        return float(max(power[:, len(_SHOULDER) // 2 - 1].tolist())) / math.log(2)

    def _is_sidelobe(self, plane: int, frequency: float, height: float) -> bool:
        power = self._power[plane]
        if power[power.argmax()] < height * (np.pi * 2) ** 2:  # The first sidelobe is lower than that.
            return False
        distance = np.abs(self._frequencies - frequency) / self.width
        far = distance > 1.8
        envelope = 1 / (np.pi * distance[far] * (distance[far] ** 2 - 1))  # of Hann's window
        return bool(np.any(power[far] * (2 * envelope) ** 2 > height))

    def _is_harmonic(self, frequency: float, height: float) -> bool:
        """Whether the strongest lines in x and y could have made this one through a nonlinearity."""
        size, sizes = math.sqrt(height), self._parent_sizes
        if size < _DYNAMIC_RANGE * max(sizes):
            return True
        if size >= _HARMONIC_FALL * max(sizes):
            return False
        near = np.abs(_folded(_MIXTURES @ self._parents) - frequency) < self.width
        if not near.any():
            return False
        weaker = np.where(_MIXTURES[near] != 0, sizes, np.inf).min(axis=1)
        return bool((size < weaker * _MIXTURE_FALLS[near]).any())
