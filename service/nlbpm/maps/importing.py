"""Make a response map from a site's own points: one button's potential or all four, on all or part of the plane."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nlbpm.arrays import Bools, Complexes, Floats
from nlbpm.errors import InputError
from nlbpm.maps.build import make_map
from nlbpm.maps.gridding import OffGridError, centred, on_grid
from nlbpm.maps.plausibility import check_not_decibels, check_size
from nlbpm.maps.response import Grid, ResponseMap
from nlbpm.maps.smoothing import NOISY, Smoothed, is_noisy, smooth, spacing
from nlbpm.maps.symmetry import disagreement, merged, mirrored, turned

_ONE_SIDED = 0.25  # A map that reaches less far than this, beside its other side, is half of one.
_SEAM = 0.01  # the largest relative difference between a map and its image, where they meet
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
    finite = np.isfinite(x) & np.isfinite(y) & np.isfinite(values).all(axis=1)
    if not finite.any():
        raise InputError("no row has a number in each of the columns; choose them with --columns")
    check_size(x[finite], y[finite])
    if may_be_decibels:
        on_map = finite & (values != 0).all(axis=1)
        check_not_decibels(x[on_map] + 1j * y[on_map], values[on_map])
    if (values[finite] < 0).sum() > (values[finite] > 0).sum():  # a negative voltage, or induced charge
        values = -values
    lit = finite & (values > 0).all(axis=1)
    if not lit.any() or (values[finite] < 0).mean() > 0.2:
        raise InputError(
            "the values are zero or of both signs, as no potential is; choose them with --columns"
        )
    x, y, values = x[lit], y[lit], values[lit]
    grid, potentials, buttons, notes = _four_potentials(x, y, values, rotate, smoothing)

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
    totals = sums[known] if len(buttons) == 1 else values.sum(axis=1)
    sum_normalised = bool(known.any()) and any(
        np.ptp(each) < _CONSTANT_SUM * each.max() for each in (sums[known], totals)
    )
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


def _four_potentials(
    x: Floats, y: Floats, values: Floats, rotate: bool, smoothing: bool
) -> tuple[Grid, Floats, list[int], list[str]]:
    """On a grid over the whole plane; then which button each column is, and what was done."""
    try:
        grid, given = on_grid(x, y, values)
    except OffGridError:
        if not smoothing:
            raise
        grid, given = None, None
    buttons = _which_buttons(x, y, values, (grid.dx, grid.dy) if grid else (spacing(x + 1j * y),) * 2)
    # (y, x), as the arrays' axes are.
    halves = tuple(
        axis for axis, z in enumerate((y, x)) if min(-z.min(), z.max()) < _ONE_SIDED * np.abs(z).max()
    )
    if len(buttons) == 1 and halves:
        raise InputError(
            "one button's potential is needed over the whole plane, on both sides of x = 0 and y = 0; "
            "a half or a quadrant will do only with all four buttons"
        )
    notes = []
    axes = (0, 1) if len(buttons) == 1 else halves
    if axes:
        missing = "other three buttons follow" if len(buttons) == 1 else "rest of the plane follows"
        notes.append(f"The {missing} by {'rotation' if rotate else 'reflection'}.")

    points, ordered = x + 1j * y, values[:, np.argsort(buttons)]
    columns = buttons
    if grid is None or given is None or (smoothing and is_noisy(points, values, given)):
        smoothed = _smoothed(points, ordered, halves, rotate)
        grid, given, columns = smoothed.grid, smoothed.potentials, sorted(buttons)
        notes += smoothed.notes
        axes = () if halves else axes
    potentials = np.full((*given.shape[:2], 4), np.nan)
    potentials[..., columns] = given
    if axes:
        grid, potentials = _complete(grid, potentials, axes, rotate)
    return grid, potentials, buttons, notes


def _smoothed(points: Complexes, values: Floats, halves: tuple[int, ...], rotate: bool) -> Smoothed:
    """A part of the plane is smoothed together with its images, or its noise would leave a step where they meet."""
    if not halves:
        return smooth(points, values)
    own_noise = smooth(points, values).noise
    if rotate:
        for turn, buttons in ((1j, [2, 0, 3, 1]), (-1, [3, 2, 1, 0]))[2 - len(halves) :]:
            points, values = np.r_[points, turn * points], np.r_[values, values[:, buttons]]
    for axis in () if rotate else halves:
        image, buttons = (-points.conj(), [1, 0, 3, 2]) if axis else (points.conj(), [2, 3, 0, 1])
        points, values = np.r_[points, image], np.r_[values, values[:, buttons]]
    try:
        whole = smooth(points, values)
        if whole.noise < 1.4 * own_noise + NOISY:
            return whole
    except InputError:
        pass
    raise InputError(
        f"the map does not go smoothly into its image by {'rotation' if rotate else 'reflection'}; "
        "check --symmetry, or give all four buttons over the whole plane"
    )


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


def _complete(grid: Grid, potentials: Floats, axes: tuple[int, ...], rotate: bool) -> tuple[Grid, Floats]:
    grid, potentials = centred(grid, potentials, (0, 1) if rotate else axes, square=rotate)
    for axis in (0, 1) if rotate else axes:
        if rotate:
            image = turned(turned(potentials)) if axis == 0 else turned(potentials)
        else:
            image = mirrored(potentials, axis)
        if (seam := disagreement(potentials, image)) > _SEAM:
            raise InputError(
                f"the map differs by {seam:.1%} from its image by {'rotation' if rotate else 'reflection'}, where "
                "they meet; check --symmetry, or give all four buttons over the whole plane"
            )
        potentials = merged(potentials, image)
    return grid, potentials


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
        _, whole = centred(grid, potentials, (0, 1))
    except InputError:
        return False
    return all(disagreement(whole, mirrored(whole, axis)) < _SYMMETRIC for axis in (0, 1))


def _outline(grid: Grid, known: Bools) -> Floats:
    """Up the right ends of the rows, and down their left ends."""
    rows = np.flatnonzero(known.any(axis=1))
    left, right = known[rows].argmax(axis=1), known.shape[1] - 1 - known[rows, ::-1].argmax(axis=1)
    columns, rows = (
        np.concatenate([right, left[::-1], right[:1]]),
        np.concatenate([rows, rows[::-1], rows[:1]]),
    )
    return np.stack([grid.x0 + grid.dx * columns, grid.y0 + grid.dy * rows], axis=1)
