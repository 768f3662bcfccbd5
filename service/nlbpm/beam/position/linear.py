"""Linear mode, compiled: the formulas of nlbpm.maps.linear, with the q and χ² of the map at that position.

They cannot tell that a beam is out of range, so they only replace fits that were valid.
"""

from math import sqrt

from nlbpm.arrays import Bytes, Floats, Ints, Records
from nlbpm.beam.position.block import (
    CHI2,
    OK,
    OUT_OF_RANGE,
    RESIDUAL,
    X_ERR,
    Y_ERR,
    Block,
    Four,
    Layout,
    Q,
    X,
    Y,
    dot,
    less,
    on_map,
    refuse,
)
from nlbpm.compiled.parts import entry, inlined
from nlbpm.compiled.vectors import load_quad, store_quad
from nlbpm.maps.spline import expand_at


@inlined
def _four(rows: Floats) -> Four:
    return rows[0, 0], rows[0, 1], rows[0, 2], rows[0, 3]


@inlined
def _phi_at(block: Block, layout: Layout, coefficients: Floats, x: float, y: float) -> Four:
    x, y = (
        min((x - layout.x0) / layout.dx, layout.columns - 1e-6),
        min((y - layout.y0) / layout.dy, layout.rows - 1e-6),
    )
    store_quad(block.phi, 0, expand_at(coefficients, layout.coefficients, layout.columns + 3, x, y)[0])
    return _four(block.phi)


@inlined
def _by_sum(s: Four) -> Four:
    """The two ratios, and their errors for noise of 1, from signals that add up to 1."""
    u, v = (s[1] + s[3]) - (s[0] + s[2]), (s[2] + s[3]) - (s[0] + s[1])
    return u, v, 2 * sqrt(1 + u * u), 2 * sqrt(1 + v * v)


@inlined
def _by_diagonals(s: Four) -> Four:
    rising, falling = s[3] + s[0], s[2] + s[1]
    a, b = (s[3] - s[0]) / rising, (s[2] - s[1]) / falling
    error = sqrt(((1 + a * a) / (rising * rising) + (1 + b * b) / (falling * falling)) / 2)
    return (a - b) / 2, (a + b) / 2, error, error


@entry
def make_linear(
    scratch: Records,
    layouts: Records,
    coefficients: Floats,
    cells: Bytes,
    signals: Floats,
    maps: Ints,
    sigmas: Floats,
    masks: Ints,
    out: Floats,
    codes: Bytes,
    offset: int,
) -> None:
    """Rewrite what `fit_samples` made of the same arguments. A masked button reads what the fit expects of it."""
    block = scratch[0]
    for i in range(len(signals)):
        at, each = offset + i, min(i, len(maps) - 1)
        if codes[at] != OK:
            continue
        layout, sigma, masked = layouts[maps[each]], sigmas[each], masks[each]
        store_quad(block.raw, 0, load_quad(signals, i))
        if masked >= 0:
            block.raw[0, masked] = (
                out[Q, at] * _phi_at(block, layout, coefficients, out[X, at], out[Y, at])[masked]
            )
        s1, s2, s3, s4 = _four(block.raw)
        total = s1 + s2 + s3 + s4
        s = s1 / total, s2 / total, s3 / total, s4 / total
        if layout.diagonals:
            u, v, u_error, v_error = _by_diagonals(s)
        else:
            u, v, u_error, v_error = _by_sum(s)
        x, y = layout.kx * u, layout.ky * v
        if not on_map(layout, cells, (x - layout.x0) / layout.dx, (y - layout.y0) / layout.dy):
            refuse(out, codes, at, OUT_OF_RANGE)
            continue
        phi = _phi_at(block, layout, coefficients, x, y)
        q = dot(s, phi) / dot(phi, phi)
        miss = less(s, q, phi)
        out[X, at], out[Y, at], out[Q, at] = x, y, q * total
        out[CHI2, at], out[RESIDUAL, at] = dot(miss, miss) * (total / sigma) ** 2, 4 * sqrt(dot(miss, miss))
        if masked < 0:
            out[X_ERR, at] = layout.kx * u_error * sigma / total
            out[Y_ERR, at] = layout.ky * v_error * sigma / total
