"""Turn-by-turn acquisitions: gathering their waveforms, fitting every turn, and each record's mean position."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Floats, Ints
from nlbpm.beam.optics_values import TurnRecord
from nlbpm.config.ring import Ring
from nlbpm.pipeline.conditions import Conditions
from nlbpm.pipeline.frames import Assembler, Frame
from nlbpm.pipeline.positions import NO_MASK, Column, Samples, locate
from nlbpm.pipeline.status import LAST_USABLE, RecordFault, Status

Waveform = NDArray[Any]
SERVED_COLUMNS = (Column.X, Column.Y, Column.Q, Column.CHI2)
_ACQUISITIONS_HELD = 8


@dataclass(frozen=True, eq=False)
class Acquisition:
    waveforms: list[list[Waveform | None]]  # each BPM's four, in the paper's order; None where none came
    status: Ints
    stamp: int
    opened_at: float

    @property
    def longest(self) -> int:
        return max((len(each) for four in self.waveforms for each in four if each is not None), default=0)

    def raw(self, bpm: int) -> Floats:
        """(turns, 4), as long as the shortest waveform, with NaN for a masked button."""
        waveforms = self.waveforms[bpm]
        raw = np.empty((min((len(waveform) for waveform in waveforms if waveform is not None), default=0), 4))
        with np.errstate(invalid="ignore"):  # A signalling NaN is a bad turn like any other.
            for button, waveform in enumerate(waveforms):
                raw[:, button] = np.nan if waveform is None else waveform[: len(raw)]
        return raw


class WaveformShelf:
    """Keeps waveforms while an assembler gathers the tickets that stand for them."""

    def __init__(self, inputs: int) -> None:
        self._held: list[dict[int, Waveform]] = [{} for _ in range(inputs)]
        self._tickets = 0

    def put(self, index: int, waveform: Waveform) -> float:
        held = self._held[index]
        if (
            held
            and np.array_equal(waveform[:64], (last := held[max(held)])[:64])
            and np.array_equal(waveform, last)
        ):
            ticket = max(held)  # So that the assembler can tell a repeat.
        else:
            ticket = self._tickets = self._tickets + 1
        held[ticket] = waveform
        if len(held) > _ACQUISITIONS_HELD:
            del held[min(held)]
        return float(ticket)

    def take(self, frame: Frame) -> Acquisition:
        tickets = np.nan_to_num(frame.raw).astype(np.int64)
        found = [held.get(ticket) for held, ticket in zip(self._held, tickets.ravel().tolist(), strict=True)]
        gone = (tickets > 0) & np.reshape([waveform is None for waveform in found], tickets.shape)
        status = np.where(gone.any(axis=1), Status.STALE, frame.status)
        waveforms = [found[start : start + 4] for start in range(0, len(found), 4)]
        return Acquisition(waveforms, status, frame.stamp, frame.opened_at)

    def tidy(self, assembler: Assembler) -> None:
        """Let go of all but each input's newest waveform and those that still wait for their acquisition."""
        wanted = set(assembler.held_values().tolist())
        for held in self._held:
            for ticket in [ticket for ticket in list(held)[:-1] if ticket not in wanted]:
                del held[ticket]


@dataclass(frozen=True, eq=False)
class FittedTurns:
    served: list[Floats]  # for each BPM, (SERVED_COLUMNS, turns), NaN on unusable turns
    turn_status: list[Ints]  # for each BPM, each turn's
    status: Ints
    fault: Ints
    usable_turns: Ints
    means: Samples  # each record's mean, as a frame
    records: list[TurnRecord | None]  # for the optics


def locate_turns(ring: Ring, index: int, raw: Floats, conditions: Conditions) -> Samples:
    bpm = ring.bpms[index]
    return locate(
        bpm.map,
        raw,
        sigma=bpm.turns_noise,
        limits=ring.limits,
        gains=conditions.gains[index],
        pedestals=bpm.pedestals,
        masked=int(conditions.masked[index]),
        offset=bpm.offset,
        roll=bpm.roll,
        linear=conditions.linear,
        both=ring.signals_timing is None,  # The orbit PVs, which show both, come from these turns.
    )


def fit_turns(ring: Ring, acquisition: Acquisition, conditions: Conditions) -> FittedTurns:
    count = len(ring.bpms)
    status = acquisition.status.copy()
    means = Samples(np.full((len(Column), count), np.nan), status.copy(), np.full((count, 4), np.nan))
    fault = np.where(status == Status.STALE, RecordFault.MISSED_TRIGGER, RecordFault.NONE)
    nothing = np.zeros((len(SERVED_COLUMNS), 0))
    no_turns = np.zeros(0, np.int64)
    fitted = FittedTurns(
        [nothing] * count, [no_turns] * count, status, fault, np.zeros(count, np.int64), means, [None] * count
    )
    for index in (status == Status.OK).nonzero()[0].tolist():
        _fit_record(ring, index, acquisition, conditions, fitted)
    return fitted


def _fit_record(
    ring: Ring, index: int, acquisition: Acquisition, conditions: Conditions, out: FittedTurns
) -> None:
    raw = acquisition.raw(index)
    if not len(raw):
        out.status[index] = out.means.status[index] = Status.BAD_SIGNAL
        out.fault[index] = RecordFault.EMPTY
        return
    masked = int(conditions.masked[index])
    turns = locate_turns(ring, index, raw, conditions)
    tally = np.bincount(turns.status, minlength=len(Status)).tolist()
    good = sum(tally[: LAST_USABLE + 1])
    commonest_failure = max(range(LAST_USABLE + 1, len(Status)), key=tally.__getitem__)
    if any(waveform is not None and len(waveform) != len(raw) for waveform in acquisition.waveforms[index]):
        out.fault[index] = RecordFault.UNEQUAL_LENGTHS
    elif 0 < good < len(raw):
        out.fault[index] = (
            RecordFault.BEAM_LOST if turns.status[-1] == Status.NO_BEAM else RecordFault.BAD_TURNS
        )
    if not good:
        out.status[index] = commonest_failure
    elif masked != NO_MASK:
        out.status[index] = Status.THREE_BUTTONS
    elif out.fault[index] or 2 * tally[Status.POOR_FIT] > good:
        out.status[index] = Status.POOR_FIT
    out.served[index] = turns.table[: len(SERVED_COLUMNS)].copy()
    out.turn_status[index], out.usable_turns[index] = turns.status, good
    # The mean of a few turns is no closed orbit.
    out.means.status[index] = out.status[index] if 2 * good >= len(raw) else commonest_failure
    if ring.signals_timing is None:
        _take_means(turns, good, index, out.means)
    if good and ring.phase_source == "turns" and turns.fit is not None:
        own = [turns.fit.x, turns.fit.y, turns.fit.q]
        x, y, q = own if good == len(raw) else (np.where(turns.usable, column, np.nan) for column in own)
        out.records[index] = TurnRecord(turns.signals, x, y, q, None if masked == NO_MASK else masked)


def _take_means(turns: Samples, good: int, index: int, means: Samples) -> None:
    with np.errstate(invalid="ignore", over="ignore"):
        means.signals[index] = np.einsum("tb->b", turns.signals) / len(turns.status)
    if means.status[index] <= LAST_USABLE:
        table = turns.table if good == len(turns.status) else turns.table[:, turns.usable]
        means.table[:, index] = table.mean(axis=1)
        means.table[Column.X_ERR : Column.Y_ERR + 1, index] /= np.sqrt(good)
