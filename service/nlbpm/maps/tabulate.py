"""Work out a map's tables from its potentials. This is the step that needs SciPy, and that the cache saves."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nlbpm.arrays import Bools, Floats
from nlbpm.errors import InputError
from nlbpm.maps.response import Grid, Tables
from nlbpm.maps.spline import ON_MAP, TRUSTED
from nlbpm.maps.starts import start_table
from nlbpm.maps.trust import depth_inside, mimicked_nodes, trusted_nodes

LARGEST_ERROR = 1 / 15  # of the distance from the centre to the edge
_BORDER = 4  # nodes made up beyond the edge, so that the spline does not ring inside it
_EXTRAPOLATIONS = ((3, -3, 1), (2, -1), (1,))  # quadratic, linear and constant, from the nearest node on


def tabulate(grid: Grid, potentials: Floats, may_fold: bool) -> Tables:
    known = np.asarray(np.isfinite(potentials).all(axis=-1))
    row, column = -grid.y0 / grid.dy, -grid.x0 / grid.dx
    inside = 0 <= row <= known.shape[0] - 1 and 0 <= column <= known.shape[1] - 1
    if not (inside and known[round(row), round(column)]):
        raise InputError("the map does not cover (0, 0), from which positions are measured")
    centre = round(row), round(column)
    coefficients = spline_coefficients(potentials)
    slopes = _slopes_at_nodes(coefficients)
    depth = depth_inside(grid, known)
    usable = np.asarray((potentials > 0).all(axis=-1))
    cells = _whole_cells(known) * np.uint8(ON_MAP)
    starts = []
    for table, masked in enumerate((None, 0, 1, 2, 3)):
        trusted = trusted_nodes(grid, potentials, slopes, depth, centre, masked)
        if may_fold:
            trusted &= ~mimicked_nodes(potentials, slopes, trusted, masked)
        if masked is None and not trusted[centre]:
            raise InputError(
                "the map does not fix a position even at its centre: it needs positive signals that differ "
                "from place to place, on at least three grid steps to each side of (0, 0)"
            )
        cells |= _whole_cells(trusted) * np.uint8(TRUSTED << table)
        starts.append(start_table(potentials, *slopes, usable, masked))
    bends = _bends(coefficients, slopes)
    return Tables(coefficients, cells, bends, np.array(starts), LARGEST_ERROR * float(depth[centre]))


def _whole_cells(nodes: Bools) -> Bools:
    return nodes[:-1, :-1] & nodes[:-1, 1:] & nodes[1:, :-1] & nodes[1:, 1:]


def spline_coefficients(potentials: Floats) -> Floats:
    """For nlbpm.maps.spline, from four values at each node; NaN off the map."""
    values = np.pad(potentials, ((_BORDER, _BORDER), (_BORDER, _BORDER), (0, 0)), constant_values=np.nan)
    for _ in range(_BORDER):
        _grow(values)
    gaps = np.isnan(values[..., 0])
    rows, columns = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    values = values[rows, columns]
    for axis in (0, 1):
        values = ndimage.spline_filter1d(values, 3, axis=axis, mode="mirror")
    return np.ascontiguousarray(values[_BORDER - 1 : 1 - _BORDER, _BORDER - 1 : 1 - _BORDER])


def _grow(values: Floats) -> None:
    """Add one layer of nodes, each from the highest order of extrapolation that its neighbours allow."""
    known = np.isfinite(values[..., 0])
    rows, columns = np.nonzero(ndimage.binary_dilation(known) & ~known)
    padded = np.pad(values, ((3, 3), (3, 3), (0, 0)), constant_values=np.nan)

    def extrapolated(weights: tuple[int, ...], up: int, right: int) -> Floats:
        terms = [w * padded[rows + 3 + k * up, columns + 3 + k * right] for k, w in enumerate(weights, 1)]
        return np.asarray(sum(terms))

    for weights in reversed(_EXTRAPOLATIONS):
        guesses = np.array([extrapolated(weights, *side) for side in ((0, 1), (0, -1), (1, 0), (-1, 0))])
        found = np.isfinite(guesses[..., 0]).any(axis=0)
        values[rows[found], columns[found]] = np.nanmean(guesses[:, found], axis=0)


def _slopes_at_nodes(coefficients: Floats) -> tuple[Floats, Floats]:
    across = (coefficients[:, 2:] - coefficients[:, :-2]) / 2
    upward = (coefficients[2:] - coefficients[:-2]) / 2
    along_x = (across[:-2] + 4 * across[1:-1] + across[2:]) / 6
    along_y = (upward[:, :-2] + 4 * upward[:, 1:-1] + upward[:, 2:]) / 6
    return along_x, along_y


def _bends(coefficients: Floats, slopes: tuple[Floats, Floats]) -> NDArray[np.float32]:
    """A spline's second derivatives are averages of its coefficients' second differences, which so bound them."""
    xx, yy = np.diff(coefficients, 2, axis=1)[1:-1], np.diff(coefficients, 2, axis=0)[:, 1:-1]
    xy = np.diff(np.diff(coefficients, axis=0), axis=1)[1:, 1:]
    bend = np.sqrt(np.maximum(np.vecdot(xx, xx), np.vecdot(yy, yy)) + np.vecdot(xy, xy))
    # The model is q times φ, so a step that changes q bends it as well.
    phi = coefficients[1:-1, 1:-1]
    with np.errstate(all="ignore"):
        bend += sum(np.vecdot(slope, slope) for slope in slopes) / np.linalg.norm(phi, axis=-1)
        bend = np.nan_to_num(bend, nan=np.inf)
        return ndimage.maximum_filter(bend, 4, origin=-1)[:-1, :-1].astype(np.float32)
