"""Weighted least squares of four buttons' phasors Cᵢ to the beam's complex amplitudes Aₓ and A_y."""

import math

import numpy as np

from nlbpm.arrays import Bools, Complexes, Floats
from nlbpm.compiled.parts import entry


def fit_buttons(
    signals: Floats, slopes: Floats, free_sum: Bools, phasors: Complexes, weights: Floats
) -> tuple[Complexes, Floats, Complexes]:
    """The amplitudes, their errors and the Cᵢ that they predict. The first arguments are a `ButtonResponse`'s."""
    shape = free_sum.shape
    amplitudes, errors = np.empty((*shape, 2), np.complex128), np.empty((*shape, 2))
    predicted = np.empty((*shape, 4), np.complex128)
    _fit_each(
        signals.reshape(-1, 4),
        slopes.reshape(-1, 2, 4).copy(),
        free_sum.reshape(-1),
        np.ascontiguousarray(phasors).reshape(-1, 4),
        np.ascontiguousarray(weights).reshape(-1, 4),
        amplitudes.reshape(-1, 2),
        errors.reshape(-1, 2),
        predicted.reshape(-1, 4),
    )
    return amplitudes, errors, predicted


@entry
def _fit_each(
    signals: Floats,
    slopes: Floats,
    free_sum: Bools,
    phasors: Complexes,
    weights: Floats,
    amplitudes: Complexes,
    errors: Floats,
    predicted: Complexes,
) -> None:
    """It writes over the slopes."""
    for bpm in range(len(signals)):
        # Where the sum is free, a term in φᵢ is fitted too: the same as taking it out of data and slopes.
        norm = in_x = in_y = xx = xy = yy = 0.0
        common = pull_x = pull_y = 0j
        for button in range(4):
            probe = weights[bpm, button] * signals[bpm, button]
            norm += probe * signals[bpm, button]
            in_x += probe * slopes[bpm, 0, button]
            in_y += probe * slopes[bpm, 1, button]
            common += probe * phasors[bpm, button]
        share = (1.0 if free_sum[bpm] else 0.0) / norm
        for button in range(4):
            slopes[bpm, 0, button] -= share * in_x * signals[bpm, button]
            slopes[bpm, 1, button] -= share * in_y * signals[bpm, button]
            x, y, weight = slopes[bpm, 0, button], slopes[bpm, 1, button], weights[bpm, button]
            xx, xy, yy = xx + weight * x * x, xy + weight * x * y, yy + weight * y * y
            pull_x += weight * x * phasors[bpm, button]
            pull_y += weight * y * phasors[bpm, button]
        inverse = 1 / (xx * yy - xy * xy) if xy * xy < (1 - 1e-12) * xx * yy else np.nan
        ax, ay = (yy * pull_x - xy * pull_y) * inverse, (xx * pull_y - xy * pull_x) * inverse
        amplitudes[bpm, 0], amplitudes[bpm, 1] = ax, ay
        errors[bpm, 0], errors[bpm, 1] = math.sqrt(yy * inverse), math.sqrt(xx * inverse)
        for button in range(4):
            moved = ax * slopes[bpm, 0, button] + ay * slopes[bpm, 1, button]
            predicted[bpm, button] = moved + common * (share * signals[bpm, button])
