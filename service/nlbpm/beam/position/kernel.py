"""The compiled fit: steps down χ², with q eliminated, from a tabulated start.

One sample's fit is a long chain in which every operation waits for the one before. So samples of one map go
through in blocks, one short pass at a time. The passes of plain arithmetic work on lanes of eight samples, and
those that read tables on quads of four buttons. The start is so close that one Gauss-Newton step nearly always
ends the fit, and a bound from the map's curvature says whether it did. The other samples are packed together for
Newton's steps, which need second derivatives but converge whatever the misfit.

Positions are in a map's cells until they are written out, and signals are divided by their sum.
"""

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bytes, Floats, Ints, Records
from nlbpm.beam.position.block import (
    BAD_SIGNAL,
    MEASUREMENTS,
    OK,
    OUT_OF_RANGE,
    SIZE,
    Block,
    Layout,
    on_map,
    refuse,
)
from nlbpm.beam.position.start import admit, find_contrasts, look_up_starts
from nlbpm.beam.position.step import (
    find_newton_steps,
    find_steps,
    find_weights,
    leave_out,
    measure,
    read_bends,
    read_slopes,
)
from nlbpm.compiled.parts import entry, inlined, part
from nlbpm.maps.spline import TRUSTED

MAX_STEPS = 20
TOLERANCE = 1e-3  # mm: a fit ends when this bounds what is still to go, which is in truth far less


@inlined
def _move(block: Block, i: int, layout: Layout, cells: Bytes) -> bool:
    """Go by the step, or by as much of a long one as is safe; say whether that stays on the map."""
    damping = min(1.0, layout.longest_step / max(abs(block.step_x[i]), abs(block.step_y[i])))
    block.x[i] += damping * block.step_x[i]
    block.y[i] += damping * block.step_y[i]
    return on_map(layout, cells, block.x[i], block.y[i])


@part
def _settle(
    block: Block,
    count: int,
    layout: Layout,
    cells: Bytes,
    bends: NDArray[np.float32],
    masked: int,
    write: bool,
    out: Floats,
    codes: Bytes,
) -> int:
    """Judge the samples that are finished and pack the others to the front; return how many those are."""
    first, tolerance, trusted = (
        np.uint64(layout.cells),
        TOLERANCE / max(layout.dx, layout.dy),
        TRUSTED << (masked + 1),
    )
    left = 0
    for i in range(count):
        sample, cell = block.sample[i], first + block.cell[i]
        finished = block.doubt[i] * bends[cell] < tolerance
        if finished and cells[cell] & trusted and block.q[i] > 0:
            codes[sample] = OK
            if write:
                for row in range(MEASUREMENTS):
                    out[row, sample] = block.results[row, i]
        elif np.isnan(block.total[i]):
            refuse(out, codes, sample, BAD_SIGNAL)
        elif finished or not _move(block, i, layout, cells):
            refuse(out, codes, sample, OUT_OF_RANGE)
        else:
            for button in range(4):
                block.signals[button, left] = block.signals[button, i]
            block.x[left], block.y[left], block.sample[left] = block.x[i], block.y[i], sample
            block.total[left], block.sigma[left] = block.total[i], block.sigma[i]
            left += 1
    return left


@entry
def fit_samples(
    scratch: Records,
    layouts: Records,
    coefficients: Floats,
    cells: Bytes,
    bends: NDArray[np.float32],
    starts: Floats,
    signals: Floats,
    maps: Ints,
    sigmas: Floats,
    masks: Ints,
    out: Floats,
    codes: Bytes,
    offset: int,
) -> None:
    """Fit `signals` into the columns of `out` from `offset` on.

    Whole lanes are written, so `out` needs that many columns to spare.
    `maps`, `sigmas` and `masks` hold one value for all samples, or one for each.
    """
    block, end = scratch[0], 0
    while end < len(signals):
        first, end = end, min(end + SIZE, len(signals))
        which, masked = maps[min(first, len(maps) - 1)], masks[min(first, len(masks) - 1)]
        for i in range(first, min(end, len(maps))):
            if maps[i] != which or masks[i] != masked:
                end = i
                break
        layout, count = layouts[which], end - first
        if not -1 <= masked < 4:
            for i in range(first, end):
                refuse(out, codes, offset + i, BAD_SIGNAL)
            continue
        admit(block, count, signals, sigmas, first, offset, masked)
        find_contrasts(block, count, layout)
        look_up_starts(block, count, layout, starts, masked)
        for step in range(MAX_STEPS):
            find_weights(block, count, layout)
            read_slopes(block, count, layout, coefficients)
            if masked >= 0:
                leave_out(block, count, masked)
            if step > 0:
                read_bends(block, count, layout, coefficients)
                find_newton_steps(block, count)
            find_steps(block, count, step > 0)
            # The first results are in order, and go straight out. What is not final is written over.
            measure(block, count, layout, block.results[:] if step else out, 0 if step else offset + first)
            count = _settle(block, count, layout, cells, bends, masked, step > 0, out, codes)
            if count == 0:
                break
        for i in range(count):
            refuse(out, codes, block.sample[i], OUT_OF_RANGE)
