"""Refuse a map's points where their unit cannot be the one that they were read in."""

import numpy as np

from nlbpm.arrays import Complexes, Floats
from nlbpm.errors import InputError

_SIZES = (0.5, 2000.0)  # mm across
_LEVELS = (-200.0, -3.0)  # dB; a negative potential comes closer to zero, by the wall
_CLEARLY_BETTER = 2.5  # times
_DEGREE = 6
_FEWEST_POINTS = 25


def check_size(x: Floats, y: Floats) -> None:
    size = max(np.ptp(x), np.ptp(y))
    if size and not _SIZES[0] <= size <= _SIZES[1]:
        raise InputError(f"the map would be {size:.3g} mm across; check the unit of x and y")


def check_not_decibels(points: Complexes, values: Floats) -> None:
    """A potential obeys Laplace's equation and its logarithm does not, which tells levels from negative volts."""
    if len(points) < _FEWEST_POINTS or np.abs(values).max() > 300:
        return
    look_like_levels = _LEVELS[0] < values.min() and values.max() < _LEVELS[1]
    distances = np.abs(points)
    near = distances <= max(np.sort(distances)[_FEWEST_POINTS - 1], np.median(distances) * 0.7)
    points, values = points[near], values[near]
    amplitudes = 10 ** (values / 20)
    if np.ptp(values, axis=0).min() == 0:
        return
    as_they_are, as_levels = _misfit(points, values) + 1e-4, _misfit(points, amplitudes) + 1e-4
    if look_like_levels:
        are_levels = as_they_are * _CLEARLY_BETTER > as_levels
    else:
        are_levels = as_levels * _CLEARLY_BETTER < as_they_are
    if are_levels:
        raise InputError(
            f"the values, from {values.min():.4g} to {values.max():.4g} near the centre, seem to be "
            "in dB; say so in their headings, or give --signal-unit dB or linear"
        )


def _misfit(points: Complexes, values: Floats) -> float:
    """What harmonic polynomials leave of the values, over their spread."""
    powers = (points / np.abs(points).max())[:, None] ** np.arange(_DEGREE + 1)
    terms = np.hstack([powers.real, powers.imag[:, 1:]])
    residuals = values - terms @ np.linalg.lstsq(terms, values)[0]
    return float((residuals.std(axis=0) / values.std(axis=0).clip(1e-300)).mean())
