"""The compiled passes of one step down χ²: from what the map reads, find the step, and measure where it lands.

φ and the miss are in double precision. The step is in single, whose rounding is then a part in ten million of the
step and of the miss, not of the position.
"""

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.beam.position.block import (
    CODE,
    OK,
    SIZE,
    Block,
    Four,
    Layout,
    clamp,
    dot,
    less,
    load_rows,
    store_rows,
    times,
)
from nlbpm.compiled.parts import inlined, part
from nlbpm.compiled.quads import by_button
from nlbpm.compiled.vectors import (
    LANES,
    double,
    filled,
    load,
    magnitude,
    root,
    single,
    store,
    where,
    whole,
)

UNKNOWN_NOISE = 1.0  # the default σ, which says nothing of the signals' scale
_ALL_FLAGS = 255


@inlined
def _singles(u: Four) -> Four:
    return single(u[0]), single(u[1]), single(u[2]), single(u[3])


@part
def leave_out(block: Block, count: int, masked: int) -> None:
    for i in range(count):
        block.signals[masked, i] = block.phi[masked, i] = 0.0
        row, column = i % 4, i - i % 4 + masked
        block.px[row, column] = block.py[row, column] = 0.0


@part
def find_misses(block: Block, count: int) -> None:
    """The best q for each sample's φ, their product, and what the signals have beyond it."""
    for i in range(0, count, LANES):
        s, phi = load_rows(block.signals, i), load_rows(block.phi, i)
        q = dot(s, phi) / dot(phi, phi)
        store(block.q, i, q)
        store_rows(block.model, i, times(single(q), _singles(phi)))
        store_rows(block.miss, i, less(s, q, phi))


@part
def find_steps(block: Block, count: int) -> None:
    """Newton's step, or that of Gauss and Newton where χ² is not convex, and the fit where it lands, for unit noise."""
    for i in range(0, count, LANES):
        q, model = single(load(block.q, i)), load_rows(block.model, i)
        # The model's slopes, less what a change of q makes up for, which is `along` times the model.
        px, py = times(q, by_button(load_rows(block.px, i))), times(q, by_button(load_rows(block.py, i)))
        scale = 1.0 / dot(model, model)
        along_x, along_y = dot(px, model) * scale, dot(py, model) * scale
        px, py = less(px, along_x, model), less(py, along_y, model)
        store_rows(block.tangent_x, i, px)
        store_rows(block.tangent_y, i, py)
        store(block.along_x, i, along_x)
        store(block.along_y, i, along_y)
    # In two loops, since the processor overlaps the rounds only of a short one.
    for i in range(0, count, LANES):
        q, miss = single(load(block.q, i)), load_rows(block.miss, i)
        px, py = load_rows(block.tangent_x, i), load_rows(block.tangent_y, i)
        along_x, along_y = load(block.along_x, i), load(block.along_y, i)
        pull_x, pull_y = dot(miss, px), dot(miss, py)
        xx, xy, yy = dot(px, px), dot(px, py), dot(py, py)
        scale = 1.0 / (xx * yy - xy * xy)
        variance_x, variance_y = yy * scale, xx * scale

        full_xx = xx - q * dot(miss, by_button(load_rows(block.pxx, i))) + 2.0 * along_x * pull_x
        full_xy = xy - q * dot(miss, by_button(load_rows(block.pxy, i))) + along_x * pull_y + along_y * pull_x
        full_yy = yy - q * dot(miss, by_button(load_rows(block.pyy, i))) + 2.0 * along_y * pull_y
        convex = (full_xx > 0.0) & (full_xx * full_yy > full_xy * full_xy)
        xx, xy, yy = where(convex, full_xx, xx), where(convex, full_xy, xy), where(convex, full_yy, yy)
        scale = 1.0 / (xx * yy - xy * xy)
        step_x, step_y = scale * (yy * pull_x - xy * pull_y), scale * (xx * pull_y - xy * pull_x)

        miss = less(less(miss, step_x, px), step_y, py)
        squares = dot(miss, miss)
        # Gauss and Newton neglect the map's bend times the miss after the step. Newton counts that, but uses
        # the miss before the step. Either error moves the position in proportion to its variance.
        neglected = where(convex, magnitude(pull_x * step_x + pull_y * step_y), squares)
        store(block.step_x, i, step_x)
        store(block.step_y, i, step_y)
        store_rows(block.landing, i, (squares, variance_x, variance_y, neglected))
        store(block.q_change, i, along_x * step_x + along_y * step_y)


@part
def measure(block: Block, count: int, layout: Layout, results: Floats) -> None:
    """The results as if each step were the last. `doubt` times the map's bend bounds what is still to go."""
    x0, y0, dx, dy, largest_error = layout.x0, layout.y0, layout.dx, layout.dy, layout.largest_error
    columns, rows = float(layout.columns), float(layout.rows)
    for i in range(0, count, LANES):
        squares, variance_x, variance_y, neglected = load_rows(block.landing, i)
        x_err, y_err = root(variance_x), root(variance_y)
        step_x, step_y, q = load(block.step_x, i), load(block.step_y, i), load(block.q, i)
        step = magnitude(step_x) + magnitude(step_y)
        lag = (x_err + y_err) * step + (variance_x + variance_y) * root(neglected)
        store(block.doubt, i, magnitude(single(q)) * step * lag)
        x, y = load(block.x, i) + double(step_x), load(block.y, i) + double(step_y)

        total, sigma = load(block.total, i), load(block.sigma, i)
        q, noise = (q - q * double(load(block.q_change, i))) * total, sigma / total
        chi2 = double(squares) / (noise * noise)
        x_err, y_err = double(x_err) * noise * dx, double(y_err) * noise * dy
        store_rows(results, i, (x0 + x * dx, y0 + y * dy, q, chi2, double(4.0 * root(squares)), x_err, y_err))
        resolved = ((x_err < largest_error) & (y_err < largest_error)) | (sigma == UNKNOWN_NOISE)
        sound = resolved & (q > 0.0) & (q + chi2 + x_err + y_err < np.inf)
        store(block.sound, i, where(sound, _ALL_FLAGS, 0))
        store(results, CODE * SIZE + i, filled(OK))
        # No cell on a map's edge is trusted, so neither is a position that is clamped.
        store(block.cell, i, whole(clamp(y, rows)) * columns + whole(clamp(x, columns)))
