"""One acquisition of the whole ring as dense arrays, on the ring's turns and axes, and windows over it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bools, Floats, Ints
from nlbpm.beam.optics.values import TurnRecord
from nlbpm.compiled.jit import kernel

# Single precision rounds a position by under 1 nm and halves the memory. Sums are in double.
Singles = NDArray[np.float32]

MIN_TURNS = 32
POSITIONS, CHARGE, BUTTONS = slice(0, 2), slice(2, 3), slice(3, 7)  # channels

# The share of a window that is cosine taper. Hann's low sidelobes suit a search. A fit that knows both tunes
# needs less protection, and the flatter window lets through 10% less noise.
HANN, TUKEY = 1.0, 0.5

_FAINT = 0.1  # of the record's typical q; a fainter turn brings more noise than signal


@dataclass(frozen=True, eq=False)
class Window:
    """Each BPM's weights over its own usable turns; all zero for a BPM with too few."""

    weights: Singles  # (BPMs, turns)
    count: Ints  # turns of non-zero weight
    span: Ints  # turns from the first of them to the last
    total: Floats  # Σw
    energy: Floats  # Σw²


@dataclass(frozen=True, eq=False)
class TurnBlock:
    series: Singles  # (BPMs, channels, turns), zero on unusable turns
    usable: Bools  # (BPMs, turns)
    masked: Ints
    first_turn: int  # the ring's number for column 0

    def window(self, stop: int, taper: float) -> Window:
        """Windows over the columns before `stop`."""
        bpms = len(self.usable)
        window = Window(
            np.zeros((bpms, stop), np.float32),
            np.zeros(bpms, np.int64),
            np.zeros(bpms, np.int64),
            np.zeros(bpms),
            np.zeros(bpms),
        )
        _taper(self.usable, taper, window.weights, window.count, window.span, window.total, window.energy)
        return window


def pack_turns(records: Sequence[TurnRecord | None], turn_offset: Ints, roll: Floats) -> TurnBlock:
    lengths = np.array([_length(record) for record in records], dtype=np.int64)
    present = np.flatnonzero(lengths >= MIN_TURNS)
    first_turn = int(turn_offset[present].min()) if len(present) else 0
    starts = turn_offset - first_turn
    stops = starts + lengths
    series = np.zeros((len(records), BUTTONS.stop, stops[present].max(initial=0)), np.float32)
    masked = np.full(len(records), -1, dtype=np.int64)
    for bpm in present.tolist():
        record, length = records[bpm], lengths[bpm]
        assert record is not None and record.q is not None and isinstance(record.signals, np.ndarray)
        place = series[bpm, :, starts[bpm] : stops[bpm]]
        place[0], place[1], place[2] = record.x[:length], record.y[:length], record.q[:length]
        place[BUTTONS] = record.signals[:length].T
        if record.masked is not None and 0 <= record.masked < 4:
            masked[bpm] = record.masked
            place[BUTTONS.start + record.masked] = 0
    usable = np.zeros((len(records), series.shape[2]), dtype=bool)
    _screen_and_roll(series, roll, usable)
    return TurnBlock(series, usable, masked, first_turn)


def _length(record: TurnRecord | None) -> int:
    if (
        record is None
        or record.q is None
        or not isinstance(record.signals, np.ndarray)
        or record.signals.shape[1:] != (4,)
    ):
        return 0
    return min(len(record.signals), len(record.x), len(record.y), len(record.q))


@kernel(nogil=True)
def _screen_and_roll(series: Singles, roll: Floats, usable: Bools) -> None:
    bpms, channels, turns = series.shape
    for bpm in range(bpms):
        good, charge = usable[bpm], series[bpm, 2]
        for turn in range(turns):
            good[turn] = charge[turn] > 0
        for channel in range(channels):
            for turn in range(turns):
                good[turn] &= abs(series[bpm, channel, turn]) < 1e30
        total = square = 0.0
        for turn in range(turns):
            if good[turn]:
                total += charge[turn]
                square += np.float64(charge[turn]) ** 2
        least = _FAINT * square / total
        cos, sin = np.cos(roll[bpm]), np.sin(roll[bpm])
        for turn in range(turns):
            if good[turn] and charge[turn] >= least:
                x, y = series[bpm, 0, turn], series[bpm, 1, turn]
                series[bpm, 0, turn] = cos * x - sin * y
                series[bpm, 1, turn] = sin * x + cos * y
            else:
                good[turn] = False
                for channel in range(channels):
                    series[bpm, channel, turn] = 0


@kernel(nogil=True, fastmath={"reassoc"})
def _taper(
    usable: Bools, taper: float, weights: Singles, count: Ints, span: Ints, total: Floats, energy: Floats
) -> None:
    bpms, stop = weights.shape
    shape, shaped = np.empty(stop, np.float32), 0
    for bpm in range(bpms):
        good = usable[bpm]
        turns = 0
        for turn in range(stop):
            turns += good[turn]
        if turns < MIN_TURNS:
            continue
        first, last = 0, stop - 1
        while not good[first]:
            first += 1
        while not good[last]:
            last -= 1
        length = last - first + 1
        if length != shaped:
            shaped, ramp = length, taper * length / 2
            for turn in range((length + 1) // 2):
                level = np.sin(np.pi / 2 * (turn + 0.5) / ramp) ** 2 if turn + 0.5 < ramp else 1.0
                shape[turn] = shape[length - 1 - turn] = level
        kept, row = good[first:], weights[bpm, first:]
        linear = square = 0.0
        for turn in range(length):
            weight = shape[turn] * np.float32(kept[turn])
            row[turn] = weight
            linear += weight
            square += weight * weight
        count[bpm], span[bpm], total[bpm], energy[bpm] = turns, length, linear, square
