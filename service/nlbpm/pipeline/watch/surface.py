"""Four signals as a point, and the surface on which a map puts every such point.

A point is three sums of the signals' logarithms, with the signs of x, of y and of x·y. The beam's current cancels
in them, and a change of one gain by a factor e^d moves each by ±d, wherever the beam is. The first two stand for
the position. The map gives the third from them, and what the signals have beyond that is the signed residual.
"""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial.chebyshev import chebgrid2d, chebvander2d
from numpy.typing import NDArray

from nlbpm.arrays import Floats
from nlbpm.compiled.parts import inlined, part
from nlbpm.maps.response import ResponseMap

Point = tuple[float, float, float]  # across, up, signed residual
Surface = NDArray[np.float32]  # the third sum, on a grid of (up, across)

# Each button's sign in the three sums, in the paper's order.
ACROSS = (-1.0, 1.0, -1.0, 1.0)
UP = (-1.0, -1.0, 1.0, 1.0)
SKEW = (1.0, -1.0, -1.0, 1.0)

_HALF_WIDTH = 12.0  # one pair of buttons has 400 times the signal of the other
_NODES = 193
_CELL = 2 * _HALF_WIDTH / (_NODES - 1)
_DEGREE = 8
_MOST_FITTED = 2000
_RIDGE = 1e-7
_SURFACES: WeakKeyDictionary[ResponseMap, Surface] = WeakKeyDictionary()


def surface_of(response: ResponseMap) -> Surface:
    """That of point-like buttons, which is the same in every mirrored chamber, and a smooth fit to the rest."""
    if response not in _SURFACES:
        phi = response.potentials[response.trusted(*response.grid.nodes(response.potentials.shape))]
        phi = phi[(phi > 0).all(axis=1)]
        sums = np.log(phi[:: len(phi) // _MOST_FITTED + 1]) @ np.array([ACROSS, UP, SKEW]).T
        across, up = np.tanh(sums[:, :2].T / 4)
        terms = chebvander2d(up, across, (_DEGREE, _DEGREE))
        rest = sums[:, 2] - 4 * np.arctanh(across * up)
        normal = terms.T @ terms + _RIDGE * (len(terms) + 1) * np.eye(terms.shape[1])
        weights = np.linalg.solve(normal, terms.T @ rest).reshape(_DEGREE + 1, _DEGREE + 1)
        axis = np.tanh(np.linspace(-_HALF_WIDTH, _HALF_WIDTH, _NODES) / 4)
        table = 4 * np.arctanh(np.outer(axis, axis)) + chebgrid2d(axis, axis, weights)
        _SURFACES[response] = table.astype(np.float32)
    return _SURFACES[response]


def landmarks(surfaces: Surface) -> Floats:
    """Nine heights of each surface, out to about half the radius, by which to tell one from another."""
    nodes = _NODES // 2 + np.array([-16, 4, 16])
    return surfaces[:, nodes[:, None], nodes].reshape(len(surfaces), 9).astype(np.float64)


@inlined
def _cell_of(value: float) -> tuple[int, float]:
    cells = (value + _HALF_WIDTH) * (1 / _CELL)
    if not cells > 0.0:  # NaN too, so that no signal can lead outside the table.
        cells = 0.0
    cells = min(cells, _NODES - 1.000001)
    return int(cells), cells - int(cells)


@inlined
def height(surface: Surface, across: float, up: float) -> tuple[float, float, float]:
    """The map's third sum there, and its slopes along the first two."""
    column, right = _cell_of(across)
    row, above = _cell_of(up)
    corner, beside = float(surface[row, column]), float(surface[row, column + 1])
    over, opposite = float(surface[row + 1, column]), float(surface[row + 1, column + 1])
    lower, upper = corner + right * (beside - corner), over + right * (opposite - over)
    rise = beside - corner + above * (opposite - over - beside + corner)
    return lower + above * (upper - lower), rise * (1 / _CELL), (upper - lower) * (1 / _CELL)


@inlined
def sums_of(s1: float, s2: float, s3: float, s4: float) -> tuple[float, float, float]:
    rising, falling = np.log(s4 / s1), np.log(s2 / s3)
    return rising + falling, rising - falling, np.log(s1 / s2 * (s4 / s3))


@inlined
def sensitivity(button: int, slope_across: float, slope_up: float) -> float:
    """How far the residual moves for a change of 1 in the logarithm of that button's gain; ±1 at the centre."""
    return SKEW[button] - ACROSS[button] * slope_across - UP[button] * slope_up


@part
def with_gain(surface: Surface, point: Point, button: int, change: float) -> Point:
    """Where the point would be if the logarithm of that button's gain were larger by `change`."""
    across, up = point[0] + ACROSS[button] * change, point[1] + UP[button] * change
    skew = point[2] + height(surface, point[0], point[1])[0] + SKEW[button] * change
    return across, up, skew - height(surface, across, up)[0]


@inlined
def distance(point: Point, other: Point) -> float:
    return float(np.sqrt((point[0] - other[0]) ** 2 + (point[1] - other[1]) ** 2))


@inlined
def point_in(values: Floats) -> Point:
    return values[0], values[1], values[2]


@inlined
def put_point(values: Floats, point: Point) -> None:
    values[0], values[1], values[2] = point
