"""The compiled fit: Newton's method on χ² with q eliminated, from a tabulated start.

One sample's fit is a long chain in which every operation waits for the one before. So samples go through in blocks,
one short pass at a time. The passes of plain arithmetic are vectorised over samples, which the fixed layout of
`BLOCK` lets the compiler do; those that read tables use vectors over the four buttons. The start is so close that
most samples finish in one step, and the rest are packed together for the next. Positions are in a map's cells
until they are written out, and signals are divided by their sum.

Numba's cache watches only this file: touch it after a change to `nlbpm.maps.spline` or `nlbpm.maps.quads`.
"""

from math import sqrt
from typing import Any

import numpy as np

from nlbpm.arrays import Bytes, Floats, Ints, Records
from nlbpm.jit import kernel
from nlbpm.maps.quads import load_quad, store_quad
from nlbpm.maps.spline import ON_MAP, TRUSTED, expand

Block = Any
Four = tuple[float, float, float, float]

OK, BAD_SIGNAL, OUT_OF_RANGE = 0, 1, 2
X, Y, Q, CHI2, RESIDUAL, X_ERR, Y_ERR = range(7)
SIZE = 64
MAX_STEPS = 16
TOLERANCE = 2e-4  # mm still to go after the last full step
UNKNOWN_NOISE = 1.0  # the default σ, which says nothing of the signals' scale

# Where each map lies in the joined tables. Lengths are in mm, except `longest_step` and `last_step`, in cells.
LAYOUT = np.dtype(
    [(name, "i8") for name in ("coefficients", "cells", "starts", "start_nodes", "rows", "columns")]
    + [
        (name, "f8")
        for name in ("x0", "y0", "dx", "dy", "kx", "ky", "largest_error", "longest_step", "last_step")
    ]
)
BLOCK = np.dtype(
    [(name, "f8", (SIZE, 4)) for name in ("signals", "start", "phi", "px", "py", "pxx", "pxy", "pyy")]
    + [(name, "f8", (SIZE,)) for name in ("total", "a", "b", "w", "x", "y", "step_x", "step_y", "convex")]
    + [(name, "f8", (SIZE,)) for name in ("rest_x", "rest_y", "q", "misfit", "x_err", "y_err")]
    + [(name, "i8", (SIZE,)) for name in ("sample", "map", "masked")]
)

_pass = kernel(fastmath={"contract"})
_inlined = kernel(fastmath={"contract"}, forceinline=True)


@_inlined
def _four(rows: Floats, i: int) -> Four:
    return rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]


@_inlined
def _dot(u: Four, v: Four) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2] + u[3] * v[3]


@_inlined
def _plus(u: Four, factor: float, v: Four) -> Four:
    return u[0] + factor * v[0], u[1] + factor * v[1], u[2] + factor * v[2], u[3] + factor * v[3]


@_inlined
def _clamp(value: float, limit: float) -> float:
    """Into [0, limit), NaN included, so that no signal can lead outside a table."""
    value = value if value > 0.0 else 0.0
    return value if value < limit - 1e-6 else limit - 1e-6


@_inlined
def _refuse(out: Floats, codes: Bytes, sample: int, code: int) -> None:
    codes[sample] = code
    for row in range(Y_ERR + 1):
        out[row, sample] = np.nan


@_pass
def _admit(
    block: Block, signals: Floats, first: int, maps: Ints, masks: Ints, out: Floats, codes: Bytes, offset: int
) -> int:
    """Take in the next samples whose buttons in use are all positive and finite; return how many."""
    count = 0
    for i in range(first, min(first + SIZE, len(signals))):
        masked = masks[min(i, len(masks) - 1)]
        store_quad(block.signals, count, load_quad(signals, i))
        s = _four(signals, i)
        if 0 <= masked < 4:
            kept = block.signals[count]
            kept[masked] = sqrt(kept[masked ^ 1]) * sqrt(kept[masked ^ 2])  # as in nlbpm.maps.starts
            s = _four(block.signals, count)
        usable = s[0] > 0 and s[1] > 0 and s[2] > 0 and s[3] > 0 and s[0] + s[1] + s[2] + s[3] < np.inf
        if usable and -1 <= masked < 4:
            block.sample[count] = offset + i
            block.map[count] = maps[min(i, len(maps) - 1)]
            block.masked[count] = masked
            count += 1
        else:
            _refuse(out, codes, offset + i, BAD_SIGNAL)
    return count


