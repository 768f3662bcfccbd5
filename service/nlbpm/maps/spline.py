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
def bend_weights(t: Any) -> Weights:
    return t - 1.0, 1.0 - 2.0 * t, t


@inlined
def _value(p: Nodes, w: Weights) -> Quad:
    return p[1] + w[0] * (p[1] - p[0]) + w[1] * (p[2] - p[1]) + w[2] * (p[3] - p[2])


@inlined
def _derivative(p: Nodes, w: Weights) -> Quad:
    return w[0] * (p[1] - p[0]) + w[1] * (p[2] - p[1]) + w[2] * (p[3] - p[2])


@inlined
def _along_row(table: Floats, at: int, value: Weights, derivative: Weights) -> tuple[Quad, Quad]:
    p = load_quad(table, at), load_quad(table, at + 1), load_quad(table, at + 2), load_quad(table, at + 3)
    return _value(p, value), _derivative(p, derivative)


@inlined
def expand(
    table: Floats,
    first: int,
    stride: int,
    x_value: Weights,
    x_rate: Weights,
    y_value: Weights,
    y_rate: Weights,
) -> tuple[Quad, Quad, Quad, Quad]:
    """φ, φx, φy and φxy, in units of cells. With weights of bends for the rates, the middle two are φxx and φyy."""
    v0, d0 = _along_row(table, first, x_value, x_rate)
    v1, d1 = _along_row(table, first + stride, x_value, x_rate)
    v2, d2 = _along_row(table, first + 2 * stride, x_value, x_rate)
    v3, d3 = _along_row(table, first + 3 * stride, x_value, x_rate)
    values, rates = (v0, v1, v2, v3), (d0, d1, d2, d3)
    return (
        _value(values, y_value),
        _value(rates, y_value),
        _derivative(values, y_rate),
        _derivative(rates, y_rate),
    )


@inlined
def expand_at(table: Floats, first: int, stride: int, x: float, y: float) -> tuple[Quad, Quad, Quad, Quad]:
    """The same, at a position in cells on the map whose coefficients start at `first`."""
    tx, ty = x - int(x), y - int(y)
    corner = first + int(y) * stride + int(x)
    return expand(
        table, corner, stride, value_weights(tx), slope_weights(tx), value_weights(ty), slope_weights(ty)
    )


@entry
def evaluate(table: Floats, cells: Bytes, x: Floats, y: Floats, out: Floats) -> None:
    """Fill out[0] with φ or, if it has two planes, with φx and φy. Positions are in cells from the first node."""
    rows, columns = cells.shape
    for i in range(len(x)):
        if not (0 <= x[i] < columns and 0 <= y[i] < rows and cells[int(y[i]), int(x[i])] & ON_MAP):
            out[:, i] = np.nan
            continue
        terms = expand_at(table, 0, columns + 3, x[i], y[i])
        if len(out) == 1:
            store_quad(out, i, terms[0])
        else:
            store_quad(out, i, terms[1])
            store_quad(out, len(x) + i, terms[2])
