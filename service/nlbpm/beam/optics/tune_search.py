"""Find each plane's betatron line in the spectrum of the whole ring, or find that there is none."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.beam.optics.demodulation import fit_lines, noise_variance, power_spectra
from nlbpm.beam.optics.significance import least_power, spectrum_freedom
from nlbpm.beam.optics.turn_block import HANN, MIN_TURNS, POSITIONS, TurnBlock

LEAST_NOISE = 1e-6  # mm; below this, "noise" is rounding, which has lines of its own

# Distances between lines are in widths: one over the number of turns.
_FALSE_TUNE = 1e-5  # the chance that noise alone gives a tune
_DYNAMIC_RANGE = 1e-4  # in amplitude, below the strongest line
_DRIVEN_REACH = 0.75  # widths from a shaker's tune within which its line must be
_CLEAR_OF_ZERO, _CLEAR_OF_HALF = 3.0, 1.0  # widths; nearer, a line merges with drift or its mirror image
_SHOULDER = np.arange(2, 18)  # widths to either side, where the local noise is read
_CANDIDATES = 6
_GROUP = 8  # turns; how finely a kick is timed
_STILL = 0.1  # the most power before a kick, as a share of that after it
_SHORTER, _WORTH_SHORTENING = 4, 1.3
_HARMONIC_FALL = 0.5  # the most that a harmonic's amplitude keeps from one order to the next
_MIXTURES = np.array(
    [(m, n) for m in range(13) for n in range(-12, 13) if 2 <= m + abs(n) <= (4 if m and n else 12)]
)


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
    tune: float  # good to a few hundredths of a width
    stop: int  # the column of the block up to which the motion is worth using
    power: float
    noise: Floats  # each BPM's, in mm


def from_the_kick(block: TurnBlock) -> TurnBlock:
    """The block without any still turns before a kick, whose sudden start would get past every window."""
    bpms, turns = block.usable.shape
    groups = (turns - 1) // _GROUP
    alive = block.usable.any(axis=1)
    if groups < 2 * MIN_TURNS // _GROUP or not alive.any():
        return block
    end = groups * _GROUP + 1
    pairs = block.usable[:, : end - 1] & block.usable[:, 1:end]
    steps = (np.diff(block.series[:, POSITIONS, :end]) * pairs[:, None]).reshape(bpms, 2, groups, _GROUP)
    activity = _typical(np.einsum("bpgt,bpgt->bg", steps, steps)[alive])
    lasting = np.minimum.reduce([activity[:-2], activity[1:-1], activity[2:]])  # unlike a glitch
    loud = int(np.argmax(lasting > lasting.max() / 4))
    start = (loud + 1) * _GROUP
    if loud == 0 or turns - start < MIN_TURNS or activity[: max(loud - 1, 1)].mean() > _STILL * lasting.max():
        return block
    series, usable = block.series[:, :, start:].copy(), block.usable[:, start:].copy()
    return TurnBlock(series, usable, block.masked, block.first_turn + start)


def find_lines(block: TurnBlock, bands: Sequence[Band]) -> list[Line | None]:
    """Each plane's line. A kick that dies early hides in a long window, so shorter ones are tried too."""
    lines: list[Line | None] = [None, None]
    longer: list[_RingSpectrum] = []
    for stop in _stops(block):
        spectrum = _RingSpectrum(block, stop)
        for plane, band in enumerate(bands):
            if (line := spectrum.line(plane, band)) is None:
                continue
            rivals = [other.highest_near(plane, line.tune, spectrum.width) for other in longer]
            if (best := lines[plane]) is not None:
                rivals.append(best.power)
            if line.power > _WORTH_SHORTENING * max(rivals, default=0.0):
                lines[plane] = line
        longer.append(spectrum)
    return lines


