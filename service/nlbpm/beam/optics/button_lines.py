"""Each button's phasor in each mode, straight from the records' waveforms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Bools, Bytes, Complexes, Floats, Ints
from nlbpm.beam.optics.demodulation import ModeFit, overlaps, project, solve_modes, subtract, white_variance
from nlbpm.beam.optics.ring_motion import RingMotion
from nlbpm.beam.optics.turn_block import Singles, taper
from nlbpm.beam.optics.values import TurnRecord
from nlbpm.compiled.parts import entry
from nlbpm.compiled.vectors import LANES
from nlbpm.compiled.wire import join_wire, read_wire

_SAMPLES = 1 << 16  # of each button, held at a time
_LEAST_TOGETHER = 4  # BPMs
_DECODED_TURNS = 128 * LANES  # at a time
_CHANNELS = 5  # the buttons, and q


@dataclass(frozen=True, eq=False)
class ButtonLines:
    """In corrected signals. A BPM that has none is NaN."""

    phasors: Complexes  # (modes, BPMs, 4); they multiply the ring's motion
    gain: Floats  # (modes, BPMs): the error of either part of a phasor, for unit noise on each turn
    charge: Floats  # (modes, BPMs): q, where the motion is; NaN if the record has none
    means: Floats  # (BPMs, 4)
    noise: Floats  # of one sample, if it was asked for
    masked: Ints


def button_lines(records: Sequence[TurnRecord | None], ring: RingMotion, with_noise: bool) -> ButtonLines:
    """A button follows the current, which need not fall in a straight line. So this fit has a taper."""
    block, basis, modes = ring.block, ring.basis, range(len(ring.modes))
    bpms, turns = len(records), block.turns
    window = taper(turns, turns / 8).astype(np.float32)
    counts = block.counts()
    if counts.min() < turns:  # The taper does not soften a record's own ends, so follow the current closely.
        basis = np.vstack([basis, basis[1] ** 2, basis[1] * basis[1] * basis[1]])
    weighted = basis * window
    powers = np.array([window * np.abs(mode.motion) ** 2 for mode in ring.modes], np.float32)
    gram = overlaps(block.usable, basis * np.sqrt(window))
    sums, charge = np.empty((4, bpms, len(basis))), np.empty((bpms, len(modes)))
    levels, variance = np.empty((_CHANNELS, bpms)), np.full((4, bpms), np.nan)
    gains, pedestals, masked = _calibration(records)
    together = max(_SAMPLES // turns, _LEAST_TOGETHER)
    for first in range(0, bpms, together):
        some = slice(first, first + together)
        usable = block.usable[some]
        series = _series(records[some], block.starts[some], masked[some], counts[some], turns)
        level = np.empty(series.shape[:2])
        _centre(series, usable, level)
        levels[:, some] = level
        sums[:, some] = project(series[:4].reshape(-1, turns), weighted).reshape(4, len(usable), -1)
        charge[some] = project(series[4], powers)
        if with_noise:
            fit, left = solve_modes(sums[:, some], gram[some]), np.empty_like(series[0])
            for button in range(4):
                subtract(series[button], usable, basis, fit.coefficients[button], left)
                variance[button, some] = white_variance(left, usable, taper(turns, turns / 4))
    fit = solve_modes(sums, gram)
    fit = ModeFit(fit.coefficients, fit.covariance @ overlaps(block.usable, weighted) @ fit.covariance)
    energy = np.array(
        [gram[:, 2 + 2 * mode, 2 + 2 * mode] + gram[:, 3 + 2 * mode, 3 + 2 * mode] for mode in modes]
    )
    means = ((fit.coefficients[:, :, 0] + levels[:4]).T - pedestals) / gains
    rounding = np.finfo(np.float32).eps * np.abs(levels[:4].T / gains).max(axis=1)
    return ButtonLines(
        phasors=np.array([fit.phasors(mode).T / gains for mode in modes]),
        gain=np.array([fit.noise_gain(mode) for mode in modes]),
        charge=levels[4] + charge.T / energy,
        means=means,
        noise=np.sqrt(np.sum(variance.T / gains**2, axis=1) / np.where(masked < 0, 4, 3)) + rounding,
        masked=masked,
    )


def _calibration(records: Sequence[TurnRecord | None]) -> tuple[Floats, Floats, Ints]:
    gains, pedestals = np.ones((len(records), 4)), np.zeros((len(records), 4))
    masked = np.full(len(records), -1, np.int64)
    for bpm, record in enumerate(records):
        if record is not None:
            gains[bpm], pedestals[bpm] = record.gains, record.pedestals
            if record.masked is not None and 0 <= record.masked < 4:
                masked[bpm] = record.masked
    return gains, pedestals, masked


def _series(
    records: Sequence[TurnRecord | None], starts: Ints, masked: Ints, counts: Ints, turns: int
) -> Singles:
    """(channels, BPMs, turns), on the block's columns. Those beyond a record's ends hold anything."""
    series = np.empty((_CHANNELS, len(records), turns), np.float32)
    bpms, from_wire, places = len(records), [], []
    rows = zip(records, starts.tolist(), masked.tolist(), counts.tolist(), strict=True)
    for bpm, (record, start, left_out, count) in enumerate(rows):
        if record is None or record.signals is None or not count:
            series[:, bpm] = np.nan
            continue
        signals = record.signals.T if isinstance(record.signals, np.ndarray) else record.signals
        for channel, waveform in enumerate((*signals[:4], record.q)):
            if channel == left_out:
                series[channel, bpm] = 0
            elif waveform is None:
                series[channel, bpm] = np.nan
            elif isinstance(waveform, np.ndarray) and not waveform.dtype.isnative:
                from_wire.append(waveform)  # NumPy takes several times as long over big-endian numbers.
                places.append(channel * bpms + bpm)
            else:
                part, column = waveform[max(-start, 0) : turns - start], max(start, 0)
                series[channel, bpm, column : column + len(part)] = part
    if from_wire:
        data, sizes, kinds = join_wire(from_wire)
        jobs = np.array([*sizes, *kinds, *map(len, from_wire), *places]).reshape(4, -1)
        _decode(data, jobs, starts, np.empty(_DECODED_TURNS), series.reshape(-1, turns))
    return series


@entry
def _decode(data: Bytes, jobs: Ints, starts: Ints, doubles: Floats, rows: Singles) -> None:
    """`jobs` has a column for each waveform in `data`: its bytes, kind, length and row."""
    address = 0
    for job in range(jobs.shape[1]):
        size, kind, length, row = jobs[0, job], jobs[1, job], jobs[2, job], jobs[3, job]
        start = starts[row % len(starts)]
        end = min(length, rows.shape[1] - start)
        for first in range(max(-start, 0), end, len(doubles)):
            count, out = min(len(doubles), end - first), rows[row, start + first :]
            read_wire(data, address, kind, first, count, doubles, 0)
            for turn in range(count):
                out[turn] = doubles[turn]
        address += size


@entry
def _centre(series: Singles, usable: Bools, levels: Floats) -> None:
    """Take a usable turn's level off each series, which spares the sums' precision, and zero the unusable turns."""
    channels, bpms, turns = series.shape
    for bpm in range(bpms):
        good, first = usable[bpm], 0
        while first < turns - 1 and not good[first]:
            first += 1
        for channel in range(channels):
            values = series[channel, bpm]
            levels[channel, bpm] = level = values[first]
            for turn in range(turns):
                values[turn] = values[turn] - level if good[turn] else np.float32(0)
