"""Make a response map from a chamber, or from potentials on a grid."""

from collections.abc import Sequence
from dataclasses import astuple, fields

import numpy as np

from nlbpm.arrays import Complexes, Floats
from nlbpm.compiled.vectors import aligned
from nlbpm.errors import InputError
from nlbpm.maps import solver
from nlbpm.maps.archive import Arrays
from nlbpm.maps.cache import cached
from nlbpm.maps.chamber import Chamber
from nlbpm.maps.response import Grid, ResponseMap, Tables

MAX_NODES = 1_000_000
_OUTLINE_POINTS = 256


def solve_map(chamber: Chamber) -> ResponseMap:
    def solve() -> Arrays:
        grid, potentials = solver.sample(chamber)
        return {"grid": np.array(astuple(grid)), "potentials": potentials}

    wall = chamber.wall
    content = wall.points.tobytes() + repr((wall.smooth, chamber.buttons)).encode()
    field = cached("field", content, {"grid", "potentials"}, solve)
    outline = wall.points[:: (len(wall.points) - 1) // _OUTLINE_POINTS if wall.smooth else 1]
    return make_map(
        Grid(*field["grid"].tolist()),
        field["potentials"],
        outline=_as_pairs(outline),
        button_outlines=[_as_pairs(chamber.button_line(index)) for index in range(4)],
        mirror_symmetric=chamber.mirror_symmetric,
        sum_normalised=False,
    )


def make_map(
    grid: Grid,
    potentials: Floats,
    *,
    outline: Floats,
    button_outlines: Sequence[Floats],
    mirror_symmetric: bool,
    sum_normalised: bool,
) -> ResponseMap:
    """`potentials` is (y, x, button), with NaN off the map. A map with no button outlines was not solved here."""
    may_fold = not button_outlines
    potentials = np.where(np.isfinite(potentials).all(axis=-1, keepdims=True), potentials, np.nan)
    potentials = np.ascontiguousarray(potentials, dtype=np.float64)

    def work_out() -> Arrays:
        # SciPy takes long to load, and a warm cache needs none of it.
        from nlbpm.maps.tabulate import tabulate

        tables = tabulate(grid, potentials, may_fold)
        return {name: np.asarray(value) for name, value in vars(tables).items()}

    content = repr((grid, potentials.shape, may_fold)).encode() + potentials.tobytes()
    arrays = cached("tables", content, {field.name for field in fields(Tables)}, work_out)
    largest_error = float(arrays.pop("largest_error"))
    tables = Tables(largest_error=largest_error, **{name: aligned(array) for name, array in arrays.items()})
    kx, ky = _linear_factors(grid, tables.coefficients)
    return ResponseMap(
        kx, ky, mirror_symmetric, sum_normalised, grid, potentials, outline, list(button_outlines), tables
    )


def _as_pairs(points: Complexes) -> Floats:
    return np.stack([points.real, points.imag], axis=-1)


def _linear_factors(grid: Grid, coefficients: Floats) -> tuple[float, float]:
    """One over the slopes of the two differences over the sum, at the origin.

    In NumPy, so that loading a map does not wait for the compiler.
    """

    def weights(t: float) -> tuple[Floats, Floats]:
        basis = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
        return basis @ [1, t, t**2, t**3], basis @ [0, 1, 2 * t, 3 * t**2]

    (column, tx), (row, ty) = divmod(-grid.x0 / grid.dx, 1), divmod(-grid.y0 / grid.dy, 1)
    patch = coefficients[int(row) : int(row) + 4, int(column) : int(column) + 4]
    (across, slope_x), (upward, slope_y) = weights(tx), weights(ty)
    phi = upward @ (across @ patch)
    factors = []
    for slope, signs in (
        (upward @ (slope_x @ patch) / grid.dx, np.array([-1, 1, -1, 1])),
        (slope_y @ (across @ patch) / grid.dy, np.array([-1, -1, 1, 1])),
    ):
        rise = (signs @ slope - signs @ phi * slope.sum() / phi.sum()) / phi.sum()
        if not rise > 0:
            raise InputError(
                "a button's signal falls as the beam moves toward it; check the order of the buttons"
            )
        factors.append(float(1 / rise))
    return factors[0], factors[1]
