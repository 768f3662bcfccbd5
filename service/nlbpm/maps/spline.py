"""Evaluate the four buttons' bicubic B-splines.

A B-spline has one coefficient a node where a table of polynomials has sixteen, so a whole map stays in the
processor's cache, and its second derivatives are continuous, which Newton's method needs. The coefficients
have a border of one node: the cell (row, column) uses the 4 × 4 that start at that index.
"""

from typing import Any

import numpy as np

from nlbpm.arrays import Bytes, Floats
from nlbpm.jit import kernel
from nlbpm.maps.quads import load_quad, store_quad

Quad = Any

# A cell's flags. Bit TRUSTED << (1 + i) says that it is trusted without button i.
ON_MAP = 1
TRUSTED = 2


@kernel(forceinline=True)
def _cubic(p0: Quad, p1: Quad, p2: Quad, p3: Quad, t: float) -> tuple[Quad, Quad, Quad]:
    """Value, slope and curvature at the fraction t of the way from node 1 to node 2."""
    rise = p2 - p1
    bend = rise - (p1 - p0)
    change = (p3 - p2) - rise - bend
    slope = rise - 0.5 * bend
    value = p1 + (1 / 6) * bend + t * slope + (0.5 * t * t) * (bend + (t * (1 / 3)) * change)
    return value, slope + t * bend + (0.5 * t * t) * change, bend + t * change


@kernel(forceinline=True)
def _along_row(table: Floats, first: int, t: float) -> tuple[Quad, Quad, Quad]:
    p0, p1 = load_quad(table, first), load_quad(table, first + 1)
    p2, p3 = load_quad(table, first + 2), load_quad(table, first + 3)
    return _cubic(p0, p1, p2, p3, t)


@kernel(forceinline=True)
def expand(table: Floats, first: int, stride: int, tx: float, ty: float) -> tuple[Quad, ...]:
    """φ, φx, φy, φxx, φxy and φyy, in units of cells, at the fractions (tx, ty) of one cell."""
    v0, s0, c0 = _along_row(table, first, tx)
    v1, s1, c1 = _along_row(table, first + stride, tx)
    v2, s2, c2 = _along_row(table, first + 2 * stride, tx)
    v3, s3, c3 = _along_row(table, first + 3 * stride, tx)
    phi, phi_y, phi_yy = _cubic(v0, v1, v2, v3, ty)
    phi_x, phi_xy, _ = _cubic(s0, s1, s2, s3, ty)
    phi_xx, _, _ = _cubic(c0, c1, c2, c3, ty)
    return phi, phi_x, phi_y, phi_xx, phi_xy, phi_yy


@kernel(nogil=True)
def evaluate(table: Floats, cells: Bytes, x: Floats, y: Floats, out: Floats) -> None:
    """Fill out[0] with φ or, if it has two planes, with φx and φy. Positions are in cells from the first node."""
    rows, columns = cells.shape
    for i in range(len(x)):
        if not (0 <= x[i] < columns and 0 <= y[i] < rows and cells[int(y[i]), int(x[i])] & ON_MAP):
            out[:, i] = np.nan
            continue
        row, column = int(y[i]), int(x[i])
        stride = columns + 3
        terms = expand(table, row * stride + column, stride, x[i] - column, y[i] - row)
        if len(out) == 1:
            store_quad(out, i, terms[0])
        else:
            store_quad(out, i, terms[1])
            store_quad(out, len(x) + i, terms[2])