@_pass
def _find_contrasts(block: Block, count: int) -> None:
    for i in range(min(count, SIZE)):
        s1, s2, s3, s4 = _four(block.signals, i)
        block.total[i] = s1 + s2 + s3 + s4
        scale = 1 / block.total[i]
        s1, s2, s3, s4 = s1 * scale, s2 * scale, s3 * scale, s4 * scale
        block.signals[i, 0], block.signals[i, 1], block.signals[i, 2], block.signals[i, 3] = s1, s2, s3, s4
        rising, falling = sqrt(s1 * s4), sqrt(s2 * s3)
        block.a[i] = (s4 - rising) / (s4 + rising)
        block.b[i] = (s2 - falling) / (s2 + falling)
        block.w[i] = (rising - falling) / (rising + falling)


@_pass
def _look_up_starts(block: Block, count: int, layouts: Records, starts: Floats) -> None:
    for i in range(count):
        layout, masked = layouts[block.map[i]], block.masked[i]
        nodes = layout.start_nodes
        a = _clamp((block.a[i] + 1) * 0.5 * (nodes - 1), nodes - 1)
        b = _clamp((block.b[i] + 1) * 0.5 * (nodes - 1), nodes - 1)
        node = layout.starts + ((masked + 1) * nodes + int(b)) * nodes + int(a)
        low, high = load_quad(starts, node), load_quad(starts, node + nodes)
        low = low + (a - int(a)) * (load_quad(starts, node + 1) - low)
        high = high + (a - int(a)) * (load_quad(starts, node + nodes + 1) - high)
        store_quad(block.start, i, low + (b - int(b)) * (high - low))
        if masked >= 0:
            block.signals[i, masked] = 0.0
    for i in range(min(count, SIZE)):
        x, y, x_slope, y_slope = _four(block.start, i)
        block.x[i], block.y[i] = x + block.w[i] * x_slope, y + block.w[i] * y_slope


@_pass
def _expand_map(block: Block, count: int, layouts: Records, coefficients: Floats) -> None:
    for i in range(count):
        layout = layouts[block.map[i]]
        x, y = _clamp(block.x[i], layout.columns), _clamp(block.y[i], layout.rows)
        block.x[i], block.y[i] = x, y
        stride = layout.columns + 3
        first = layout.coefficients + int(y) * stride + int(x)
        phi, px, py, pxx, pxy, pyy = expand(coefficients, first, stride, x - int(x), y - int(y))
        store_quad(block.phi, i, phi)
        store_quad(block.px, i, px)
        store_quad(block.py, i, py)
        store_quad(block.pxx, i, pxx)
        store_quad(block.pxy, i, pxy)
        store_quad(block.pyy, i, pyy)
        masked = block.masked[i]
        if masked >= 0:
            block.phi[i, masked] = block.px[i, masked] = block.py[i, masked] = 0.0
            block.pxx[i, masked] = block.pxy[i, masked] = block.pyy[i, masked] = 0.0


@_pass
def _find_steps(block: Block, count: int) -> None:
    """Newton's step, or Gauss and Newton's where χ² is not convex."""
    for i in range(min(count, SIZE)):
        s, phi, px, py = _four(block.signals, i), _four(block.phi, i), _four(block.px, i), _four(block.py, i)
        inverse_norm = 1 / _dot(phi, phi)
        q = _dot(s, phi) * inverse_norm
        miss = _plus(s, -q, phi)
        pull_x, pull_y = _dot(miss, px), _dot(miss, py)
        along_x, along_y = q * _dot(phi, px), q * _dot(phi, py)
        xx, xy, yy = q * q * _dot(px, px), q * q * _dot(px, py), q * q * _dot(py, py)

        mixed_x, mixed_y = along_x - pull_x, along_y - pull_y
        hxx = xx - q * _dot(miss, _four(block.pxx, i)) - mixed_x * mixed_x * inverse_norm
        hxy = xy - q * _dot(miss, _four(block.pxy, i)) - mixed_x * mixed_y * inverse_norm
        hyy = yy - q * _dot(miss, _four(block.pyy, i)) - mixed_y * mixed_y * inverse_norm
        convex = (hxx > 0) & (hxx * hyy > hxy * hxy)
        hxx = hxx if convex else xx - along_x * along_x * inverse_norm
        hxy = hxy if convex else xy - along_x * along_y * inverse_norm
        hyy = hyy if convex else yy - along_y * along_y * inverse_norm

        scale = q / (hxx * hyy - hxy * hxy)
        block.step_x[i] = scale * (hyy * pull_x - hxy * pull_y)
        block.step_y[i] = scale * (hxx * pull_y - hxy * pull_x)
        block.convex[i] = 1.0 if convex else 0.0


