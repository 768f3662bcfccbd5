"""One shot of the whole ring as dense arrays, on the ring's turns and axes."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints, Records, Singles
from nlbpm.beam.optics.records import ShotRecords
from nlbpm.beam.optics.robust import typical
from nlbpm.compiled.parts import entry, inlined, summing_entry
from nlbpm.compiled.vectors import aligned_empty

MIN_TURNS = 32
LEAST_NOISE = 1e-6  # mm; below this, "noise" is rounding, which has lines of its own

_FAINT = 0.1  # of the record's typical q; a fainter turn brings more noise than signal
_FARTHEST = 1e6  # mm
# A spike is this many times the mean size of all turns, and of the fourth largest of the turns about it.
_SPIKE_OVER_MEAN, _SPIKE_OVER_NEARBY = 7.0, 2.5
_NEARBY, _MOST_NEARBY = 8, 3
_COUNTED_TOGETHER = 1 << 14  # turns; their count fits 16 bits, of which a vector holds many


@dataclass(frozen=True, eq=False)
class TurnBlock:
    """The arrays may run on beyond `turns`. Leaving a turn out changes them in place.

    Single precision rounds a position by a few nm at most, and halves the memory.
    """

    positions: Singles  # (planes, BPMs, turns), about `centre`, and zero on unusable turns
    usable: Bools  # (BPMs, turns)
    centre: Floats  # (planes, BPMs), from the records' offsets
    starts: Ints  # the column of each record's first sample
    first_turn: int  # the ring's number for column 0
    turns: int
    _counts: dict[int, Ints] = field(default_factory=dict)  # by stop; a shortened block shares them

    def counts(self, stop: int | None = None) -> Ints:
        """Each BPM's usable turns. The array is not to be changed."""
        stop = self.turns if stop is None else stop
        if stop not in self._counts:
            self._counts[stop] = np.empty(len(self.usable), np.int64)
            _count(self.usable, stop, self._counts[stop])
        return self._counts[stop]

    def from_column(self, start: int) -> "TurnBlock":
        """Without the columns before `start`. This block is used up."""
        if start == 0:
            return self
        turns = self.turns - start
        for rows in (*self.positions, self.usable):
            for row in rows:
                row[:turns] = row[start : self.turns]
        return TurnBlock(
            self.positions, self.usable, self.centre, self.starts - start, self.first_turn + start, turns
        )

    def leave_out_spikes(self, values: Singles) -> int:
        """Leave out the lone turns on which these values, (BPMs, turns), leap. Returns how many there were."""
        if spikes := _clip(values, self.turns, self.counts(), self.positions, self.usable):
            self._counts.clear()
        return spikes

    def leave_out_bpms(self, bpms: Bools) -> None:
        self.positions[:, bpms] = self.usable[bpms] = False
        self._counts.clear()


def pack_turns(records: ShotRecords, turn_offset: Ints, roll: Floats) -> TurnBlock:
    count, present = len(roll), records.lengths >= MIN_TURNS
    first_turn = min(turn_offset[present].tolist(), default=0)
    starts = turn_offset - first_turn
    turns = _shared_end((starts + records.lengths)[present])
    lengths = np.minimum(records.lengths, turns - starts)
    positions, usable = aligned_empty((2, count, turns), np.dtype(np.float32)), np.zeros((count, turns), bool)
    if not lengths.min() == turns >= MIN_TURNS:
        positions.fill(0)
    centre, angles = np.full((2, count), np.nan), roll - records.roll
    for batch in records.batches:
        turned = batch.places, batch.usable, batch.x, batch.y, batch.q, angles, records.units_per_mm
        _screen(*turned, starts, lengths, positions, usable, centre)
    block = TurnBlock(positions, usable, centre, starts, first_turn, turns)
    for plane in positions:
        block.leave_out_spikes(plane)
    counts = block.counts()
    if counts.min() == turns >= MIN_TURNS:
        return block
    alive = np.flatnonzero(counts >= MIN_TURNS)
    if not len(alive):
        return replace(block, turns=0)
    firsts, ends = np.zeros(count, np.int64), np.full(count, turns)
    for bpm in alive[counts[alive] < turns].tolist():
        firsts[bpm], ends[bpm] = usable[bpm].argmax(), turns - usable[bpm, ::-1].argmax()
    start, end = -_shared_end(-firsts[alive]), _shared_end(ends[alive])
    block = replace(block, turns=end).from_column(start)
    block.leave_out_bpms(block.counts() < MIN_TURNS)
    return block


