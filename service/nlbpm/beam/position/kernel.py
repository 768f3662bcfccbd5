"""The compiled fit: Newton's steps down χ², with q eliminated, from a tabulated start.

One sample's fit is a long chain in which every operation waits for the one before. So samples of one map go
through in blocks, one short pass at a time. The passes of plain arithmetic work on lanes of samples, and
those that read tables on lanes of their quads. The start is so close that one step nearly always ends the fit, and
a bound from the map's curvature says whether it did. The other samples are packed together for more steps.

Positions are in a map's cells until they are written out, and signals are divided by their sum.
"""

import numpy as np

from nlbpm.arrays import Bytes, Floats, Ints, Records, Singles
from nlbpm.beam.position.block import (
    BAD_SIGNAL,
    CODE,
    MEASUREMENTS,
    OUT_OF_RANGE,
    SIZE,
    Block,
    Layout,
    on_map,
    refuse,
    store_rows,
)
from nlbpm.beam.position.linear import find_linear, measure_linear
from nlbpm.beam.position.reading import Spline, read_map
from nlbpm.beam.position.start import admit, look_up_starts
from nlbpm.beam.position.step import find_misses, find_steps, leave_out, measure
from nlbpm.compiled.parts import entry, inlined, part
from nlbpm.compiled.vectors import LANES, load, load_buttons, prefetch, store
from nlbpm.maps.spline import TRUSTED

MAX_STEPS = 20
TOLERANCE = 1e-3  # mm: a fit ends when this bounds what is still to go, which is in truth far less
_LINE = 8  # doubles in a cache line
Tables = tuple[Spline, Bytes, Singles, Singles]  # the spline, cells, bends and starts
Output = tuple[Floats, Bytes]  # the measurements and the codes


@inlined
def _move(block: Block, i: int, layout: Layout, cells: Bytes) -> bool:
    """Go by the step, or by as much of a long one as is safe; say whether that stays on the map."""
    damping = min(1.0, layout.longest_step / max(abs(block.step_x[i]), abs(block.step_y[i])))
    block.x[i] += damping * block.step_x[i]
    block.y[i] += damping * block.step_y[i]
    return on_map(layout, cells, block.x[i], block.y[i])


@part
def _settle(
    block: Block, count: int, layout: Layout, cells: Bytes, bends: Singles, masked: int, retried: bool
) -> int:
    """Judge the samples that are finished and pack the others to the front; return how many those are."""
    first, trusted = np.uint64(layout.cells), TRUSTED << (masked + 1)
    tolerance = np.float32(TOLERANCE / max(layout.dx, layout.dy))
    left = 0
    for i in range(count):
        cell = first + block.cell[i]
        finished = block.doubt[i] * bends[cell] < tolerance
        good = finished & (cells[cell] & block.sound[i] & trusted != 0)
        if good and not retried:
            continue
        sample = block.sample[i] if retried else i
        if good:
            for row in range(MEASUREMENTS + 1):
                block.results[row, sample] = block.retried[row, i]
        elif np.isnan(block.total[i]):
            refuse(block.results, sample, BAD_SIGNAL)
        elif finished or not _move(block, i, layout, cells):
            refuse(block.results, sample, OUT_OF_RANGE)
        else:
            for button in range(4):
                block.signals[button, left] = block.signals[button, i]
            block.x[left], block.y[left], block.sample[left] = block.x[i], block.y[i], sample
            block.total[left], block.sigma[left] = block.total[i], block.sigma[i]
            left += 1
    return left


@part
def fit_block(block: Block, count: int, layout: Layout, tables: Tables, masked: int) -> None:
    """From the first so many of `given` and `given_sigma` to `results`."""
    spline, cells, bends, starts = tables
    admit(block, count, masked)
    look_up_starts(block, count, layout, starts, masked)
    for step in range(MAX_STEPS):
        read_map(block, count, layout, spline)
        if masked >= 0:
            leave_out(block, count, masked)
        find_misses(block, count)
        find_steps(block, count)
        # The first results are in order, and go straight to their places. What is not final is written over.
        measure(block, count, layout, block.retried if step else block.results)
        count = _settle(block, count, layout, cells, bends, masked, step > 0)
        if count == 0:
            break
    for i in range(count):
        refuse(block.results, block.sample[i], OUT_OF_RANGE)


@part
def _copy_out(results: Floats, count: int, output: Output, first: int) -> None:
    out, codes = output
    width = out.shape[1]
    for i in range(0, count, LANES):
        for row in range(MEASUREMENTS):
            store(out, row * width + first + i, load(results, row * SIZE + i))
            for at in range(0, LANES, _LINE):
                prefetch(out, row * width + first + i + SIZE + at)
        store(codes, first + i, load(results, CODE * SIZE + i))


@part
def _copy_in(block: Block, count: int, signals: Floats, sigmas: Floats, first: int) -> None:
    in_lanes = count - count % LANES
    for i in range(0, in_lanes, LANES):
        store_rows(block.given, i, load_buttons(signals, first + i))
        for at in range(0, 4 * LANES, _LINE):
            prefetch(signals, 4 * (first + i + SIZE) + at)
    for i in range(in_lanes, count):
        for button in range(4):
            block.given[button, i] = signals[first + i, button]
    if len(sigmas) > 1:
        for i in range(count):
            block.given_sigma[i] = sigmas[first + i]
    elif first == 0:
        for i in range(SIZE):
            block.given_sigma[i] = sigmas[0]


@entry
def fit_samples(
    scratch: Records,
    layouts: Records,
    tables: Tables,
    signals: Floats,
    maps: Ints,
    sigmas: Floats,
    masks: Ints,
    nonlinear: Output,
    linear: Output,
    offset: int,
) -> None:
    """Fit (n, 4) `signals` into the columns from `offset` on of both outputs, of which either may be empty.

    Whole lanes are written, so an output needs that many columns to spare.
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
        _copy_in(block, count, signals, sigmas, first)
        if not -1 <= masked < 4:
            masked = -1
            for i in range(count):
                block.given[0, i] = np.nan
        fit_block(block, count, layout, tables, masked)
        if len(nonlinear[1]):
            _copy_out(block.results, count, nonlinear, offset + first)
        if len(linear[1]):
            find_linear(block, count, layout, tables[0], masked)
            measure_linear(block, count, layout, tables[0], tables[1], masked)
            _copy_out(block.linear, count, linear, offset + first)