@_pass
def _measure(block: Block, count: int) -> None:
    """Where each step lands, by the map's expansion: what is still to go, q, the misfit and the errors."""
    for i in range(min(count, SIZE)):
        dx, dy = block.step_x[i], block.step_y[i]
        s, px, py, pxy = _four(block.signals, i), _four(block.px, i), _four(block.py, i), _four(block.pxy, i)
        phi = _plus(_plus(_four(block.phi, i), dx / 2, px), dy / 2, py)
        px = _plus(_plus(px, dx, _four(block.pxx, i)), dy, pxy)
        py = _plus(_plus(py, dx, pxy), dy, _four(block.pyy, i))
        phi = _plus(_plus(phi, dx / 2, px), dy / 2, py)

        norm, along_x, along_y = _dot(phi, phi), _dot(phi, px), _dot(phi, py)
        q = _dot(s, phi) / norm
        miss = _plus(s, -q, phi)
        xx = norm * _dot(px, px) - along_x * along_x
        xy = norm * _dot(px, py) - along_x * along_y
        yy = norm * _dot(py, py) - along_y * along_y
        scale = norm / (q * q * (xx * yy - xy * xy))
        pull_x, pull_y = q * _dot(miss, px), q * _dot(miss, py)
        rest_x, rest_y = scale * (yy * pull_x - xy * pull_y), scale * (xx * pull_y - xy * pull_x)
        block.rest_x[i], block.rest_y[i] = rest_x, rest_y
        block.q[i] = q - q * (along_x * rest_x + along_y * rest_y) / norm
        block.misfit[i] = sqrt(abs(_dot(miss, miss) - pull_x * rest_x - pull_y * rest_y))
        block.x_err[i] = sqrt(yy * scale)
        block.y_err[i] = sqrt(xx * scale)


@_inlined
def _flags(layout: Any, cells: Bytes, x: float, y: float) -> int:
    if not (0 <= x < layout.columns and 0 <= y < layout.rows):
        return 0
    return int(cells[np.uint64(layout.cells + int(y) * layout.columns + int(x))])


@_pass
def _settle(
    block: Block, count: int, layouts: Records, cells: Bytes, sigmas: Floats, out: Floats, codes: Bytes
) -> int:
    """Write out the samples that are finished and pack the others to the front; return how many those are."""
    left = 0
    for i in range(count):
        layout, sample, masked = layouts[np.uint64(block.map[i])], np.uint64(block.sample[i]), block.masked[i]
        step = max(abs(block.step_x[i]), abs(block.step_y[i]))
        rest = max(abs(block.rest_x[i]) * layout.dx, abs(block.rest_y[i]) * layout.dy)
        if step < layout.last_step and rest < TOLERANCE and block.convex[i]:
            x, y = (
                block.x[i] + block.step_x[i] + block.rest_x[i],
                block.y[i] + block.step_y[i] + block.rest_y[i],
            )
            sigma, total = sigmas[min(sample, np.uint64(len(sigmas) - 1))], block.total[i]
            noise = sigma / total
            x_err, y_err = block.x_err[i] * noise * layout.dx, block.y_err[i] * noise * layout.dy
            resolved = max(x_err, y_err) < layout.largest_error or sigma == UNKNOWN_NOISE
            if resolved and _flags(layout, cells, x, y) & (TRUSTED << (masked + 1)):
                codes[sample] = OK
                out[X, sample], out[Y, sample] = layout.x0 + x * layout.dx, layout.y0 + y * layout.dy
                out[Q, sample] = block.q[i] * total
                out[CHI2, sample] = (block.misfit[i] / noise) ** 2
                out[RESIDUAL, sample] = 4 * block.misfit[i]
                out[X_ERR, sample], out[Y_ERR, sample] = x_err, y_err
            else:
                _refuse(out, codes, sample, OUT_OF_RANGE)
            continue
        damping = min(1.0, layout.longest_step / step)
        x, y = block.x[i] + damping * block.step_x[i], block.y[i] + damping * block.step_y[i]
        if _flags(layout, cells, x, y) & ON_MAP:
            store_quad(block.signals, left, load_quad(block.signals, i))
            block.x[left], block.y[left], block.total[left] = x, y, block.total[i]
            block.sample[left], block.map[left], block.masked[left] = sample, block.map[i], masked
            left += 1
        else:
            _refuse(out, codes, sample, OUT_OF_RANGE)
    return left


