"""Linear mode's formulas. Each gives two ratios of the signals, which kx and ky turn into a position."""

from typing import Literal, get_args

import numpy as np

from nlbpm.arrays import Floats

Formula = Literal["sum", "diagonals"]
FORMULAS: tuple[Formula, ...] = get_args(Formula)
FORMULA_NAMES = {"sum": "difference over sum", "diagonals": "the diagonals"}

_RIGHT, _UP = np.array([-1, 1, -1, 1]), np.array([-1, -1, 1, 1])


def linear_ratios(formula: Formula, signals: Floats) -> tuple[Floats, Floats]:
    """x / kx and y / ky for signals of shape (..., 4); NaN where a sum to divide by is not positive and finite."""
    s1, s2, s3, s4 = np.moveaxis(signals, -1, 0)
    with np.errstate(all="ignore"):
        if formula == "diagonals":
            rising, falling = (s4 - s1) / _divisor(s4 + s1), (s3 - s2) / _divisor(s3 + s2)
            return (rising - falling) / 2, (rising + falling) / 2
        total = _divisor(s1 + s2 + s3 + s4)
        return ((s2 + s4) - (s1 + s3)) / total, ((s3 + s4) - (s1 + s2)) / total


def _divisor(total: Floats) -> Floats:
    return np.where((total > 0) & (total < np.inf), total, np.nan)


def ratio_slopes(formula: Formula, phi: Floats, along_x: Floats, along_y: Floats) -> tuple[float, float]:
    """How fast the first ratio rises with x, and the second with y, where the map has that φ and those slopes."""
    groups = [[0, 3], [1, 2]] if formula == "diagonals" else [[0, 1, 2, 3]]

    def rise(signs: Floats, slope: Floats, phi: Floats) -> float:
        return float((signs @ slope - signs @ phi * slope.sum() / phi.sum()) / phi.sum())

    across = [rise(_RIGHT[group], along_x[group], phi[group]) for group in groups]
    up = [rise(_UP[group], along_y[group], phi[group]) for group in groups]
    return sum(across) / len(groups), sum(up) / len(groups)
