"""Fit every turn of a shot's records, in batches, and keep only what is used afterwards."""

import math
import threading
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nlbpm.arrays import Bools, Bytes, Floats, Ints, Records, Singles
from nlbpm.beam.optics.records import PLACE, RecordBatch, ShotRecords
from nlbpm.beam.position import block as fit
from nlbpm.beam.position.tables import make_scratch, tables_of
from nlbpm.compiled.threads import share_out
from nlbpm.compiled.vectors import LANES, aligned
from nlbpm.compiled.wire import ABSENT, Wire
from nlbpm.config.ring import Ring
from nlbpm.pipeline import turn_kernel
from nlbpm.pipeline.positions import NO_MASK, SETUP, Column, make_setup
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.waveforms import ShotWaveforms
from nlbpm.pipeline.status import LAST_USABLE

SERVED_COLUMNS = (Column.X, Column.Y, Column.Q, Column.CHI2)

# Turns in one compiled call, unless one record has more. Threads share the work evenly in batches of a millisecond.
_LONE_BATCH, _SHARED_BATCH = 131_072, 32_768
# Turns of all BPMs. The optics join a larger shot's waveforms again, which spares memory.
_MOST_KEPT = 1 << 18
# Columns of the mean, and their rows among the sums. Each x is followed by its y.
_X_COLUMNS = np.array([Column.X, Column.LINEAR_X, Column.NONLINEAR_X])
_X_ROWS = np.array([fit.X, turn_kernel.LINEAR_X, turn_kernel.NONLINEAR_X])
_PLAIN_COLUMNS = np.array([Column.Q, Column.CHI2, Column.RESIDUAL])
_PLAIN_ROWS = np.array([fit.Q, fit.CHI2, fit.RESIDUAL])


class _Workspace(threading.local):
    def __init__(self) -> None:
        self.arrays = make_scratch(), aligned(np.zeros(1, turn_kernel.WORK))


class _Layout(NamedTuple):
    """What no setting changes."""

    setups: Records
    rolls: Floats
    groups: list[Ints]  # the BPMs of each map


_WORKSPACE = _Workspace()
_LAYOUTS: WeakKeyDictionary[Ring, _Layout] = WeakKeyDictionary()


