"""The spectrum of the turns at a typical BPM, under Hann's window."""

import numpy as np
import scipy.fft

from nlbpm.arrays import Bools, Floats, Ints, Singles
from nlbpm.beam.optics.demodulation import drift_basis, fit_modes, subtract
from nlbpm.beam.optics.robust import typical_rank
from nlbpm.beam.optics.tapers import hann, of_unit_energy
from nlbpm.beam.optics.turn_block import TurnBlock
from nlbpm.compiled.parts import entry
from nlbpm.compiled.vectors import LANES, load, magnitude, store, where

_SAMPLES = 1 << 16  # of each plane at a time, so that the cost of a turn does not grow with the record
_LEAST_TOGETHER = 2  # BPMs; the FFT takes four rows at once


def hann_spectra(block: TurnBlock, stop: int, bpms: Ints) -> tuple[Floats, Ints, Ints]:
    """The typical power, (planes, bins), in which white noise gives its variance; each BPM's count and span."""
    length = scipy.fft.next_fast_len(-(-stop // 2), True) * 2
    bins = length // 2 + 1
    width = bins + -bins % LANES
    highest = np.zeros((len(bpms) - typical_rank(len(bpms)), 2, width), np.float32)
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
        sizes = np.zeros((len(usable), 2, width), np.float32)
        np.abs(scipy.fft.rfft(left, length), out=sizes.swapaxes(0, 1)[:, :, :bins])
        _keep_highest(sizes, highest)
    return np.square(highest[-1, :, :bins], dtype=np.float64), counts, spans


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


@entry
def _keep_highest(sizes: Singles, highest: Singles) -> None:
    """Sort (BPMs, planes, bins) into the highest so far, (ranks, planes, bins). The bins fill whole lanes."""
    width = 2 * sizes.shape[2]
    for bpm in range(len(sizes)):
        for at in range(0, width, LANES):
            new = load(sizes, bpm * width + at)
            for rank in range(len(highest)):
                kept = load(highest, rank * width + at)
                # `magnitude` changes nothing, but keeps this from becoming a masked store, which is slow on AMD.
                store(highest, rank * width + at, magnitude(where(new > kept, new, kept)))
                new = where(new > kept, kept, new)
