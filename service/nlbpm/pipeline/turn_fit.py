"""Fit every turn of a BPM's record, and keep only what is used afterwards."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bytes, Floats, Ints, Records, Singles
from nlbpm.beam.optics.values import TurnRecord
from nlbpm.beam.position import block as fit
from nlbpm.beam.position.tables import make_scratch, tables_of
from nlbpm.compiled.vectors import LANES, aligned
from nlbpm.compiled.wire import as_wire
from nlbpm.config.ring import Ring
from nlbpm.pipeline import turn_kernel
from nlbpm.pipeline.positions import NO_MASK, SETUP, Column, make_setup
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import Status

Waveform = NDArray[Any]
SERVED_COLUMNS = (Column.X, Column.Y, Column.Q, Column.CHI2)

_ABSENT = as_wire(np.zeros(0))
_UNWANTED = np.empty((0, 0), np.float32)
_STATUSES = len(Status)
_SETUPS: WeakKeyDictionary[Ring, Records] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class TurnFit:
    # (SERVED_COLUMNS, turns), NaN on unusable turns, but for a q of 0 on those without beam. Single precision
    # rounds a position by at most 4 nm within 128 mm.
    served: Singles
    status: Bytes  # of each turn
    tally: list[int]  # how many turns have each Status
    sums: Floats  # see nlbpm.pipeline.turn_kernel
    record: TurnRecord | None  # None unless the optics come from turns


class TurnFitter:
    """Fits records under one set of settings. One thread at a time can use it."""

    def __init__(self, ring: Ring, settings: Settings, setups: Records, units_per_mm: float) -> None:
        self._ring, self._linear, self._setups, self._units_per_mm = (
            ring,
            settings.linear,
            setups,
            units_per_mm,
        )
        self._for_optics = ring.phase_source == "turns"
        self._memory = make_scratch(), aligned(np.zeros(1, turn_kernel.WORK))

    def fit(self, index: int, waveforms: Sequence[Waveform | None], turns: int) -> TurnFit:
        """The first so many turns of a BPM's four waveforms, or four of I and four of Q.

        A masked button's may be None.
        """
        wires = [_ABSENT] * 8
        for place, waveform in enumerate(waveforms):
            if waveform is not None:
                if len(waveform) < turns:
                    raise ValueError(f"a waveform of {len(waveform)} turns, where {turns} are to be fitted")
                wires[place] = as_wire(waveform)
        for place, waveform in enumerate(waveforms[4:]):
            if waveform is None:
                wires[place] = _ABSENT
        data, kinds = zip(*wires, strict=True)
        # Records are usually a power of two long. Without more room, their rows would compete for lines of the cache.
        width = (turns // LANES + 1) * LANES
        served, status = np.empty((len(SERVED_COLUMNS), width), np.float32), np.empty(width, np.uint8)
        own = raw = _UNWANTED
        if self._for_optics:
            own, raw = np.empty((3, width), np.float32), np.empty((4, width), np.float32)
        sums, tally = np.empty(turn_kernel.SUMS), np.empty(_STATUSES, np.int64)
        tables, setup = tables_of(self._ring.bpms[index].map), self._setups[index : index + 1]
        turn_kernel.fit_record(
            *self._memory,
            tables.layouts,
            tables.arrays,
            setup,
            bool(self._linear),
            float(self._units_per_mm),
            data,
            kinds,
            turns,
            (served, own, raw),
            status,
            sums,
            tally,
        )
        record = None
        if self._for_optics:
            pedestals, gains, masked = setup[["pedestals", "gains", "masked"]].item()
            signals = (raw[:, :turns].T - pedestals) / gains
            record = TurnRecord(
                signals, own[0, :turns], own[1, :turns], own[2, :turns], None if masked == NO_MASK else masked
            )
        return TurnFit(served[:, :turns], status[:turns], tally.tolist(), sums, record)


def compile_turn_fit(ring: Ring, settings: Settings) -> None:
    TurnFitter(ring, settings, turn_setups(ring, settings), 1.0).fit(0, [np.ones(1)] * 4, 1)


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