class ShotFit:
    """The fit of so many turns of each BPM. Single precision rounds a served position by at most 4 nm within 128 mm."""

    def __init__(
        self, ring: Ring, waveforms: ShotWaveforms, turns: Ints, settings: Settings, units_per_mm: float = 1.0
    ) -> None:
        if ((waveforms.lengths != ABSENT) & (waveforms.lengths < turns[:, None])).any():
            raise ValueError("a waveform is shorter than the turns to be fitted")
        count = len(ring.bpms)
        self.served: list[Singles] = [np.zeros((len(SERVED_COLUMNS), 0), np.float32)] * count
        self.status: list[Bytes] = [np.zeros(0, np.uint8)] * count  # of each turn
        self.summaries: Records = np.zeros(count, turn_kernel.SUMMARY)
        self.setups = turn_setups(ring, settings)
        self._ring, self._waveforms, self._turns, self._settings = ring, waveforms, turns, settings
        self._units_per_mm = float(units_per_mm)
        self._for_optics = ring.phase_source == "turns"
        self._keeps_wires = self._for_optics and bool(turns.sum() <= _MOST_KEPT)
        self._records: list[RecordBatch] = []
        share_out(self._fit_batches, self._batches(), ring.file.threads)

    def records(self, wanted: Bools) -> ShotRecords | None:
        """Of these BPMs, if the optics come from turns."""
        if not self._for_optics:
            return None
        settings, setups = self._settings, self.setups
        calibration = settings.masked.astype(np.int64), settings.gains, setups["pedestals"]
        frame = () if settings.linear else (settings.offsets, _layout(self._ring).rolls, self._units_per_mm)
        return ShotRecords(self._records, self._turns * wanted, wanted, *calibration, *frame)

    def _batches(self) -> list[Records]:
        """The places of BPMs of one map, whose tables then stay in the cache."""
        most = _LONE_BATCH if self._ring.file.threads == 1 else _SHARED_BATCH
        size, batches = max(most // max(self._turns.max(), 1), 1), []
        for group in _layout(self._ring).groups:
            bpms = group[self._turns[group] > 0]
            places = np.empty(len(bpms), PLACE)
            places["bpm"], places["turns"] = bpms, self._turns[bpms]
            batches += [places[first : first + size] for first in range(0, len(bpms), size)]
        return batches

    def _fit_batches(self, batches: Iterator[Records]) -> None:
        for places in batches:
            self._fit_batch(places)

    def _fit_batch(self, places: Records) -> None:
        ring, linear = self._ring, bool(self._settings.linear)
        bpms, lengths = places["bpm"].tolist(), places["turns"].tolist()
        # Records are usually a power of two long. Without more room, their rows would compete for the same cache lines.
        *columns, width = accumulate([(turns // LANES + 1) * LANES for turns in lengths], initial=0)
        places["column"] = columns
        wire = self._waveforms.join(places)
        # The optics read the waveforms themselves, unless those are I and Q, and the served fit, unless it is linear.
        from_i_and_q = self._waveforms.has_i_and_q[places["bpm"]].any()
        own_rows, raw_rows = (3 if linear else 0, 4 if from_i_and_q else 0) if self._for_optics else (0, 0)
        served, own, raw = (
            np.empty((rows, width), np.float32) for rows in (len(SERVED_COLUMNS), own_rows, raw_rows)
        )
        status, tables = np.empty(width, np.uint8), tables_of(ring.bpms[bpms[0]].map)
        how = (
            tables.layouts,
            tables.arrays,
            self.setups,
            linear,
            self._units_per_mm,
            ring.signals_timing is None,
        )
        data = wire.data(keep=self._keeps_wires)
        turn_kernel.fit_records(
            *(*_WORKSPACE.arrays, *how, data, places, served, own, raw, status, self.summaries)
        )
        for bpm, column, turns in zip(bpms, columns, lengths, strict=True):
            span = slice(column, column + turns)
            self.served[bpm], self.status[bpm] = served[:, span], status[span]
        if self._for_optics:
            x, y, q = own if linear else served[: Column.Q + 1]
            signals = _as_four_waveforms(raw, places) if from_i_and_q else wire
            self._records.append(RecordBatch(places, status <= LAST_USABLE, x, y, q, signals))


def _as_four_waveforms(magnitudes: Singles, places: Records) -> Wire:
    """`places` are made to point at these signals, (4, columns), and no longer at their I and Q."""
    wire = Wire(list(magnitudes))
    places["starts"][:, :4] = wire.starts + magnitudes.itemsize * places["column"][:, None]
    places["starts"][:, 4:], places["kinds"] = ABSENT, wire.kinds
    return wire


def compile_turn_fit(ring: Ring, settings: Settings) -> None:
    turns = (np.arange(len(ring.bpms)) == 0).astype(np.int64)
    ShotFit(ring, ShotWaveforms([[np.ones(1)] * 4] * len(turns)), turns, settings)


def _layout(ring: Ring) -> _Layout:
    if ring not in _LAYOUTS:
        setups = [
            make_setup(
                bpm.map, bpm.turns_noise, ring.limits, 1.0, bpm.pedestals, NO_MASK, bpm.offset, bpm.roll
            )
            for bpm in ring.bpms
        ]
        maps = [bpm.map for bpm in ring.bpms]
        groups = [np.flatnonzero([each is own for each in maps]) for own in dict.fromkeys(maps)]
        _LAYOUTS[ring] = _Layout(
            np.array(setups, SETUP), np.array([bpm.roll for bpm in ring.bpms], float), groups
        )
    return _LAYOUTS[ring]


def turn_setups(ring: Ring, settings: Settings) -> Records:
    setups = _layout(ring).setups.copy()
    setups["gains"], setups["masked"] = settings.gains, settings.masked
    setups["dx"], setups["dy"] = settings.offsets
    return setups


def mean_table(sums: Floats, usable: Ints, setups: Records) -> Floats:
    """(Column, BPMs) from each BPM's sums: the means over its usable turns, with the errors of those means."""
    means = sums.T / np.where(usable > 0, usable, math.nan)
    table = np.full((len(Column), len(sums)), np.nan)
    cos, sin = setups["cos"], setups["sin"]
    across, up = means[_X_ROWS] - setups["dx"], means[_X_ROWS + 1] - setups["dy"]
    table[_X_COLUMNS], table[_X_COLUMNS + 1] = cos * across - sin * up, sin * across + cos * up
    table[_PLAIN_COLUMNS] = means[_PLAIN_ROWS]
    variances = means[fit.X_ERR : fit.Y_ERR + 1] / usable
    table[Column.X_ERR : Column.Y_ERR + 1] = np.sqrt(cos**2 * variances + sin**2 * variances[::-1])
    return table