@_inlined
def _phi_at(block: Block, layout: Any, coefficients: Floats, x: float, y: float) -> Four:
    x, y = _clamp(x, layout.columns), _clamp(y, layout.rows)
    stride = layout.columns + 3
    first = layout.coefficients + int(y) * stride + int(x)
    store_quad(block.phi, 0, expand(coefficients, first, stride, x - int(x), y - int(y))[0])
    return _four(block.phi, 0)


@_pass
def _make_linear(
    block: Block, layout: Any, coefficients: Floats, cells: Bytes, masked: int, sigma: float, result: Floats
) -> bool:
    """Replace a valid fit of the block's first signals by difference over sum; say whether that is on the map."""
    if masked >= 0:
        x, y = (result[X] - layout.x0) / layout.dx, (result[Y] - layout.y0) / layout.dy
        block.signals[0, masked] = result[Q] * _phi_at(block, layout, coefficients, x, y)[masked]
    s1, s2, s3, s4 = _four(block.signals, 0)
    total = s1 + s2 + s3 + s4
    u, v = ((s2 + s4) - (s1 + s3)) / total, ((s3 + s4) - (s1 + s2)) / total
    result[X], result[Y] = layout.kx * u, layout.ky * v
    x, y = (result[X] - layout.x0) / layout.dx, (result[Y] - layout.y0) / layout.dy
    phi, s = _phi_at(block, layout, coefficients, x, y), (s1 / total, s2 / total, s3 / total, s4 / total)
    q = _dot(s, phi) / _dot(phi, phi)
    miss = _plus(s, -q, phi)
    result[Q] = q * total
    result[CHI2] = _dot(miss, miss) * (total / sigma) ** 2
    result[RESIDUAL] = 4 * sqrt(_dot(miss, miss))
    if masked < 0:
        result[X_ERR] = 2 * layout.kx * sqrt(1 + u * u) * sigma / total
        result[Y_ERR] = 2 * layout.ky * sqrt(1 + v * v) * sigma / total
    return bool(_flags(layout, cells, x, y) & ON_MAP)


@kernel(nogil=True)
def fit_samples(
    scratch: Records,
    layouts: Records,
    coefficients: Floats,
    cells: Bytes,
    starts: Floats,
    signals: Floats,
    maps: Ints,
    sigmas: Floats,
    masks: Ints,
    linear: bool,
    out: Floats,
    codes: Bytes,
    offset: int,
) -> None:
    """Fit `signals` into the columns of `out` from `offset` on.

    `maps`, `sigmas` and `masks` hold one value for all samples or, with an offset of 0, one for each.
    """
    block = scratch[0]
    for first in range(0, len(signals), SIZE):
        count = _admit(block, signals, first, maps, masks, out, codes, offset)
        _find_contrasts(block, count)
        _look_up_starts(block, count, layouts, starts)
        for _ in range(MAX_STEPS):
            if count == 0:
                break
            _expand_map(block, count, layouts, coefficients)
            _find_steps(block, count)
            _measure(block, count)
            count = _settle(block, count, layouts, cells, sigmas, out, codes)
        for i in range(count):
            _refuse(out, codes, block.sample[i], OUT_OF_RANGE)
    # Difference over sum cannot tell that a beam is out of range, so the fit is its judge too.
    for i in range(len(signals) if linear else 0):
        if codes[offset + i] == OK:
            store_quad(block.signals, 0, load_quad(signals, i))
            layout = layouts[maps[min(i, len(maps) - 1)]]
            masked, sigma = masks[min(i, len(masks) - 1)], sigmas[min(i, len(sigmas) - 1)]
            if not _make_linear(block, layout, coefficients, cells, masked, sigma, out[:, offset + i]):
                _refuse(out, codes, offset + i, OUT_OF_RANGE)