def _shared_end(ends: Ints) -> int:
    """Up to where a third of the BPMs have turns. Beyond it, too few could bear witness to the ring's motion."""
    return int(typical(ends)) if len(ends) else 0


@inlined
def count_usable(usable: Bools, turns: int) -> int:
    """Among so many of one BPM's first turns."""
    count = 0
    for start in range(0, turns, _COUNTED_TOGETHER):
        good, some = usable[start:], np.uint16(0)
        for turn in range(min(_COUNTED_TOGETHER, turns - start)):
            some = np.uint16(some + np.uint16(good[turn]))
        count += int(some)
    return count


@summing_entry
def _screen(
    places: Records,
    all_given: Bools,
    all_x: Singles,
    all_y: Singles,
    all_charges: Singles,
    angles: Floats,
    units_per_mm: float,
    starts: Ints,
    lengths: Ints,
    positions: Singles,
    all_usable: Bools,
    centre: Floats,
) -> None:
    """Put records' usable turns into the block from their `starts` on, on the ring's axes and about their means."""
    farthest = np.float32(_FARTHEST * units_per_mm)
    for number in range(len(places)):
        bpm, column = places[number].bpm, places[number].column
        start, turns = starts[bpm], lengths[bpm]
        if turns < MIN_TURNS:
            continue
        given, x, y, charges = all_given[column:], all_x[column:], all_y[column:], all_charges[column:]
        usable, ring_x, ring_y = all_usable[bpm, start:], positions[0, bpm, start:], positions[1, bpm, start:]
        total = square = 0.0
        for turn in range(turns):
            charge = np.float64(charges[turn])
            is_near = (abs(x[turn]) < farthest) & (abs(y[turn]) < farthest)
            good = given[turn] & is_near & (charge > 0) & (charge < 1e30)
            usable[turn] = good
            total += charge if good else 0.0
            square += charge * charge if good else 0.0
        least = np.float32(_FAINT * square / total)
        count = sum_x = sum_y = 0.0
        for turn in range(turns):
            good = usable[turn] & (charges[turn] >= least)
            usable[turn] = good
            count += 1.0 if good else 0.0
            sum_x += np.float64(x[turn]) if good else 0.0
            sum_y += np.float64(y[turn]) if good else 0.0
        mean_x, mean_y = np.float32(sum_x / count), np.float32(sum_y / count)
        cos, sin = (
            np.float32(math.cos(angles[bpm]) / units_per_mm),
            np.float32(math.sin(angles[bpm]) / units_per_mm),
        )
        zero = np.float32(0)
        for turn in range(turns):
            across, up = x[turn] - mean_x, y[turn] - mean_y
            ring_x[turn] = cos * across - sin * up if usable[turn] else zero
            ring_y[turn] = sin * across + cos * up if usable[turn] else zero
        centre[0, bpm], centre[1, bpm] = cos * mean_x - sin * mean_y, sin * mean_x + cos * mean_y


@entry
def _count(usable: Bools, stop: int, counts: Ints) -> None:
    for bpm in range(len(usable)):
        counts[bpm] = count_usable(usable[bpm], stop)


@summing_entry
def _clip(values: Singles, turns: int, counts: Ints, positions: Singles, usable: Bools) -> int:
    clipped = 0
    for bpm in range(len(values)):
        row, good = values[bpm], usable[bpm]
        total = np.float32(0)
        for turn in range(turns):
            total += abs(row[turn])
        limit = np.float32(_SPIKE_OVER_MEAN * (total / counts[bpm] + LEAST_NOISE))
        over = False
        for turn in range(turns):
            over |= abs(row[turn]) > limit
        for turn in range(turns if over else 0):
            if not abs(row[turn]) > limit:
                continue
            alike = -1  # The turn itself does not count.
            for near in range(max(turn - _NEARBY, 0), min(turn + _NEARBY + 1, turns)):
                alike += _SPIKE_OVER_NEARBY * abs(row[near]) > abs(row[turn])
            if alike < _MOST_NEARBY:
                good[turn] = False
                row[turn] = positions[0, bpm, turn] = positions[1, bpm, turn] = 0
                clipped += 1
    return clipped
