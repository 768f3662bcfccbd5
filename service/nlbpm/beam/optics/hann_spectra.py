"""The spectrum of the turns at a typical BPM, under Hann's window."""

import numpy as np
import scipy.fft

from nlbpm.arrays import Bools, Floats, Ints
from nlbpm.beam.optics.demodulation import fit_modes, make_basis, power_spectra, subtract
from nlbpm.beam.optics.robust import typical
from nlbpm.beam.optics.turn_block import Singles, TurnBlock, taper

_SPECTRUM_SAMPLES = (
    1 << 16
)  # of each plane at a time, so that the cost of a turn does not grow with the record


def hann_spectra(block: TurnBlock, stop: int, bpms: Ints) -> tuple[Floats, Ints, Ints]:
    """The typical power, (planes, bins), in which white noise gives its variance; each BPM's count and span."""
    length = scipy.fft.next_fast_len(-(-stop // 2), True) * 2
    power = np.empty((len(bpms), 2, length // 2 + 1), np.float32)
    counts, spans = block.counts(stop)[bpms], np.full(len(bpms), stop)
    basis, whole = make_basis(stop, ()), _hann_over(np.ones(stop, bool))[0]
    together = max(_SPECTRUM_SAMPLES // stop, 4)
    for first in range(0, len(bpms), together):
        some = slice(first, first + together)
        positions, usable = (
            np.ascontiguousarray(block.positions[:, bpms[some], :stop]),
            block.usable[bpms[some], :stop],
        )
        drifts, left = fit_modes(positions, usable, basis).coefficients, np.empty_like(positions)
        for plane in (0, 1):
            subtract(positions[plane], usable, basis, drifts[plane], left[plane])
        windows = np.repeat(whole[None], len(usable), axis=0)
        for row in np.flatnonzero(counts[some] < stop).tolist():
            windows[row], spans[first + row] = _hann_over(usable[row])
        left *= windows
        power[some] = power_spectra(left, length).swapaxes(0, 1)
    return typical(power), counts, spans


def _hann_over(usable: Bools) -> tuple[Singles, int]:
    """A window of unit energy from the first usable turn to the last, and how many turns it spans."""
    start, end = int(usable.argmax()), len(usable) - int(usable[::-1].argmax())
    window = np.zeros(len(usable))
    window[start:end] = taper(end - start, (end - start) / 2) * usable[start:end]
    return (window / np.sqrt((window**2).sum())).astype(np.float32), end - start
