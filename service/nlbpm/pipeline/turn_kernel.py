"""The compiled pass from BPMs' waveforms, as they came, to their served arrays and the sums over their turns.

A block of turns is corrected, fitted, judged and written out while it is in the processor's first cache. The rules
are those of nlbpm.pipeline.positions, on lanes of turns, and a test holds the two together.
"""

from typing import Any

import numpy as np

from nlbpm.arrays import Bytes, Floats, Records, Singles
from nlbpm.beam.position import block as fit
from nlbpm.beam.position.block import SIZE, Block, load_rows
from nlbpm.beam.position.kernel import Tables, fit_block
from nlbpm.beam.position.linear import find_linear, measure_linear
from nlbpm.compiled.parts import entry, inlined, part
from nlbpm.compiled.vectors import (
    LANES,
    Lanes,
    every,
    filled,
    load,
    magnitude,
    prefetch,
    root,
    single,
    store,
    where,
)
from nlbpm.compiled.wire import ABSENT, read_wire
from nlbpm.pipeline.status import LAST_USABLE, Status
from nlbpm.pipeline.watch.turns import MOST_SAMPLED, typical_signals

Setup = Any  # a record of nlbpm.pipeline.positions.SETUP
Work = Any  # a record of WORK
Job = Any  # a record of nlbpm.beam.optics.records.PLACE
Summary = Any  # a record of SUMMARY

# What is summed over the usable turns, in the BPM's own frame: the served fit's measurements, with variances for its
# errors, then both fits' positions. The signals are summed over all turns.
LINEAR_X, LINEAR_Y, NONLINEAR_X, NONLINEAR_Y, SIGNALS = range(fit.MEASUREMENTS, fit.MEASUREMENTS + 5)
SUMS = SIGNALS + 4
_STATUSES = len(Status)
WORK = np.dtype(
    [
        ("raw", "f8", (8, SIZE)),
        ("sums", "f8", (SUMS, LANES)),
        ("status", "f4", SIZE),
        ("dead", "f4", SIZE),
        ("sampled", "f8", (MOST_SAMPLED, 4)),
        ("sampled_status", "i8", MOST_SAMPLED),
        ("sampled_places", "f8", (MOST_SAMPLED, 2)),
    ]
)
# `tally` counts the turns of each Status, and `typical` is for the watch.
SUMMARY = np.dtype(
    [
        ("sums", "f8", SUMS),
        ("tally", "i8", _STATUSES),
        ("last_status", "i8"),
        ("typical", "f8", 4),
        ("typical_turns", "i8"),
    ]
)
_OK, _POOR_FIT, _THREE_BUTTONS, _NO_BEAM, _OUT_OF_RANGE, _SATURATED, _BAD_SIGNAL = range(Status.STALE)


@inlined
def _add(work: Work, row: int, values: Lanes) -> None:
    store(work.sums, row * LANES, load(work.sums, row * LANES) + values)


@part
def _correct(work: Work, block: Block, count: int, setup: Setup) -> bool:
    """Judge what needs no fit, and say whether any turn is left to fit."""
    masked, min_sum, any_left = setup.masked, setup.min_sum, False
    scales = 1.0 / setup.gains[0], 1.0 / setup.gains[1], 1.0 / setup.gains[2], 1.0 / setup.gains[3]
    for i in range(0, count, LANES):
        total, largest, least = filled(0.0), filled(0.0), filled(np.inf)
        for button in range(4):
            raw = load(work.raw, button * SIZE + i)
            signal = (raw - setup.pedestals[button]) * scales[button]
            store(block.given, button * SIZE + i, signal)
            _add(work, SIGNALS + button, signal)
            if button != masked:
                total = total + signal
                least = where(signal < least, signal, least)
                largest = where(magnitude(raw) > largest, magnitude(raw), largest)
        status = where(total > min_sum, _OK, _NO_BEAM)
        status = where(largest < setup.saturation, status, _SATURATED)
        status = where(magnitude(total) < np.inf, where(total < -min_sum, _BAD_SIGNAL, status), _BAD_SIGNAL)
        store(work.status, i, status)
        store(work.dead, i, where(least < setup.dead * total, 1.0, 0.0))
        if not every(status == _OK):
            # Noise takes many steps to fit, and a signal that is not a number takes none.
            spoiled = (1 if masked == 0 else 0) * SIZE + i
            store(block.given, spoiled, where(status == _OK, load(block.given, spoiled), np.nan))
        any_left |= not every(status > _OK)
    return any_left


@part
def _judge(work: Work, block: Block, count: int, setup: Setup, served: Floats) -> None:
    """The nonlinear fit's code and residual decide in both modes: a linear position cannot tell it is false."""
    for i in range(0, count, LANES):
        status = where(load(served, fit.RESIDUAL * SIZE + i) > setup.poor, _POOR_FIT, _OK)
        if setup.masked >= 0:
            status = single(filled(_THREE_BUTTONS))
        status = where(load(work.dead, i) > 0.0, _BAD_SIGNAL, status)
        status = where(load(served, fit.CODE * SIZE + i) == fit.OK, status, _OUT_OF_RANGE)
        refused = load(block.results, fit.CODE * SIZE + i) == fit.BAD_SIGNAL
        misfit = load(block.results, fit.RESIDUAL * SIZE + i) > setup.worst
        status, before = where(refused | misfit, _BAD_SIGNAL, status), load(work.status, i)
        store(work.status, i, where(before == _OK, status, before))


