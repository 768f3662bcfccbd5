"""Make a response map from a site's own points: one button's potential or all four, on all or part of the plane."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nlbpm.arrays import Bools, Floats
from nlbpm.errors import InputError
from nlbpm.maps.build import make_map
from nlbpm.maps.completing import BOTH_AXES, Symmetry, completed, one_sided_axes, smoothed_with_images
from nlbpm.maps.gridding import OffGridError, centred, on_grid
from nlbpm.maps.plausibility import check_not_decibels, check_size
from nlbpm.maps.response import Grid, ResponseMap
from nlbpm.maps.smoothing import is_noisy, smooth, spacing
from nlbpm.maps.symmetry import disagreement, mirrored

_FOLDED = 0.01  # A smaller share of folded points is the grid's coarseness by the buttons' edges.
_SYMMETRIC = 1e-3
_CONSTANT_SUM = 2e-3  # leaves room for values printed with three or four digits


@dataclass(frozen=True)
class Imported:
    map: ResponseMap
    buttons: list[int]  # which button, from 0 in the paper's order, each column of values turned out to be
    notes: list[str]  # what was done or assumed


def import_points(
    x: Floats,
    y: Floats,
    values: Floats,
    *,
    rotate: bool = False,
    volts: float | None = None,
    keep_folds: bool = False,
    smoothing: bool = True,
    may_be_decibels: bool = False,
) -> Imported:
    """x and y are in mm, and `values` is (points, 1 or 4). A point with a zero or NaN is off the map."""
    x, y, values = _on_the_map(x, y, values, may_be_decibels)
    symmetry: Symmetry = "rotation" if rotate else "reflection"
    grid, potentials, buttons, notes = _four_potentials(x, y, values, symmetry, smoothing)

    sums = potentials.sum(axis=-1)
    known = np.isfinite(sums)
    if holes := int((ndimage.binary_fill_holes(known) & ~known).sum()):
        notes.append(f"Points missing inside the map: {holes:,}. The trusted region keeps clear of them.")
    if not keep_folds and (beyond := _beyond_folds(grid, potentials)).sum() > _FOLDED * known.sum():
        nearest = np.hypot(*grid.nodes(known.shape))[beyond].min()
        notes.append(
            f"The map folds back, first at {nearest:.1f} mm from the centre: beyond, its signals repeat those\n"
            "further in, as no 2D field's do. That part is left out; if it is real, import with --keep-folds."
        )
        potentials[beyond], known = np.nan, known & ~beyond
    sum_normalised = _is_constant(sums[known])
    if len(buttons) == 4:  # Smoothing may have spoilt a sum that was constant in the file.
        sum_normalised = sum_normalised or _is_constant(values.sum(axis=1))
    if sum_normalised:
        potentials /= sums[..., None]
    elif volts is None and values.max() > 1:
        potentials /= values.max()
        notes.append(
            f"The button is taken to be at the largest value, {values.max():g}; --volts sets it. It scales only q."
        )
    else:
        potentials /= volts or 1.0
    bpm = make_map(
        grid,
        potentials,
        outline=_outline(grid, known),
        button_outlines=[],
        mirror_symmetric=_is_mirror_symmetric(grid, potentials),
        sum_normalised=sum_normalised,
    )
    return Imported(bpm, buttons, notes)


def _on_the_map(x: Floats, y: Floats, values: Floats, may_be_decibels: bool) -> tuple[Floats, Floats, Floats]:
    """The points that have potentials, and those made positive."""
    finite = np.isfinite(x) & np.isfinite(y) & np.isfinite(values).all(axis=1)
    if not finite.any():
        raise InputError("no row has a number in each of the columns; choose them with --columns")
    x, y, values = x[finite], y[finite], values[finite]
    check_size(x, y)
    if may_be_decibels:
        nonzero = (values != 0).all(axis=1)
        check_not_decibels(x[nonzero] + 1j * y[nonzero], values[nonzero])
    if (values < 0).sum() > (values > 0).sum():  # a negative voltage, or induced charge
        values = -values
    positive = (values > 0).all(axis=1)
    if not positive.any() or (values < 0).mean() > 0.2:
        raise InputError(
            "the values are zero or of both signs, as no potential is; choose them with --columns"
        )
    return x[positive], y[positive], values[positive]


def _is_constant(sums: Floats) -> bool:
    return bool(len(sums) and np.ptp(sums) < _CONSTANT_SUM * sums.max())


def _four_potentials(
    x: Floats, y: Floats, values: Floats, symmetry: Symmetry, smoothing: bool
) -> tuple[Grid, Floats, list[int], list[str]]:
    """On a grid over the whole plane; then which button each column is, and what was done."""
    points = x + 1j * y
    try:
        grid, given = on_grid(x, y, values)
        steps = (grid.dx, grid.dy)
    except OffGridError:
        if not smoothing:
            raise
        grid, given = None, None
        steps = (spacing(points), spacing(points))
    buttons = _which_buttons(x, y, values, steps)

    notes = []
    one_sided = one_sided_axes(x, y)
    to_complete = one_sided
    if len(buttons) == 1 and one_sided:
        raise InputError(
            "one button's potential is needed over the whole plane, on both sides of x = 0 and y = 0; "
            "a half or a quadrant will do only with all four buttons"
        )
    if len(buttons) == 1:
        to_complete = BOTH_AXES
        notes.append(f"The other three buttons follow by {symmetry}.")
    elif one_sided:
        notes.append(f"The rest of the plane follows by {symmetry}.")

    columns = buttons
    if grid is None or given is None or (smoothing and is_noisy(points, values, given)):
        ordered, columns = values[:, np.argsort(buttons)], sorted(buttons)
        if one_sided:
            smoothed = smoothed_with_images(points, ordered, one_sided, symmetry)
            to_complete = ()
        else:
            smoothed = smooth(points, ordered)
        grid, given = smoothed.grid, smoothed.potentials
        notes += smoothed.notes
    potentials = np.full((*given.shape[:2], 4), np.nan)
    potentials[..., columns] = given
    if to_complete:
        grid, potentials = completed(grid, potentials, to_complete, symmetry)
    return grid, potentials, buttons, notes


def _which_buttons(x: Floats, y: Floats, values: Floats, steps: tuple[float, ...]) -> list[int]:
    """Near the origin, each potential rises toward its own button."""
    distance = np.hypot(x / steps[0], y / steps[1])
    if distance.min() > 1:
        raise InputError(
            f"the map does not cover (0, 0), from which positions are measured: x runs from {x.min():g} to "
            f"{x.max():g} mm and y from {y.min():g} to {y.max():g} mm"
        )
    near = distance < 4
    plane = np.stack([x[near], y[near], np.ones(near.sum())], axis=1)
    slope_x, slope_y, _ = np.linalg.lstsq(plane, np.log(values[near]))[0]
    buttons = [int(right) + 2 * int(up) for right, up in zip(slope_x > 0, slope_y > 0, strict=True)]
    on_axis = np.minimum(abs(slope_x), abs(slope_y)) <= 0.05 * np.hypot(slope_x, slope_y) + 1e-9
    if on_axis.any() or len(set(buttons)) < len(buttons):
        raise InputError(
            "at (0, 0), each potential must rise toward a quadrant of its own, and these do not; check --columns, "
            "and for an upright cross of buttons, turn the map by 45° and give the BPM that roll"
        )
    return buttons


def _beyond_folds(grid: Grid, potentials: Floats) -> Bools:
    """The points where the ratios along the two diagonals turn the wrong way, and any that those cut off."""
    logs = np.log(potentials)
    (a_y, a_x), (b_y, b_x) = (
        np.gradient(logs[..., one] - logs[..., other]) for one, other in ((3, 0), (1, 2))
    )
    folded = ndimage.binary_dilation(a_x * b_y - a_y * b_x > 0, iterations=2)
    known = np.isfinite(logs).all(axis=-1)
    labels = ndimage.label(known & ~folded)[0]
    centre = labels.flat[np.hypot(*grid.nodes(known.shape)).argmin()]
    return np.asarray(known & (labels != centre) & (centre > 0))


def _is_mirror_symmetric(grid: Grid, potentials: Floats) -> bool:
    try:
        _, whole = centred(grid, potentials, BOTH_AXES)
    except InputError:
        return False
    return all(disagreement(whole, mirrored(whole, axis)) < _SYMMETRIC for axis in BOTH_AXES)


def _outline(grid: Grid, known: Bools) -> Floats:
    """Up the right ends of the rows, and down their left ends."""
    rows = np.flatnonzero(known.any(axis=1))
    left = known[rows].argmax(axis=1)
    right = known.shape[1] - 1 - known[rows, ::-1].argmax(axis=1)
    columns = np.concatenate([right, left[::-1], right[:1]])
    rows = np.concatenate([rows, rows[::-1], rows[:1]])
    return np.stack([grid.x0 + grid.dx * columns, grid.y0 + grid.dy * rows], axis=1)
