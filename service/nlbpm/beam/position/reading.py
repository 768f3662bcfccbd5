"""The compiled pass that reads a map at a block's positions.

φ is a node's coefficient, in double precision, and what the spline rises from there, in single. So twice as many
values fit in a register, and rounding is a part in ten million of the rise over one cell, not of φ.
"""

import numpy as np

from nlbpm.arrays import Floats, Singles
from nlbpm.beam.position.block import SIZE, Block, Layout, clamp, load_rows, store_rows
from nlbpm.compiled.parts import inlined, part
from nlbpm.compiled.quads import by_button, gather, gather_buttons, spread
from nlbpm.compiled.vectors import LANES, Lanes, double, load, single, store, whole
from nlbpm.maps.spline import Weights, slope_weights, value_weights, weigh

Spline = tuple[Floats, Singles]  # the coefficients, and their `rises`
Three = tuple[Lanes, Lanes, Lanes]


def rises(coefficients: Floats) -> Singles:
    """Shape (2, nodes, 4): from each coefficient to the next in x, and to the next in y."""
    table = np.zeros((2, *coefficients.shape), np.float32)
    table[0, :, :-1], table[1, :-1] = np.diff(coefficients, axis=1), np.diff(coefficients, axis=0)
    return table.reshape(2, -1, 4)


@inlined
def _store_axis(rows: Singles, i: int, fraction: Lanes) -> None:
    t = single(fraction)
    value, slope = value_weights(t), slope_weights(t)
    store_rows(rows, i, (t, value[0], value[1], value[2], slope[0], slope[1], slope[2]))


@inlined
def _axis(rows: Singles, i: int) -> tuple[Lanes, Weights, Weights]:
    value = spread(rows, SIZE + i), spread(rows, 2 * SIZE + i), spread(rows, 3 * SIZE + i)
    slope = spread(rows, 4 * SIZE + i), spread(rows, 5 * SIZE + i), spread(rows, 6 * SIZE + i)
    return spread(rows, i), value, slope


@inlined
def _three(table: Singles, first: int, step: int, block: Block, i: int) -> Three:
    nodes = block.node
    return (
        gather(table, first, nodes, i),
        gather(table, first + step, nodes, i),
        gather(table, first + 2 * step, nodes, i),
    )


@inlined
def _bend(rise: Three, t: Lanes) -> Lanes:
    left, right = rise[1] - rise[0], rise[2] - rise[1]
    return left + t * (right - left)


@inlined
def _expand(block: Block, i: int, table: Singles, first: int, stride: int) -> None:
    """The lanes of quads from sample i on, in units of cells. φxx is linear between two rows, which does for a step.

    `v` is what each of the four rows rises from its second node to x, and `s` is its slope there.
    """
    tx, x_value, x_slope = _axis(block.x_weights, i)
    row = _three(table, first, 1, block, i)
    v0, s0 = weigh(row, x_value), weigh(row, x_slope)
    row = _three(table, first + stride, 1, block, i)
    v1, s1, below = weigh(row, x_value), weigh(row, x_slope), _bend(row, tx)
    row = _three(table, first + 2 * stride, 1, block, i)
    v2, s2, above = weigh(row, x_value), weigh(row, x_slope), _bend(row, tx)
    row = _three(table, first + 3 * stride, 1, block, i)
    v3, s3 = weigh(row, x_value), weigh(row, x_slope)
    column = _three(table, table.shape[1] + first + 1, stride, block, i)
    values = column[0] + (v1 - v0), column[1] + (v2 - v1), column[2] + (v3 - v2)
    slopes = s1 - s0, s2 - s1, s3 - s2
    ty, y_value, y_slope = _axis(block.y_weights, i)
    at = i % 4 * SIZE + i - i % 4
    store(block.rise, at, v1 + weigh(values, y_value))
    store(block.px, at, s1 + weigh(slopes, y_value))
    store(block.py, at, weigh(values, y_slope))
    store(block.pxx, at, below + ty * (above - below))
    store(block.pxy, at, weigh(slopes, y_slope))
    store(block.pyy, at, _bend(values, ty))


@part
def read_map(block: Block, count: int, layout: Layout, spline: Spline) -> None:
    """φ and its derivatives at each sample's x and y."""
    coefficients, table = spline
    first, stride = layout.coefficients, layout.columns + 3
    columns, rows = float(layout.columns), float(layout.rows)
    for i in range(0, count, LANES):
        x, y = clamp(load(block.x, i), columns), clamp(load(block.y, i), rows)
        store(block.x, i, x)
        store(block.y, i, y)
        column, row = whole(x), whole(y)
        store(block.node, i, row * stride + column)
        _store_axis(block.x_weights, i, x - column)
        _store_axis(block.y_weights, i, y - row)
    for i in range(0, count, LANES):
        for k in range(min(4, count - i)):
            _expand(block, i + k, table, first, stride)
    for i in range(0, count, LANES):
        c = gather_buttons(coefficients, first + stride + 1, block.node, i)
        rise = by_button(load_rows(block.rise, i))
        phi = c[0] + double(rise[0]), c[1] + double(rise[1]), c[2] + double(rise[2]), c[3] + double(rise[3])
        store_rows(block.phi, i, phi)