@part
def _keep(
    work: Work,
    block: Block,
    count: int,
    setup: Setup,
    results: Floats,
    out: Singles,
    first: int,
    scale: float,
) -> None:
    """Write x, y, q and χ² from turn `first` on, and add to the sums."""
    width, cos, sin = out.shape[1], scale * setup.cos, scale * setup.sin
    for i in range(0, count, LANES):
        status = load(work.status, i)
        usable = status < LAST_USABLE + 1
        x, y, q, chi2 = load_rows(results, i)
        across, up = x - setup.dx, y - setup.dy
        at, no_charge = first + i, where(status == _NO_BEAM, 0.0, np.nan)
        store(out, at, where(usable, single(cos * across - sin * up), np.nan))
        store(out, width + at, where(usable, single(sin * across + cos * up), np.nan))
        store(out, 2 * width + at, where(usable, single(q), no_charge))
        store(out, 3 * width + at, where(usable, single(chi2), np.nan))
        for row in range(4):
            prefetch(out, row * width + at + SIZE)
        for row in range(fit.MEASUREMENTS):
            values = where(usable, load(results, row * SIZE + i), 0.0)
            _add(work, row, values * values if row >= fit.X_ERR else values)
        for row in range(2):
            _add(work, LINEAR_X + row, where(usable, load(block.linear, row * SIZE + i), 0.0))
            _add(work, NONLINEAR_X + row, where(usable, load(block.results, row * SIZE + i), 0.0))


@part
def _keep_for_optics(work: Work, block: Block, count: int, own: Singles, raw: Singles, first: int) -> None:
    for i in range(0, count, LANES):
        for row in range(len(own)):
            store(own, row * own.shape[1] + first + i, load(block.results, row * SIZE + i))
        for row in range(len(raw)):
            store(raw, row * raw.shape[1] + first + i, load(work.raw, row * SIZE + i))


@part
def _read(work: Work, data: Bytes, job: Job, first: int, count: int, setup: Setup) -> None:
    """The raw signals. Those past the record's end, up to whole lanes, are at their pedestals: turns without beam."""
    for index in range(8):
        if job.starts[index] != ABSENT:
            read_wire(data, job.starts[index], job.kinds[index], first, count, work.raw, index * SIZE)
    for button in range(4):
        is_absent, has_quadrature = job.starts[button] == ABSENT, job.starts[4 + button] != ABSENT
        for at in range(button * SIZE, button * SIZE + count if is_absent or has_quadrature else 0, LANES):
            in_phase, quadrature = load(work.raw, at), load(work.raw, 4 * SIZE + at)
            store(
                work.raw,
                at,
                filled(np.nan) if is_absent else root(in_phase * in_phase + quadrature * quadrature),
            )
        for i in range(count, count + -count % LANES):
            work.raw[button, i] = setup.pedestals[button]


@part
def _sample(work: Work, setup: Setup, first: int, count: int, stride: int, taken: int) -> int:
    """Keep the corrected signals of turns that are so far apart, and return how many are kept by now."""
    scales = 1.0 / setup.gains[0], 1.0 / setup.gains[1], 1.0 / setup.gains[2], 1.0 / setup.gains[3]
    while taken * stride < first + count:
        i = taken * stride - first
        work.sampled_status[taken] = work.status[i]
        for button in range(4):
            work.sampled[taken, button] = (work.raw[button, i] - setup.pedestals[button]) * scales[button]
        taken += 1
    return taken


@part
def _summarise(work: Work, status: Bytes, summary: Summary) -> None:
    left = len(status)
    for kind in range(_STATUSES):
        found = 0
        for turn in range(len(status) if left else 0):
            found += status[turn] == kind
        summary.tally[kind], left = found, left - found
    summary.last_status = status[len(status) - 1]
    for row in range(SUMS):
        for lane in range(LANES):
            summary.sums[row] += work.sums[row, lane]
            work.sums[row, lane] = 0.0


@entry
def fit_records(
    scratch: Records,
    workspace: Records,
    layouts: Records,
    tables: Tables,
    setups: Records,
    linear: bool,
    units_per_mm: float,
    for_watch: bool,
    data: Bytes,
    jobs: Records,
    served: Singles,
    own: Singles,
    raw: Singles,
    status: Bytes,
    summaries: Records,
) -> None:
    """Fit the records of BPMs that have one map. `setups` and `summaries` are those of the whole ring.

    `own` gets the nonlinear x, y and q in the BPM's frame, and `raw` the four signals before they are corrected, as
    far as they have rows. Whole lanes are written, so each record needs that many columns to spare.
    """
    block, work, layout = scratch[0], workspace[0], layouts[0]
    results = block.linear if linear else block.results
    for number in range(len(jobs)):
        job = jobs[number]
        setup, summary = setups[job.bpm], summaries[job.bpm]
        stride, sampled = (job.turns - 1) // MOST_SAMPLED + 1, 0
        for i in range(SIZE):
            block.given_sigma[i] = setup.sigma
        for first in range(0, job.turns, SIZE):
            count, column = min(SIZE, job.turns - first), job.column + first
            _read(work, data, job, first, count, setup)
            if _correct(work, block, count, setup):
                fit_block(block, count, layout, tables, setup.masked)
                find_linear(block, count, layout, tables[0], setup.masked)
                if linear:
                    measure_linear(block, count, layout, tables[0], tables[1], setup.masked)
                _judge(work, block, count, setup, results)
            _keep(work, block, count, setup, results, served, column, units_per_mm)
            _keep_for_optics(work, block, count, own, raw, column)
            for i in range(0, count, LANES):
                store(status, column + i, load(work.status, i))
            if for_watch:
                sampled = _sample(work, setup, first, count, stride, sampled)
        _summarise(work, status[job.column : job.column + job.turns], summary)
        statuses = work.sampled_status[:sampled]
        summary.typical_turns = typical_signals(work.sampled, statuses, work.sampled_places, summary.typical)
