"""The compiled passes of one step down χ²: read the map at each sample, find the step, and measure where it lands."""

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.beam.position.block import (
    MEASUREMENTS,
    SIZE,
    Block,
    Four,
    Layout,
    clamp,
    dot,
    less,
    load_rows,
    store_rows,
)
from nlbpm.compiled.parts import inlined, part
from nlbpm.compiled.vectors import (
    LANES,
    Lanes,
    load,
    load_buttons,
    magnitude,
    prefetch,
    root,
    store,
    store_quad,
    where,
    whole,
)
from nlbpm.maps.spline import Weights, bend_weights, expand, slope_weights, value_weights

UNKNOWN_NOISE = 1.0  # the default σ, which says nothing of the signals' scale


@inlined
def _got(weights: Floats, i: int) -> Weights:
    return weights[0, i], weights[1, i], weights[2, i]


@part
def find_weights(block: Block, count: int, layout: Layout) -> None:
    columns, rows = float(layout.columns), float(layout.rows)
    for i in range(0, count, LANES):
        x, y = clamp(load(block.x, i), columns), clamp(load(block.y, i), rows)
        store(block.x, i, x)
        store(block.y, i, y)
        store(block.node, i, whole(y) * (columns + 3) + whole(x))
        store_rows(block.x_value, i, value_weights(x - whole(x)))
        store_rows(block.x_slope, i, slope_weights(x - whole(x)))
        store_rows(block.y_value, i, value_weights(y - whole(y)))
        store_rows(block.y_slope, i, slope_weights(y - whole(y)))


@part
def read_slopes(block: Block, count: int, layout: Layout, coefficients: Floats) -> None:
    first, stride = layout.coefficients, layout.columns + 3
    for i in range(count):
        x_value, x_slope = _got(block.x_value, i), _got(block.x_slope, i)
        y_value, y_slope = _got(block.y_value, i), _got(block.y_slope, i)
        phi, px, py, _ = expand(
            coefficients, first + block.node[i], stride, x_value, x_slope, y_value, y_slope
        )
        store_quad(block.phi, i, phi)
        store_quad(block.px, i, px)
        store_quad(block.py, i, py)


@part
def read_bends(block: Block, count: int, layout: Layout, coefficients: Floats) -> None:
    first, stride = layout.coefficients, layout.columns + 3
    for i in range(count):
        corner, x_value, y_value = first + block.node[i], _got(block.x_value, i), _got(block.y_value, i)
        x_bend, y_bend = (
            bend_weights(block.x[i] - int(block.x[i])),
            bend_weights(block.y[i] - int(block.y[i])),
        )
        _, pxx, pyy, _ = expand(coefficients, corner, stride, x_value, x_bend, y_value, y_bend)
        pxy = expand(
            coefficients, corner, stride, x_value, _got(block.x_slope, i), y_value, _got(block.y_slope, i)
        )[3]
        store_quad(block.pxx, i, pxx)
        store_quad(block.pxy, i, pxy)
        store_quad(block.pyy, i, pyy)


@part
def leave_out(block: Block, count: int, masked: int) -> None:
    for i in range(count):
        block.signals[masked, i] = block.phi[i, masked] = block.px[i, masked] = block.py[i, masked] = 0.0


@inlined
def _without_q(block: Block, i: int) -> tuple[Lanes, Lanes, Lanes, Four, Four, Four]:
    """The best q, and the miss and the slopes less what a change of q makes up for, which is `along` times φ."""
    s = load_rows(block.signals, i)
    phi, px, py = load_buttons(block.phi, i), load_buttons(block.px, i), load_buttons(block.py, i)
    scale = 1.0 / dot(phi, phi)
    q, along_x, along_y = dot(s, phi) * scale, dot(px, phi) * scale, dot(py, phi) * scale
    return q, along_x, along_y, less(s, q, phi), less(px, along_x, phi), less(py, along_y, phi)


