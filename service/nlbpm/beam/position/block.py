"""What the fit's compiled passes share: where the maps' tables lie, and the samples that are being worked on."""

from typing import Any

import numpy as np

from nlbpm.arrays import Bytes, Floats, Singles
from nlbpm.compiled.parts import inlined
from nlbpm.compiled.vectors import Lanes, load, store, where
from nlbpm.maps.spline import ON_MAP

Block = Any  # a record of BLOCK
Layout = Any  # a record of LAYOUT
Four = tuple[Any, Any, Any, Any]  # a float or lanes for each button

OK, BAD_SIGNAL, OUT_OF_RANGE = 0, 1, 2
X, Y, Q, CHI2, RESIDUAL, X_ERR, Y_ERR, CODE = range(8)  # the rows of results
MEASUREMENTS = 7
SIZE = 64

# Where one map lies in the joined tables. Lengths are in mm, except `longest_step`, in cells.
LAYOUT = np.dtype(
    [(name, "i8") for name in ("coefficients", "cells", "starts", "start_nodes", "rows", "columns")]
    + [("diagonals", "i8")]  # 1 for that formula in linear mode
    + [(name, "f8") for name in ("x0", "y0", "dx", "dy", "kx", "ky", "largest_error", "longest_step")]
)
# The caller fills `given` and `given_sigma`, and reads `results` and `linear`. The rest is in the order of the work.
# `node` and `cell` are indices into a map's tables, and `sample` is a column of the results. `sound` masks a
# cell's flags, so that nothing is trusted of a fit that noise leaves unresolved. The rows from `start` to `pyy` are
# the four lanes of nlbpm.compiled.quads, and the other rows of four are buttons.
BLOCK = np.dtype(
    [("given", "f8", (4, SIZE)), ("given_sigma", "f8", (SIZE,))]
    + [(name, "f8", (MEASUREMENTS + 1, SIZE)) for name in ("results", "linear", "retried")]
    + [("signals", "f8", (4, SIZE))]
    + [(name, "f8", (SIZE,)) for name in ("total", "sigma", "x", "y", "q")]
    + [(name, "f4", (7, SIZE)) for name in ("x_weights", "y_weights")]
    + [("phi", "f8", (4, SIZE))]
    + [(name, "f4", (4, SIZE)) for name in ("start", "rise", "px", "py", "pxx", "pxy", "pyy")]
    + [(name, "f4", (4, SIZE)) for name in ("model", "miss", "tangent_x", "tangent_y", "landing")]
    + [(name, "f4", (SIZE,)) for name in ("a", "b", "w", "along_x", "along_y")]
    + [(name, "f4", (SIZE,)) for name in ("step_x", "step_y", "q_change", "doubt")]
    + [(name, "u4", (SIZE,)) for name in ("node", "cell", "sound")]
    + [("sample", "i8", (SIZE,))]
)


@inlined
def dot(u: Four, v: Four) -> Any:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2] + u[3] * v[3]


@inlined
def less(u: Four, factor: Any, v: Four) -> Four:
    return u[0] - factor * v[0], u[1] - factor * v[1], u[2] - factor * v[2], u[3] - factor * v[3]


@inlined
def times(factor: Any, u: Four) -> Four:
    return factor * u[0], factor * u[1], factor * u[2], factor * u[3]


@inlined
def clamp(value: Lanes, limit: float) -> Lanes:
    """Into [0, limit), NaN included, so that no signal can lead outside a table."""
    highest = limit * (1 - 1e-7)
    value = where(value > 0.0, value, 0.0)
    return where(value < highest, value, highest)


@inlined
def store_rows(rows: Floats | Singles, i: int, values: tuple[Lanes, ...]) -> None:
    for row in range(len(values)):
        store(rows, row * SIZE + i, values[row])


@inlined
def load_rows(rows: Floats | Singles, i: int) -> Four:
    return load(rows, i), load(rows, SIZE + i), load(rows, 2 * SIZE + i), load(rows, 3 * SIZE + i)


@inlined
def on_map(layout: Layout, cells: Bytes, x: float, y: float) -> bool:
    if not (0 <= x < layout.columns and 0 <= y < layout.rows):
        return False
    return bool(cells[layout.cells + int(y) * layout.columns + int(x)] & ON_MAP != 0)


@inlined
def refuse(results: Floats, sample: int, code: int) -> None:
    results[CODE, sample] = code
    for row in range(MEASUREMENTS):
        results[row, sample] = np.nan
