"""Angles, and averages that a few broken BPMs cannot move."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Floats, Ints

LEAST_RING = 3  # BPMs; of fewer, a median outvotes none

_SIGMAS_IN_A_MEDIAN = 1.4826  # of the absolute value of a normal variable
_GOLDEN = (5**0.5 - 1) / 2


def wrapped(angle: Floats) -> Floats:
    """Into (−π, π]."""
    return angle - 2 * np.pi * np.ceil((angle - np.pi) / (2 * np.pi))


def median(values: Floats) -> float:
    """Of the finite values, or NaN if there are none. On a ring's worth, it is ten times as fast as NumPy's."""
    ranked = values[np.isfinite(values)]
    ranked.sort()
    if not len(ranked):
        return np.nan
    return float(ranked.item((len(ranked) - 1) // 2) + ranked.item(len(ranked) // 2)) / 2


def or_zero(values: NDArray[Any]) -> NDArray[Any]:
    """Zero for what is not finite, at a fifth of the cost of `nan_to_num`."""
    return np.where(np.isfinite(values), values, 0)


def scatter(deviations: Floats) -> float:
    """The rms that the deviations would have without their outliers."""
    return _SIGMAS_IN_A_MEDIAN * median(np.abs(deviations))


def typical(values: NDArray[Any]) -> NDArray[Any]:
    """The upper tercile over BPMs: deaf to a spur at a few of them, and to half of them seeing nothing.

    The values are one for each BPM, or a row for each.
    """
    ranked = values.T.copy()
    ranked.sort()
    return ranked[..., typical_rank(len(values))]


def typical_rank(count: int) -> int:
    """From the lowest, which is 0."""
    return 2 * count // 3


def sample_of(indices: Ints, most: int) -> Ints:
    """Some of them, spread evenly but with no period, which might be that of the lattice or of a beat."""
    if len(indices) <= most:
        return indices
    return indices[_places(len(indices), most)]


@lru_cache(maxsize=16)
def _places(count: int, most: int) -> Ints:
    edges = np.arange(most + 1) * count // most
    places: Ints = edges[:-1] + (np.arange(most) ** 2 * _GOLDEN % 1 * np.diff(edges)).astype(np.int64)
    return places