def _stops(block: TurnBlock) -> list[int]:
    """The ends of ever shorter stretches, each of which holds enough turns at some BPM."""
    alive = np.flatnonzero(block.usable.any(axis=0))
    stops: list[int] = []
    length = alive[-1] + 1 - alive[0] if len(alive) else 0
    while length >= MIN_TURNS:
        stop = int(alive[0] + length)
        if np.count_nonzero(block.usable[:, :stop], axis=1).max() < (2 if stops else 1) * MIN_TURNS:
            break
        stops.append(stop)
        length //= _SHORTER
    return stops


def _typical(values: Floats | Ints) -> Floats:
    """The upper tercile over BPMs: deaf to a spur at a few of them, and to half of them seeing nothing."""
    rank = 2 * len(values) // 3
    return np.asarray(np.partition(values, rank, axis=0)[rank], dtype=np.float64)


def _folded(tunes: Floats | float) -> Floats:
    return np.asarray(np.abs(tunes - np.round(tunes)))


class _RingSpectrum:
    """The power in x and in y at a typical BPM, over the columns before `stop`."""

    def __init__(self, block: TurnBlock, stop: int) -> None:
        window = block.window(stop, HANN)
        drift = fit_lines(block.series, POSITIONS.stop, window, ())
        power = power_spectra(drift.residuals(block.series, POSITIONS), window)
        alive = window.count > 0
        self._stop = stop
        self._noise = np.sqrt(noise_variance(power)) + LEAST_NOISE
        self._power = _typical(power if alive.all() else power[alive]) + LEAST_NOISE**2
        self._floor = noise_variance(self._power)
        self._freedom = spectrum_freedom(_typical(window.count[alive]))
        self._frequencies = np.linspace(0, 0.5, power.shape[-1])
        self.width = float(1 / _typical(window.span[alive]))
        self._peaks = [self._find_peaks(plane) for plane in (0, 1)]

    def highest_near(self, plane: int, tune: float, reach: float) -> float:
        near = np.abs(self._frequencies - _folded(tune)) <= reach
        return float(self._power[plane, near].max(initial=0.0))

    def line(self, plane: int, band: Band) -> Line | None:
        """The strongest peak in the band that nothing else explains."""
        bins, frequencies, heights = self._peaks[plane]
        reach = _DRIVEN_REACH * self.width if band.driven else band.reach
        bar = least_power(self._freedom, _FALSE_TUNE / max(2 * reach / self.width, 10))
        inside = np.flatnonzero(np.abs(frequencies - _folded(band.centre)) <= reach)
        for peak in inside[np.argsort(-heights[inside])[:_CANDIDATES]]:
            at, frequency, height = int(bins[peak]), float(frequencies[peak]), float(heights[peak])
            if self._power[plane, at] < bar * self._floor[plane]:
                break
            if (
                self._power[plane, at] > bar * self._shoulders(plane, at)
                and self._power[plane, at] > self._power[1 - plane, at] - self._floor[1 - plane]
                and not self._is_sidelobe(plane, frequency, height)
                and not self._is_harmonic(frequency, height)
            ):
                tune = band.centre if band.driven else band.unfold(frequency)
                return Line(tune, self._stop, height, self._noise[:, plane])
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

    def _shoulders(self, plane: int, at: int) -> float:
        """The noise on the higher side of a peak: that of a coloured floor, or of another line's skirt."""
        sides = _folded(self._frequencies[at] + np.outer([-self.width, self.width], _SHOULDER))
        bins = np.rint(sides / self._frequencies[1]).astype(np.int64)
        return float(np.sort(self._power[plane, bins])[:, len(_SHOULDER) // 2 - 1].max() / np.log(2))

    def _is_sidelobe(self, plane: int, frequency: float, height: float) -> bool:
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
        orders = np.abs(_MIXTURES)
        weaker = np.where(orders > 0, sizes, np.inf).min(axis=1)
        most = weaker * _HARMONIC_FALL ** (orders.sum(axis=1) - 1)
        near = np.abs(_folded((_MIXTURES * parents).sum(axis=1)) - frequency) < self.width
        size = np.sqrt(height)
        return bool(size < _DYNAMIC_RANGE * sizes.max() or np.any(near & (size < most)))
