"""Put a list of points on the regular grid that they came from."""

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.errors import InputError
from nlbpm.maps.build import MAX_NODES
from nlbpm.maps.response import Grid

_ROUNDING = 0.02  # of a step: how far printing may have moved a coordinate
_FEWEST_LINES = 4


class OffGridError(InputError):
    """The points are not one each on the nodes of a regular grid."""


def on_grid(x: Floats, y: Floats, values: Floats) -> tuple[Grid, Floats]:
    """`values` is (points, buttons). The result is (y, x, buttons), with NaN where there is no point."""
    (x0, dx, columns), (y0, dy, rows) = _lines(x, "x"), _lines(y, "y")
    gridded = _blank(rows.max() + 1, columns.max() + 1, values.shape[1])
    gridded[rows, columns] = values
    repeats = ~np.isclose(gridded[rows, columns], values, rtol=1e-4, atol=0).all(axis=1)
    if repeats.any():
        first = repeats.argmax()
        raise OffGridError(f"the point ({x[first]:g}, {y[first]:g}) mm is there twice, with different values")
    return Grid(x0, y0, dx, dy), gridded


def centred(grid: Grid, values: Floats, axes: tuple[int, ...], square: bool = False) -> tuple[Grid, Floats]:
    """Widen the grid with NaN until it reaches as far to both sides of the origin, along these axes of (y, x)."""
    starts, steps, sizes = [grid.y0, grid.x0], (grid.dy, grid.dx), list(values.shape[:2])
    halves = [round(2 * start / step) for start, step in zip(starts, steps, strict=True)]  # in half steps
    reaches = [max(-first, first + 2 * (size - 1)) for first, size in zip(halves, sizes, strict=True)]
    if square and (abs(grid.dx / grid.dy - 1) > 1e-4 or (halves[0] - halves[1]) % 2):
        raise InputError("to be rotated, the grid needs the same steps and lines in x and in y")
    before = [0, 0]
    for axis in axes:
        if abs(starts[axis] / steps[axis] - halves[axis] / 2) > _ROUNDING:
            raise InputError(
                f"the grid's lines in {'yx'[axis]} do not lie evenly about 0, so the map has no image on it; "
                "make a grid that has a point at (0, 0)"
            )
        reach = max(reaches) if square else reaches[axis]
        before[axis] = (halves[axis] + reach) // 2
        sizes[axis] = reach + 1
        starts[axis] = -reach * steps[axis] / 2
    widened = _blank(sizes[0], sizes[1], values.shape[2])
    widened[before[0] : before[0] + values.shape[0], before[1] : before[1] + values.shape[1]] = values
    return Grid(starts[1], starts[0], grid.dx, grid.dy), widened


def _blank(rows: int, columns: int, buttons: int) -> Floats:
    if int(rows) * int(columns) > MAX_NODES:
        raise InputError(
            f"the whole grid would have {columns:,} × {rows:,} points; the limit is {MAX_NODES:,}, "
            "and a hundred steps across the chamber's height are enough"
        )
    return np.full((rows, columns, buttons), np.nan)


def _lines(values: Floats, name: str) -> tuple[float, float, Ints]:
    """The first grid line, the step, and each value's line."""
    places, which = np.unique(values, return_inverse=True)
    gaps = np.diff(places)
    wide = gaps[gaps > 1e-5 * (places[-1] - places[0])]  # The others are rounding.
    if len(wide) + 1 < _FEWEST_LINES:
        raise InputError(f"a map is a grid, but {name} has fewer than {_FEWEST_LINES} different values")
    lines = np.concatenate([[0], np.cumsum(np.rint(gaps / np.median(wide)))]).astype(np.int64)
    step, first = np.polyfit(lines, places, 1)
    misses = np.abs(first + step * lines - places)
    # A step that doubles part of the way would pass for a grid with every other line missing.
    if misses.max() > _ROUNDING * step or len(wide) < 0.95 * lines[-1] - 1:
        raise OffGridError(
            f"the points are not on a regular grid: the steps in {name} run from {wide.min():.4g} to "
            f"{wide.max():.4g} mm; have the field program write a grid with one step in x and one in y"
        )
    return float(first), float(step), lines[which]
