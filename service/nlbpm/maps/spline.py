"""Evaluate the four buttons' bicubic B-splines.

A B-spline has one coefficient a node where a table of polynomials has sixteen, so a whole map stays in the
processor's cache, and its second derivatives are continuous, which Newton's method needs. The coefficients
have a border of one node: the cell (row, column) uses the 4 × 4 that start at that index.
"""

from typing import Any

import numpy as np

from nlbpm.arrays import Bytes, Floats
from nlbpm.compiled.parts import entry, inlined
from nlbpm.compiled.vectors import Quad, load_quad, store_quad

Nodes = tuple[Quad, Quad, Quad, Quad]
Weights = tuple[Any, Any, Any]  # floats or lanes

# A cell's flags. Bit TRUSTED << (1 + i) says that it is trusted without button i.
ON_MAP = 1
TRUSTED = 2


@inlined
def value_weights(t: Any) -> Weights:
    """Of the three rises between four nodes, for the value at the fraction t from the second to the third."""
    s = 1.0 - t
    return s * s * s * (-1 / 6), 1 / 6 + t * (0.5 + t * (0.5 - t * (1 / 3))), t * t * t * (1 / 6)


@inlined
def slope_weights(t: Any) -> Weights:
    s = 1.0 - t
    return 0.5 * s * s, 0.5 + t * s, 0.5 * t * t


@inlined
def weigh(rises: tuple[Any, Any, Any], weights: Weights) -> Any:
    return weights[0] * rises[0] + weights[1] * rises[1] + weights[2] * rises[2]


@inlined
def _value(p: Nodes, w: Weights) -> Quad:
    return p[1] + w[0] * (p[1] - p[0]) + w[1] * (p[2] - p[1]) + w[2] * (p[3] - p[2])


@inlined
def _slope(p: Nodes, w: Weights) -> Quad:
    return weigh((p[1] - p[0], p[2] - p[1], p[3] - p[2]), w)


@inlined
def _row(table: Floats, at: int) -> Nodes:
    return load_quad(table, at), load_quad(table, at + 1), load_quad(table, at + 2), load_quad(table, at + 3)


@entry
def evaluate(table: Floats, cells: Bytes, x: Floats, y: Floats, out: Floats) -> None:
    """Fill out[0] with φ or, if it has two planes, with φx and φy. Positions are in cells from the first node."""
    rows, columns = cells.shape
    for i in range(len(x)):
        if not (0 <= x[i] < columns and 0 <= y[i] < rows and cells[int(y[i]), int(x[i])] & ON_MAP):
            for plane in range(len(out)):
                for button in range(4):
                    out[plane, i, button] = np.nan
            continue
        tx, ty = x[i] - int(x[i]), y[i] - int(y[i])
        first, stride = int(y[i]) * (columns + 3) + int(x[i]), columns + 3
        r0, r1 = _row(table, first), _row(table, first + stride)
        r2, r3 = _row(table, first + 2 * stride), _row(table, first + 3 * stride)
        across, up = value_weights(tx), value_weights(ty)
        values = _value(r0, across), _value(r1, across), _value(r2, across), _value(r3, across)
        if len(out) == 1:
            store_quad(out, i, _value(values, up))
        else:
            across = slope_weights(tx)
            slopes = _slope(r0, across), _slope(r1, across), _slope(r2, across), _slope(r3, across)
            store_quad(out, i, _value(slopes, up))
            store_quad(out, len(x) + i, _slope(values, slope_weights(ty)))
