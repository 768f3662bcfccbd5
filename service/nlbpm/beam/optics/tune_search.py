"""Find each plane's betatron line in the spectrum of the whole ring, or find that there is none."""

import numpy as np

from nlbpm.arrays import Ints
from nlbpm.beam.optics.ring_spectrum import Band, Line, RingSpectrum
from nlbpm.beam.optics.robust import sample_of, typical
from nlbpm.beam.optics.turn_block import MIN_TURNS, TurnBlock
from nlbpm.beam.optics.values import Spectrum

_BPMS = 24  # whose spectra stand for the ring's
_SHORTER, _WORTH_SHORTENING = 4, 1.3
_ANYWHERE = Band(0.25, 0.25)


class TuneSearch:
    """A kick that dies early hides in a long window, so shorter ones are searched too."""

    def __init__(self, block: TurnBlock) -> None:
        self._block = block
        # The column where each ends, and the BPMs that stand for it.
        self._stretches: list[tuple[int, Ints]] = []
        self._spectra: list[RingSpectrum] = []  # of the first few; the others have not been needed
        stop = block.turns
        while stop >= (least := (2 if self._stretches else 1) * MIN_TURNS):
            counts = block.counts(stop)
            if counts[counts.argmax()] < least:
                break
            self._stretches.append((stop, sample_of((counts >= MIN_TURNS).nonzero()[0], _BPMS)))
            stop //= _SHORTER

    def line(self, plane: int, band: Band = _ANYWHERE, if_weaker: bool = False) -> Line | None:
        """`if_weaker` admits a line that is stronger in the other plane, and so may be that plane's."""
        best: Line | None = None
        for index, (stop, bpms) in enumerate(self._stretches):
            if best is not None and self._most_power(plane, stop, bpms) < _WORTH_SHORTENING * best.power:
                break
            if index == len(self._spectra):
                self._spectra.append(RingSpectrum(self._block, stop, bpms))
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
