"""Make a response map from a chamber, or from potentials on a grid."""

from collections.abc import Sequence
from dataclasses import astuple, fields

import numpy as np

from nlbpm.arrays import Complexes, Floats
from nlbpm.compiled.vectors import aligned
from nlbpm.maps import solver
from nlbpm.maps.archive import Arrays
from nlbpm.maps.cache import cached
from nlbpm.maps.chamber import Chamber
from nlbpm.maps.response import Grid, ResponseMap, Tables, own_factors

MAX_NODES = 1_000_000
_OUTLINE_POINTS = 256


def solve_map(chamber: Chamber) -> ResponseMap:
    def solve() -> Arrays:
        grid, potentials = solver.sample(chamber)
        return {"grid": np.array(astuple(grid)), "potentials": potentials}

    wall = chamber.wall
    content = wall.points.tobytes() + repr((wall.smooth, chamber.buttons)).encode()
    field = cached("field", content, {"grid", "potentials"}, solve)
    outline = wall.points
    if wall.smooth:
        outline = outline[:: (len(outline) - 1) // _OUTLINE_POINTS]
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
    may_fold = not button_outlines  # Only in an imported map can two places give the same signals.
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
    kx, ky = own_factors("sum", grid, tables)
    return ResponseMap(
        kx, ky, mirror_symmetric, sum_normalised, grid, potentials, outline, list(button_outlines), tables
    )


def _as_pairs(points: Complexes) -> Floats:
    return np.stack([points.real, points.imag], axis=-1)