@part
def find_newton_steps(block: Block, count: int) -> None:
    """NaN where χ² is not convex."""
    for i in range(0, count, LANES):
        q, along_x, along_y, miss, px, py = _without_q(block, i)
        pull_x, pull_y = dot(miss, px), dot(miss, py)
        xx = q * dot(px, px) - dot(miss, load_buttons(block.pxx, i)) + 2.0 * along_x * pull_x
        xy = q * dot(px, py) - dot(miss, load_buttons(block.pxy, i)) + along_x * pull_y + along_y * pull_x
        yy = q * dot(py, py) - dot(miss, load_buttons(block.pyy, i)) + 2.0 * along_y * pull_y
        scale = where((xx > 0.0) & (xx * yy > xy * xy), 1.0 / (xx * yy - xy * xy), np.nan)
        store(block.step_x, i, scale * (yy * pull_x - xy * pull_y))
        store(block.step_y, i, scale * (xx * pull_y - xy * pull_x))


@part
def find_steps(block: Block, count: int, newton: bool) -> None:
    """Gauss and Newton's step where there is none of Newton's, and the fit where it lands, for unit noise."""
    for i in range(0, count, LANES):
        q, along_x, along_y, miss, px, py = _without_q(block, i)
        pull_x, pull_y = q * dot(miss, px), q * dot(miss, py)
        xx, xy, yy = dot(px, px), dot(px, py), dot(py, py)
        scale = 1.0 / (q * q * (xx * yy - xy * xy))
        step_x, step_y = scale * (yy * pull_x - xy * pull_y), scale * (xx * pull_y - xy * pull_x)
        # Gauss and Newton neglect the map's bend times the miss after the step. Newton counts that, but uses
        # the miss before the step. Either error moves the position in proportion to its variance.
        lag = magnitude(q) * (xx + yy) * scale
        lag_per_misfit, newton_lag = lag, 0.0 * lag
        if newton:
            newton_x, newton_y = load(block.step_x, i), load(block.step_y, i)
            convex = newton_x == newton_x
            step_x, step_y = where(convex, newton_x, step_x), where(convex, newton_y, step_y)
            lag_per_misfit = where(convex, 0.0, lag)
            newton_lag = where(convex, lag * root(magnitude(pull_x * step_x + pull_y * step_y)), 0.0)
        miss = less(less(miss, q * step_x, px), q * step_y, py)
        store(block.step_x, i, step_x)
        store(block.step_y, i, step_y)
        store(block.q, i, q * (1.0 - along_x * step_x - along_y * step_y))
        store(block.lag, i, newton_lag)
        store_rows(block.landing, i, (dot(miss, miss), yy * scale, xx * scale, lag_per_misfit))
        store(block.doubt, i, magnitude(q))


@part
def measure(block: Block, count: int, layout: Layout, out: Floats, first: int) -> None:
    """Write the measurements from column `first` on. `doubt` times the map's bend bounds what is still to go."""
    x0, y0, dx, dy, largest_error = layout.x0, layout.y0, layout.dx, layout.dy, layout.largest_error
    columns, rows, width = float(layout.columns), float(layout.rows), out.shape[1]
    for i in range(0, count, LANES):
        squares, variance_x, variance_y, lag_per_misfit = load_rows(block.landing, i)
        misfit, x_err, y_err = root(squares), root(variance_x), root(variance_y)
        step_x, step_y = load(block.step_x, i), load(block.step_y, i)
        step = magnitude(step_x) + magnitude(step_y)
        lag = load(block.lag, i) + lag_per_misfit * misfit
        store(block.doubt, i, step * (load(block.doubt, i) * (x_err + y_err) * step + lag))
        x, y = load(block.x, i) + step_x, load(block.y, i) + step_y
        # No cell on a map's edge is trusted, so neither is a position that is clamped.
        store(block.cell, i, whole(clamp(y, rows)) * columns + whole(clamp(x, columns)))

        total, sigma = load(block.total, i), load(block.sigma, i)
        q, chi2, noise = load(block.q, i) * total, squares * (total / sigma) * (total / sigma), sigma / total
        x_err, y_err = x_err * noise * dx, y_err * noise * dy
        resolved = ((x_err < largest_error) & (y_err < largest_error)) | (sigma == UNKNOWN_NOISE)
        store(block.q, i, where(resolved & (q + chi2 + x_err + y_err < np.inf), q, np.nan))
        measurements = x0 + x * dx, y0 + y * dy, q, chi2, 4.0 * misfit, x_err, y_err
        for row in range(MEASUREMENTS):
            store(out, row * width + first + i, measurements[row])
            prefetch(out, row * width + first + i + SIZE)
