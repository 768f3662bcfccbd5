"""The spectrum of the turns at a typical BPM, under Hann's window."""

import numpy as np
import scipy.fft

from nlbpm.arrays import Bools, Floats, Ints, Singles
from nlbpm.beam.optics.demodulation import drift_basis, fit_modes, subtract
from nlbpm.beam.optics.robust import typical_rank
from nlbpm.beam.optics.tapers import hann, of_unit_energy
from nlbpm.beam.optics.turn_block import TurnBlock
from nlbpm.compiled.parts import summing_entry

_SAMPLES = 1 << 16  # of each plane at a time, so that the cost of a turn does not grow with the record
_LEAST_TOGETHER = 2  # BPMs; the FFT takes four rows at once


def hann_spectra(block: TurnBlock, stop: int, bpms: Ints) -> tuple[Floats, Ints, Ints]:
    """The typical power, (planes, bins), in which white noise gives its variance; each BPM's count and span."""
    length = scipy.fft.next_fast_len(-(-stop // 2), True) * 2
    highest = np.zeros((2, len(bpms) - typical_rank(len(bpms)), length // 2 + 1), np.float32)
    counts, spans = block.counts(stop)[bpms], np.full(len(bpms), stop)
    basis, whole = drift_basis(stop), hann(stop)
    together = max(_SAMPLES // stop, _LEAST_TOGETHER)
    for first in range(0, len(bpms), together):
        some = slice(first, first + together)
        left, usable = _without_drifts(block, bpms[some], basis)
        windows = whole
        if len(with_gaps := (counts[some] < stop).nonzero()[0]):
            windows = whole[None].repeat(len(usable), axis=0)
            for row in with_gaps.tolist():
                windows[row], spans[first + row] = _hann_over(usable[row])
        left *= windows
        _keep_highest(np.abs(scipy.fft.rfft(left, length)), highest)
    return np.square(highest[:, -1], dtype=np.float64), counts, spans


def _without_drifts(block: TurnBlock, bpms: Ints, basis: Singles) -> tuple[Singles, Bools]:
    """(planes, BPMs, turns), and which turns are usable."""
    stop = basis.shape[1]
    positions, usable = np.empty((2, len(bpms), stop), np.float32), block.usable[bpms, :stop]
    for plane in (0, 1):
        positions[plane] = block.positions[plane, bpms, :stop]
    drifts, left = fit_modes(positions, usable, basis).coefficients, np.empty_like(positions)
    for plane in (0, 1):
        subtract(positions[plane], usable, basis, drifts[plane], left[plane])
    return left, usable


def _hann_over(usable: Bools) -> tuple[Singles, int]:
    """A window of unit energy from the first usable turn to the last, and how many turns it spans."""
    start, end = int(usable.argmax()), len(usable) - int(usable[::-1].argmax())
    window = np.zeros(len(usable), np.float32)
    window[start:end] = hann(end - start) * usable[start:end]
    return of_unit_energy(window), end - start


@summing_entry
def _keep_highest(sizes: Singles, highest: Singles) -> None:
    """Sort (planes, BPMs, bins) into the highest so far, (planes, ranks, bins). It writes over the sizes."""
    for plane in range(len(sizes)):
        for bpm in range(sizes.shape[1]):
            for rank in range(highest.shape[1]):
                for at in range(sizes.shape[2]):
                    new, kept = sizes[plane, bpm, at], highest[plane, rank, at]
                    highest[plane, rank, at] = new if new > kept else kept
                    sizes[plane, bpm, at] = kept if new > kept else new
