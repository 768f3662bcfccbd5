"""Linear mode, compiled: the formulas of nlbpm.maps.linear, with the q and χ² of the map at that position.

They cannot tell that a beam is out of range, so they follow the fit of a block, and hold only where that was valid.
"""

from nlbpm.arrays import Bytes, Floats
from nlbpm.beam.position.block import (
    CHI2,
    CODE,
    OK,
    OUT_OF_RANGE,
    RESIDUAL,
    SIZE,
    X_ERR,
    Y_ERR,
    Block,
    Four,
    Layout,
    Q,
    X,
    Y,
    dot,
    load_rows,
    on_map,
    refuse,
    store_rows,
    times,
)
from nlbpm.beam.position.reading import Spline, read_map
from nlbpm.beam.position.step import find_misses
from nlbpm.compiled.parts import inlined, part
from nlbpm.compiled.vectors import LANES, Lanes, double, load, root, store


@inlined
def _ratios(s: Four, diagonals: int) -> tuple[Lanes, Lanes]:
    if diagonals:
        rising, falling = (s[3] - s[0]) / (s[3] + s[0]), (s[2] - s[1]) / (s[2] + s[1])
        return 0.5 * (rising - falling), 0.5 * (rising + falling)
    scale = 1.0 / (s[0] + s[1] + s[2] + s[3])
    return ((s[1] + s[3]) - (s[0] + s[2])) * scale, ((s[2] + s[3]) - (s[0] + s[1])) * scale


@inlined
def _errors(s: Four, u: Lanes, v: Lanes, diagonals: int) -> tuple[Lanes, Lanes]:
    """Of the two ratios, for noise of 1 on signals that add up to 1."""
    if diagonals:
        a, b, rising, falling = v + u, v - u, s[3] + s[0], s[2] + s[1]
        error = root(0.5 * ((1.0 + a * a) / (rising * rising) + (1.0 + b * b) / (falling * falling)))
        return error, error
    return 2.0 * root(1.0 + u * u), 2.0 * root(1.0 + v * v)


@part
def _read_map_at(block: Block, count: int, layout: Layout, spline: Spline, results: Floats) -> None:
    for i in range(0, count, LANES):
        store(block.x, i, (load(results, X * SIZE + i) - layout.x0) / layout.dx)
        store(block.y, i, (load(results, Y * SIZE + i) - layout.y0) / layout.dy)
    read_map(block, count, layout, spline)


@part
def find_linear(block: Block, count: int, layout: Layout, spline: Spline, masked: int) -> None:
    """x and y alone. A masked button reads what the fit expects of it."""
    if masked >= 0:
        _read_map_at(block, count, layout, spline, block.results)
        for i in range(count):
            block.given[masked, i] = block.results[Q, i] * block.phi[masked, i]
    for i in range(0, count, LANES):
        u, v = _ratios(load_rows(block.given, i), layout.diagonals)
        store(block.linear, X * SIZE + i, layout.kx * u)
        store(block.linear, Y * SIZE + i, layout.ky * v)


@part
def measure_linear(
    block: Block, count: int, layout: Layout, spline: Spline, cells: Bytes, masked: int
) -> None:
    """The rest of `linear`, after `find_linear`."""
    out = block.linear
    for i in range(0, count, LANES):
        given = load_rows(block.given, i)
        total = given[0] + given[1] + given[2] + given[3]
        store(block.total, i, total)
        store_rows(block.signals, i, times(1.0 / total, given))
    _read_map_at(block, count, layout, spline, out)
    find_misses(block, count)
    for i in range(0, count, LANES):
        total, miss = load(block.total, i), load_rows(block.miss, i)
        noise, squares = load(block.given_sigma, i) / total, double(dot(miss, miss))
        if masked < 0:
            u, v = load(out, X * SIZE + i) / layout.kx, load(out, Y * SIZE + i) / layout.ky
            u_err, v_err = _errors(load_rows(block.signals, i), u, v, layout.diagonals)
            x_err, y_err = layout.kx * u_err * noise, layout.ky * v_err * noise
        else:
            x_err, y_err = load(block.results, X_ERR * SIZE + i), load(block.results, Y_ERR * SIZE + i)
        store(out, Q * SIZE + i, load(block.q, i) * total)
        store(out, CHI2 * SIZE + i, squares / (noise * noise))
        store(out, RESIDUAL * SIZE + i, 4.0 * root(squares))
        store(out, X_ERR * SIZE + i, x_err)
        store(out, Y_ERR * SIZE + i, y_err)
    for i in range(count):
        out[CODE, i] = OK
        if block.results[CODE, i] != OK:
            refuse(out, i, int(block.results[CODE, i]))
        elif not on_map(
            layout, cells, (out[X, i] - layout.x0) / layout.dx, (out[Y, i] - layout.y0) / layout.dy
        ):
            refuse(out, i, OUT_OF_RANGE)
