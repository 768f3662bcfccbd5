"""One shot's records in a few dense arrays, so that nothing is done in Python for each BPM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bools, Floats, Ints, Records, Singles
from nlbpm.beam.optics.values import TurnRecord
from nlbpm.compiled.wire import ABSENT, Wire

# Where a record is in its batch. Its turns begin at `column`. Its waveforms, four or else four of I and four of Q,
# start at these bytes of the wire, or are ABSENT.
PLACE = np.dtype([("bpm", "i8"), ("turns", "i8"), ("column", "i8"), ("starts", "i8", 8), ("kinds", "i8", 8)])


@dataclass(frozen=True, eq=False)
class RecordBatch:
    """Some BPMs' `TurnRecord`s end to end. Each has four waveforms."""

    places: Records
    usable: Bools  # The other turns may hold anything.
    x: Singles
    y: Singles
    q: Singles
    signals: Wire


@dataclass(frozen=True, eq=False)
class ShotRecords:
    """The arrays have a row for each BPM of the ring. Nothing in it is changed."""

    batches: Sequence[RecordBatch]
    lengths: Ints  # 0 for a BPM that is left out, whether or not it is in a batch
    has_charge: Bools  # if not, its q is 1
    masked: Ints  # −1 for no button
    gains: Floats
    pedestals: Floats
    # The positions are those in each BPM's own frame less `offsets` (2, BPMs), turned by `roll`, and in this unit.
    offsets: Floats | float = 0.0
    roll: Floats | float = 0.0
    units_per_mm: float = 1.0

    def without(self, gone: Bools) -> "ShotRecords":
        return replace(self, lengths=np.where(gone, 0, self.lengths))


def gather_records(records: Sequence[TurnRecord | None]) -> ShotRecords:
    count = len(records)
    lengths = np.array([_length(record) for record in records], np.int64)
    has_charge, masked = np.zeros(count, bool), np.full(count, -1, np.int64)
    gains, pedestals = np.ones((count, 4)), np.zeros((count, 4))
    places, (x, y, q) = np.zeros(count, PLACE), np.ones((3, lengths.sum()), np.float32)
    places["bpm"], places["turns"], places["column"] = range(count), lengths, lengths.cumsum() - lengths
    waveforms, came = [], np.zeros((count, 8), bool)
    for bpm, (record, column) in enumerate(zip(records, places["column"].tolist(), strict=True)):
        if record is None or not (turns := lengths[bpm]):
            continue
        span = slice(column, column + turns)
        x[span], y[span] = record.x[:turns], record.y[:turns]
        if record.q is not None:
            q[span], has_charge[bpm] = record.q[:turns], True
        gains[bpm], pedestals[bpm] = record.gains, record.pedestals
        if record.masked is not None and 0 <= record.masked < 4:
            masked[bpm] = record.masked
        for button, waveform in enumerate(_waveforms(record)[:4]):
            if waveform is not None:
                waveforms.append(np.asarray(waveform))
                came[bpm, button] = True
    wire = Wire(waveforms)
    place_waveforms(places, came, wire)
    batch = RecordBatch(places, np.ones(len(x), bool), x, y, q, wire)
    return ShotRecords([batch], lengths, has_charge, masked, gains, pedestals)


def place_waveforms(places: Records, came: Bools, wire: Wire) -> None:
    """The wire holds the waveforms that `came`, (records, 8), in that order."""
    starts = places["starts"]
    starts[:] = ABSENT
    starts[came], places["kinds"][came] = wire.starts, wire.kinds


def _waveforms(record: TurnRecord) -> list[NDArray[Any] | None]:
    signals = record.signals
    return list(signals.T if isinstance(signals, np.ndarray) else signals or ())


def _length(record: TurnRecord | None) -> int:
    if record is None or (isinstance(record.signals, np.ndarray) and record.signals.shape[1:] != (4,)):
        return 0
    return min(len(part) for part in (record.x, record.y, record.q, *_waveforms(record)) if part is not None)
