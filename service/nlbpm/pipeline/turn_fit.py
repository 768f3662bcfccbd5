"""Fit every turn of one BPM's record, a cache's worth at a time, and keep only what is used afterwards."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bytes, Floats, Ints
from nlbpm.beam.optics.turn_block import Singles
from nlbpm.beam.optics.values import TurnRecord
from nlbpm.compiled.jit import kernel
from nlbpm.config.ring import Ring
from nlbpm.pipeline.positions import NO_MASK, Column, locate
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import LAST_USABLE, Status

Waveform = NDArray[Any]
SERVED_COLUMNS = (Column.X, Column.Y, Column.Q, Column.CHI2)

_CHUNK = 2048
# Records are usually a power of two long. The rows of a fit's table would then all compete for the same few
# lines of the cache, which nearly doubles its time, so each chunk gets some empty turns at its end.
_PADDING = 8
# What is summed over a record: each Column, then the four signals, then the two differences over the sum.
_SIGNALS = len(Column)
_RATIOS = _SIGNALS + 4
_STATUSES = len(Status)


@dataclass(frozen=True, eq=False)
class TurnFit:
    served: Floats  # (SERVED_COLUMNS, turns), NaN on unusable turns
    status: Bytes  # of each turn
    tally: list[int]  # how many turns have each Status
    means: Floats  # of each Column over the usable turns, with the errors of those means
    mean_signals: Floats  # over all turns
    record: TurnRecord | None  # None unless the optics come from turns


def fit_waveforms(
    ring: Ring, index: int, waveforms: Sequence[Waveform | None], turns: int, settings: Settings
) -> TurnFit:
    """The first so many turns of a BPM's four waveforms, of which a masked button's may be None."""
    bpm, masked = ring.bpms[index], int(settings.masked[index])
    served, status = np.empty((len(SERVED_COLUMNS), turns)), np.empty(turns, np.uint8)
    series = np.empty((7, turns if ring.phase_source == "turns" else 0), np.float32)
    sums, tally = np.zeros(_RATIOS + 2), np.zeros(_STATUSES, np.int64)
    for first in range(0, turns, _CHUNK):
        count = min(_CHUNK, turns - first)
        samples = locate(
            bpm.map,
            _padded(waveforms, first, count),
            sigma=bpm.turns_noise,
            limits=ring.limits,
            gains=settings.gains[index],
            pedestals=bpm.pedestals,
            masked=masked,
            offset=bpm.offset,
            roll=bpm.roll,
            linear=settings.linear,
            both=masked != NO_MASK and ring.signals_timing is None,  # Only a fit can fill in a button.
        )
        assert samples.fit is not None
        own = (samples.fit.x, samples.fit.y, samples.fit.q)
        chunk = (np.ascontiguousarray(samples.table), samples.status, samples.signals, own)
        _keep(*chunk, first, count, served, status, series, sums, tally)
    counts = tally.tolist()
    good = sum(counts[: LAST_USABLE + 1]) or math.nan
    means = sums[:_SIGNALS] / good
    means[Column.X_ERR : Column.Y_ERR + 1] /= math.sqrt(good)
    if masked == NO_MASK:
        # This spares a second fit of every turn, which would only give the same mean.
        across, up = sums[_RATIOS:] / good
        means[Column.LINEAR_X : Column.LINEAR_Y + 1] = bpm.to_ring_frame(bpm.map.kx * across, bpm.map.ky * up)
    left_out = None if masked == NO_MASK else masked
    record = TurnRecord(series[3:].T, series[0], series[1], series[2], left_out) if series.size else None
    return TurnFit(served, status, counts, means, sums[_SIGNALS:_RATIOS] / turns, record)


def _padded(waveforms: Sequence[Waveform | None], first: int, count: int) -> Floats:
    raw = np.empty((count + _PADDING, 4))
    raw[count:] = np.nan
    with np.errstate(invalid="ignore"):  # A signalling NaN is a bad turn like any other.
        for button, waveform in enumerate(waveforms):
            raw[:count, button] = np.nan if waveform is None else waveform[first : first + count]
    return raw


@kernel(nogil=True, fastmath={"reassoc"})
def _keep(
    table: Floats,
    judged: Ints,
    signals: Floats,
    own: tuple[Floats, Floats, Floats],
    first: int,
    count: int,
    served: Floats,
    status: Bytes,
    series: Singles,
    sums: Floats,
    tally: Ints,
) -> None:
    """Copy one chunk's results into the record's, from turn `first` on, and add them to its sums."""
    for column in range(len(table)):
        values, total = table[column], 0.0
        for turn in range(count):
            total += values[turn] if judged[turn] <= LAST_USABLE else 0.0
        sums[column] += total
        if column < len(served):
            out = served[column, first:]
            for turn in range(count):
                out[turn] = values[turn]
    one = two = three = four = across = up = 0.0
    for turn in range(count):
        status[first + turn] = judged[turn]
        tally[judged[turn]] += 1
        s1, s2, s3, s4 = signals[turn, 0], signals[turn, 1], signals[turn, 2], signals[turn, 3]
        one, two, three, four = one + s1, two + s2, three + s3, four + s4
        if judged[turn] <= LAST_USABLE:
            scale = 1 / (s1 + s2 + s3 + s4)
            across, up = across + (s2 + s4 - s1 - s3) * scale, up + (s3 + s4 - s1 - s2) * scale
    for place, total in enumerate((one, two, three, four, across, up)):
        sums[_SIGNALS + place] += total
    for channel in range(len(series) if series.size else 0):
        single = series[channel, first:]
        if channel < 3:
            values = own[channel]
            for turn in range(count):
                single[turn] = values[turn] if judged[turn] <= LAST_USABLE else np.nan
        else:
            for turn in range(count):
                single[turn] = signals[turn, channel - 3]
