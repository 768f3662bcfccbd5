"""What the fit's compiled passes share: where the maps' tables lie, and the samples that are being worked on."""

from typing import Any

import numpy as np

from nlbpm.arrays import Bytes, Floats
from nlbpm.compiled.parts import inlined
from nlbpm.compiled.vectors import Lanes, load, store, where
from nlbpm.maps.spline import ON_MAP

Block = Any  # a record of BLOCK
Layout = Any  # a record of LAYOUT
Four = tuple[Any, Any, Any, Any]  # a float or lanes for each button

OK, BAD_SIGNAL, OUT_OF_RANGE = 0, 1, 2
X, Y, Q, CHI2, RESIDUAL, X_ERR, Y_ERR = range(7)
MEASUREMENTS = 7
SIZE = 64

# Where one map lies in the joined tables. Lengths are in mm, except `longest_step`, in cells.
LAYOUT = np.dtype(
    [(name, "i8") for name in ("coefficients", "cells", "starts", "start_nodes", "rows", "columns")]
    + [("diagonals", "i8")]  # 1 for that formula in linear mode
    + [(name, "f8") for name in ("x0", "y0", "dx", "dy", "kx", "ky", "largest_error", "longest_step")]
)
# `node` and `cell` are indices into a map's tables, and `sample` is a column of the output.
BLOCK = np.dtype(
    [(name, "f8", (SIZE, 4)) for name in ("raw", "phi", "px", "py")]
    + [("signals", "f8", (4, SIZE)), ("landing", "f8", (4, SIZE)), ("results", "f8", (MEASUREMENTS, SIZE))]
    + [(name, "f8", (3, SIZE)) for name in ("x_value", "x_slope", "y_value", "y_slope")]
    + [
        (name, "f8", (SIZE,))
        for name in ("total", "sigma", "w", "x", "y", "step_x", "step_y", "q", "lag", "doubt")
    ]
    + [(name, "u4", (SIZE,)) for name in ("sample", "node", "cell")]
    + [(name, "f8", (SIZE, 4)) for name in ("pxx", "pxy", "pyy")]
)


@inlined
def dot(u: Four, v: Four) -> Any:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2] + u[3] * v[3]


@inlined
def less(u: Four, factor: Any, v: Four) -> Four:
    return u[0] - factor * v[0], u[1] - factor * v[1], u[2] - factor * v[2], u[3] - factor * v[3]


@inlined
def clamp(value: Lanes, limit: float) -> Lanes:
    """Into [0, limit), NaN included, so that no signal can lead outside a table."""
    value = where(value > 0.0, value, 0.0)
    return where(value < limit - 1e-6, value, limit - 1e-6)


@inlined
def store_rows(rows: Floats, i: int, values: tuple[Lanes, ...]) -> None:
    for row in range(len(values)):
        store(rows, row * SIZE + i, values[row])


@inlined
def load_rows(rows: Floats, i: int) -> Four:
    return load(rows, i), load(rows, SIZE + i), load(rows, 2 * SIZE + i), load(rows, 3 * SIZE + i)


@inlined
def on_map(layout: Layout, cells: Bytes, x: float, y: float) -> bool:
    inside = 0 <= x < layout.columns and 0 <= y < layout.rows
    return bool(inside and cells[layout.cells + int(y) * layout.columns + int(x)] & ON_MAP)


@inlined
def refuse(out: Floats, codes: Bytes, sample: int, code: int) -> None:
    codes[sample] = code
    for row in range(MEASUREMENTS):
        out[row, sample] = np.nan
