"""Find each plane's betatron line in the spectrum of the whole ring, or find that there is none."""

from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.beam.optics.demodulation import noise_level
from nlbpm.beam.optics.hann_spectra import hann_spectra
from nlbpm.beam.optics.robust import sample_of, typical
from nlbpm.beam.optics.significance import least_power, spectrum_freedom
from nlbpm.beam.optics.turn_block import LEAST_NOISE, MIN_TURNS, TurnBlock
from nlbpm.beam.optics.values import Spectrum

_BPMS = 24  # whose spectra stand for the ring's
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
_SHORTER, _WORTH_SHORTENING = 4, 1.3
_HARMONIC_FALL = 0.5  # the most that a harmonic's amplitude keeps from one order to the next
_MIXTURES = np.array(
    [(m, n) for m in range(13) for n in range(-12, 13) if 2 <= m + abs(n) <= (4 if m and n else 12)]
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


_ANYWHERE = Band(0.25, 0.25)


@dataclass(frozen=True, eq=False)
class Line:
    frequency: float  # the tune folded into (0, 0.5); a narrow line's is good to a few hundredths of a width
    stop: int  # the column of the block up to which it is seen best
    power: float


class TuneSearch:
    """A kick that dies early hides in a long window, so shorter ones are searched too."""

    def __init__(self, block: TurnBlock) -> None:
        self._block = block
        self._stretches: list[
            tuple[int, Ints]
        ] = []  # the column where each ends, and the BPMs that stand for it
        self._spectra: list[_RingSpectrum] = []  # of the first few; the others have not been needed
        stop = block.turns
        while (counts := block.counts(stop)).max(initial=0) >= (2 if self._stretches else 1) * MIN_TURNS:
            self._stretches.append((stop, sample_of(np.flatnonzero(counts >= MIN_TURNS), _BPMS)))
            stop //= _SHORTER

    def line(self, plane: int, band: Band = _ANYWHERE, if_weaker: bool = False) -> Line | None:
        """`if_weaker` admits a line that is stronger in the other plane, and so may be that plane's."""
        best: Line | None = None
        for index, (stop, bpms) in enumerate(self._stretches):
            if best is not None and self._most_power(plane, stop, bpms) < _WORTH_SHORTENING * best.power:
                break
            if index == len(self._spectra):
                self._spectra.append(_RingSpectrum(self._block, stop, bpms))
            spectrum = self._spectra[index]
            if (line := spectrum.line(plane, band, if_weaker)) is None:
                continue
            rivals = [
                each.highest_near(plane, line.frequency, spectrum.width) for each in self._spectra[:index]
            ]
            if best is not None:
                rivals.append(best.power)
            if line.power > _WORTH_SHORTENING * max(rivals, default=0.0):
                best = line
        return best

    def _most_power(self, plane: int, stop: int, bpms: Ints) -> float:
        """What a line would have if all the motion of a stretch were in it."""
        positions = self._block.positions[plane, bpms, :stop]
        return float(typical(np.einsum("bt,bt->b", positions, positions))) / 2

    def spectrum(self, plane: int, band: Band, line: Line | None) -> Spectrum | None:
        """Of the stretch that shows the line best, on the band's side of the half integer."""
        shown = [each for each in self._spectra if line is None or each.stop == line.stop]
        return shown[0].served(plane, band) if shown else None


def _folded(tunes: Floats | float) -> Floats:
    return np.asarray(np.abs(tunes - np.rint(tunes)))


class _RingSpectrum:
    """The power in x and in y at a typical one of some BPMs, over the columns before `stop`."""

    def __init__(self, block: TurnBlock, stop: int, bpms: Ints) -> None:
        power, counts, spans = hann_spectra(block, stop, bpms)
        self.stop = stop
        self._power = power + LEAST_NOISE**2
        self._floor = noise_level(self._power)
        self._count = float(typical(counts))
        self._freedom = spectrum_freedom(self._count)
        self._frequencies = np.arange(power.shape[-1]) / (2 * power.shape[-1] - 2)
        self.width = float(1 / typical(spans))
        self._peaks = [self._find_peaks(plane) for plane in (0, 1)]

    def served(self, plane: int, band: Band) -> Spectrum:
        """Where there are too many points, the highest of each group stands for it, at its own tune."""
        power = self._power[plane, 1:]
        group = -(-len(power) // _SPECTRUM_POINTS)
        bins = np.arange(0, len(power), group)
        if group > 1:
            bins += np.pad(power, (0, -len(power) % group)).reshape(-1, group).argmax(axis=1)
        frequencies, amplitudes = self._frequencies[1:][bins], np.sqrt(6 * power[bins] / self._count)
        if band.centre > 0.5:
            return Spectrum(1 - frequencies[::-1], amplitudes[::-1].copy())
        return Spectrum(frequencies, amplitudes)

    def highest_near(self, plane: int, tune: float, reach: float) -> float:
        near = np.abs(self._frequencies - _folded(tune)) <= reach
        return float(self._power[plane, near].max(initial=0.0))

    def line(self, plane: int, band: Band, if_weaker: bool) -> Line | None:
        """The strongest peak in the band that nothing else explains."""
        bins, frequencies, heights = self._peaks[plane]
        reach = _DRIVEN_REACH * self.width if band.driven else band.reach
        bar = float(least_power(self._freedom, _FALSE_TUNE / max(2 * reach / self.width, 10)))
        inside = np.flatnonzero(np.abs(frequencies - _folded(band.centre)) <= reach)
        for peak in inside[np.argsort(-heights[inside])[:_CANDIDATES]]:
            at, frequency, height = int(bins[peak]), float(frequencies[peak]), float(heights[peak])
            if self._power[plane, at] < bar * self._floor[plane]:
                break
            is_stronger = self._power[plane, at] > self._power[1 - plane, at] - self._floor[1 - plane]
            if (
                (is_stronger or if_weaker)
                and self._stands_out(plane, at, bar)
                and not self._is_sidelobe(plane, frequency, height)
                and not self._is_harmonic(frequency, height)
            ):
                return Line(float(_folded(band.centre)) if band.driven else frequency, self.stop, height)
        return None

    def _find_peaks(self, plane: int) -> tuple[Ints, Floats, Floats]:
        """Bins, frequencies and heights of the local maxima, by a parabola through the logarithms."""
        level = np.log(self._power[plane])
        bins = 1 + np.flatnonzero((level[1:-1] > level[:-2]) & (level[1:-1] >= level[2:]))
        below, at, above = level[bins - 1], level[bins], level[bins + 1]
        shift = 0.5 * (above - below) / (2 * at - below - above)
        frequencies = (bins + shift) * self._frequencies[1]
        heights = np.exp(at + np.minimum(0.25 * (above - below) * shift, 0.4))  # Hann's scalloping, at most
        clear = (frequencies > _CLEAR_OF_ZERO * self.width) & (
            frequencies < 0.5 - _CLEAR_OF_HALF * self.width
        )
        return bins[clear], frequencies[clear], heights[clear]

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
        bins = np.rint(sides / self._frequencies[1]).astype(np.int64)
        return float(np.sort(self._power[plane, bins])[:, len(_SHOULDER) // 2 - 1].max() / np.log(2))

    def _is_sidelobe(self, plane: int, frequency: float, height: float) -> bool:
        if self._power[plane].max() < height * (np.pi * 2) ** 2:  # The first sidelobe is lower than that.
            return False
        distance = np.abs(self._frequencies - frequency) / self.width
        far = distance > 1.8
        envelope = 1 / (np.pi * distance[far] * (distance[far] ** 2 - 1))  # of Hann's window
        return bool(np.any(self._power[plane, far] * (2 * envelope) ** 2 > height))

    def _is_harmonic(self, frequency: float, height: float) -> bool:
        """Whether the strongest lines in x and y could have made this one through a nonlinearity."""
        parents, sizes = np.zeros(2), np.zeros(2)
        for plane, (_, frequencies, heights) in enumerate(self._peaks):
            if len(heights):
                parents[plane], sizes[plane] = frequencies[heights.argmax()], np.sqrt(heights.max())
        size = np.sqrt(height)
        if size < _DYNAMIC_RANGE * sizes.max():
            return True
        if size >= _HARMONIC_FALL * sizes.max():
            return False
        near = np.abs(_folded(_MIXTURES @ parents) - frequency) < self.width
        if not near.any():
            return False
        weaker = np.where(_MIXTURES[near] != 0, sizes, np.inf).min(axis=1)
        return bool((size < weaker * _MIXTURE_FALLS[near]).any())
