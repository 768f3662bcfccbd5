"""The white noise under spectra, whatever lines they hold."""

import math

import numpy as np
import scipy.fft

from nlbpm.arrays import Bools, Floats, Singles
from nlbpm.beam.optics.demodulation import overlaps
from nlbpm.beam.optics.turn_sums import fold_turns

_NOISE_TURNS = 512  # twice the number of frequencies at which the noise is read
_MEDIAN_POWER = math.log(2)  # of noise, over its mean


class NoiseMeter:
    """Reads each BPM's noise on one turn, under a window."""

    def __init__(self, usable: Bools, window: Singles) -> None:
        self._window = window
        self._scale = _MEDIAN_POWER * overlaps(usable, window[None])[:, 0, 0]
        self._length = min(scipy.fft.next_fast_len(len(window), True), _NOISE_TURNS)

    def variance(self, residuals: Singles) -> Floats:
        # Folding a record onto a shorter one samples its spectrum at fewer frequencies.
        folded = np.zeros((len(residuals), self._length), np.float32)
        fold_turns(residuals, self._window, folded)
        sizes = _middle(np.abs(scipy.fft.rfft(folded))[:, 1:-1])
        variance: Floats = np.square(sizes, dtype=np.float64) / self._scale
        return variance


def noise_level(power: Singles | Floats) -> float:
    """The white level under a spectrum, from its median."""
    bins = power[1 : -1 : max(2 * (len(power) - 1) // _NOISE_TURNS, 1)]
    return float(_middle(bins.copy())) / _MEDIAN_POWER


def _middle(values: Singles | Floats) -> Singles | Floats:
    """Of the last axis, which is sorted in place: for so few values, that is the quickest way."""
    values.sort()
    return values[..., values.shape[-1] // 2]
