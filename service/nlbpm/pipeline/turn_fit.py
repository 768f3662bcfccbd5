"""Fit every turn of a shot's records, in batches, and keep only what is used afterwards."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate
from weakref import WeakKeyDictionary

import numpy as np

from nlbpm.arrays import Bytes, Floats, Ints, Records, Singles
from nlbpm.beam.optics.values import TurnRecord
from nlbpm.beam.position import block as fit
from nlbpm.beam.position.tables import make_scratch, tables_of
from nlbpm.compiled.threads import share_out
from nlbpm.compiled.vectors import LANES, aligned
from nlbpm.compiled.wire import join_wire
from nlbpm.config.ring import Ring
from nlbpm.maps.response import ResponseMap
from nlbpm.pipeline import turn_kernel
from nlbpm.pipeline.positions import NO_MASK, SETUP, Column, make_setup
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.shot import Waveform

SERVED_COLUMNS = (Column.X, Column.Y, Column.Q, Column.CHI2)

_BATCH = 32_768  # turns in one compiled call, unless one record has more: a millisecond's work
_SETUPS: WeakKeyDictionary[Ring, Records] = WeakKeyDictionary()


class ShotFit:
    """The fit of so many turns of each BPM. It has four waveforms, or four of I and four of Q.

    A masked button's may be None. Single precision rounds a served position by at most 4 nm within 128 mm.
    """

    def __init__(
        self,
        ring: Ring,
        waveforms: Sequence[Sequence[Waveform | None]],
        turns: list[int],
        settings: Settings,
        units_per_mm: float = 1.0,
    ) -> None:
        count = len(ring.bpms)
        self.served: list[Singles] = [np.zeros((len(SERVED_COLUMNS), 0), np.float32)] * count
        self.status: list[Bytes] = [np.zeros(0, np.uint8)] * count  # of each turn
        self.records: list[TurnRecord | None] = [None] * count  # only where the optics come from turns
        self.summaries: Records = np.zeros(count, turn_kernel.SUMMARY)
        self.setups = turn_setups(ring, settings)
        self._ring, self._waveforms, self._turns, self._settings = ring, waveforms, turns, settings
        self._units_per_mm = float(units_per_mm)
        share_out(self._fit_batches, self._batches(), ring.file.threads)

    def _batches(self) -> list[list[int]]:
        """BPMs of one map, whose tables then stay in the cache."""
        by_map: dict[ResponseMap, list[int]] = defaultdict(list)
        for index, bpm in enumerate(self._ring.bpms):
            if self._turns[index]:
                by_map[bpm.map].append(index)
        size = max(_BATCH // max(*self._turns, 1), 1)
        return [bpms[first : first + size] for bpms in by_map.values() for first in range(0, len(bpms), size)]

    def _fit_batches(self, batches: Iterator[list[int]]) -> None:
        memory = make_scratch(), aligned(np.zeros(1, turn_kernel.WORK))
        for bpms in batches:
            self._fit_batch(bpms, memory)

    def _fit_batch(self, bpms: list[int], memory: tuple[Records, Records]) -> None:
        ring, linear = self._ring, bool(self._settings.linear)
        # Records are usually a power of two long. Without more room, their rows would compete for the same cache lines.
        *columns, width = accumulate(((self._turns[bpm] // LANES + 1) * LANES for bpm in bpms), initial=0)
        data, jobs = self._jobs(bpms, columns)
        for_optics = ring.phase_source == "turns"
        # The optics read the waveforms themselves, unless those are I and Q, and the served q, unless it is linear.
        from_i_and_q = any(len(self._waveforms[bpm]) > 4 for bpm in bpms)
        own_rows, raw_rows = (3 if linear else 2, 4 if from_i_and_q else 0) if for_optics else (0, 0)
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
        turn_kernel.fit_records(*(*memory, *how, data, jobs, served, own, raw, status, self.summaries))
        charge = own[fit.Q] if for_optics and linear else served[Column.Q]
        for bpm, column in zip(bpms, columns, strict=True):
            span = slice(column, column + self._turns[bpm])
            self.served[bpm], self.status[bpm] = served[:, span], status[span]
            if for_optics:
                masked = int(self._settings.masked[bpm])
                self.records[bpm] = TurnRecord(
                    list(raw[:, span]) if from_i_and_q else self._waveforms[bpm],
                    own[fit.X, span],
                    own[fit.Y, span],
                    charge[span],
                    None if masked == NO_MASK else masked,
                    self._settings.gains[bpm],
                    ring.bpms[bpm].pedestals,
                )

    def _jobs(self, bpms: list[int], columns: list[int]) -> tuple[Bytes, Records]:
        rows, places, present = [], [], []
        for row, bpm in enumerate(bpms):
            waveforms, turns = self._waveforms[bpm], self._turns[bpm]
            for place, waveform in enumerate(waveforms):
                # I is of no use without its Q, which is four places on, nor Q without its I.
                if waveform is not None and waveforms[place - 4] is not None:
                    if len(waveform) < turns:
                        raise ValueError(f"a waveform is shorter than the {turns} turns to be fitted")
                    rows.append(row)
                    places.append(place)
                    present.append(waveform)
        data, sizes, kinds = join_wire(present)
        jobs = np.zeros(len(bpms), turn_kernel.JOB)
        jobs["bpm"], jobs["turns"], jobs["column"] = bpms, [self._turns[bpm] for bpm in bpms], columns
        jobs["starts"] = turn_kernel.ABSENT
        jobs["starts"][rows, places] = list(accumulate(sizes, initial=0))[:-1]
        jobs["kinds"][rows, places] = kinds
        return data, jobs


def compile_turn_fit(ring: Ring, settings: Settings) -> None:
    ShotFit(ring, [[np.ones(1)] * 4], [1] + [0] * (len(ring.bpms) - 1), settings)


def turn_setups(ring: Ring, settings: Settings) -> Records:
    if ring not in _SETUPS:
        each = [
            make_setup(
                bpm.map, bpm.turns_noise, ring.limits, 1.0, bpm.pedestals, NO_MASK, bpm.offset, bpm.roll
            )
            for bpm in ring.bpms
        ]
        _SETUPS[ring] = np.array(each, SETUP)
    setups = _SETUPS[ring].copy()
    setups["gains"], setups["masked"] = settings.gains, settings.masked
    setups["dx"], setups["dy"] = settings.offsets
    return setups


def mean_table(sums: Floats, usable: Ints, setups: Records) -> Floats:
    """(Column, BPMs) from each BPM's sums: the means over its usable turns, with the errors of those means."""
    means = sums.T / np.where(usable > 0, usable, math.nan)
    table = np.full((len(Column), len(sums)), np.nan)
    cos, sin = setups["cos"], setups["sin"]
    for column, row in (
        (Column.X, fit.X),
        (Column.LINEAR_X, turn_kernel.LINEAR_X),
        (Column.NONLINEAR_X, turn_kernel.NONLINEAR_X),
    ):
        across, up = means[row] - setups["dx"], means[row + 1] - setups["dy"]
        table[column], table[column + 1] = cos * across - sin * up, sin * across + cos * up
    table[[Column.Q, Column.CHI2, Column.RESIDUAL]] = means[[fit.Q, fit.CHI2, fit.RESIDUAL]]
    variance_x, variance_y = means[[fit.X_ERR, fit.Y_ERR]] / np.maximum(usable, 1)
    table[Column.X_ERR] = np.sqrt(cos**2 * variance_x + sin**2 * variance_y)
    table[Column.Y_ERR] = np.sqrt(sin**2 * variance_x + cos**2 * variance_y)
    return table
