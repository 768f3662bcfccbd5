"""Turn-by-turn shots: gathering their waveforms, judging each record, and its mean position."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Bytes, Ints, Singles
from nlbpm.beam.optics.values import TurnRecord
from nlbpm.compiled.threads import share_out
from nlbpm.config.ring import Ring
from nlbpm.pipeline.frames import Assembler, Frame
from nlbpm.pipeline.positions import Column, Samples
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import LAST_USABLE, RecordFault, Status
from nlbpm.pipeline.turn_fit import SERVED_COLUMNS, TurnFit, TurnFitter, Waveform, mean_table, turn_setups
from nlbpm.pipeline.turn_kernel import SIGNALS, SUMS

_ACQUISITIONS_HELD = 8


@dataclass(frozen=True, eq=False)
class Shot:
    waveforms: list[list[Waveform | None]]  # each BPM's four, in the paper's order; None where none came
    status: Ints
    stamp: int
    opened_at: float

    @property
    def longest(self) -> int:
        return max((len(each) for four in self.waveforms for each in four if each is not None), default=0)


class WaveformShelf:
    """Keeps waveforms while an assembler gathers the tickets that stand for them."""

    def __init__(self, ring: Ring) -> None:
        inputs = 4 * len(ring.bpms)
        self._held: list[dict[int, tuple[Waveform, float]]] = [
            {} for _ in range(inputs)
        ]  # and when each came
        self._gaps = np.full(inputs, np.inf)  # seconds between each input's last two
        self._tickets = 0
        self._by_arrival = ring.turns_by_arrival

    def put(self, index: int, waveform: Waveform, now: float) -> float:
        held = self._held[index]
        last, came_at = held[max(held)] if held else (None, -np.inf)
        if last is not None and np.array_equal(waveform[:64], last[:64]) and np.array_equal(waveform, last):
            ticket = max(held)  # So that the assembler can tell a repeat.
        else:
            ticket = self._tickets = self._tickets + 1
        held[ticket], self._gaps[index] = (waveform, now), now - came_at
        if len(held) > _ACQUISITIONS_HELD:
            del held[min(held)]
        return float(ticket)

    def take(self, frame: Frame) -> Shot:
        tickets = np.nan_to_num(frame.raw).astype(np.int64)
        found = [
            held.get(ticket, (None, np.nan))
            for held, ticket in zip(self._held, tickets.ravel().tolist(), strict=True)
        ]
        came_at = np.reshape([at for _, at in found], tickets.shape)
        lost = (tickets > 0) & np.isnan(came_at)
        if self._by_arrival and (came := np.isfinite(came_at)).any():
            # Of another trigger, though the assembler could not tell: the ring is faster than its file says.
            middle = np.quantile(came_at[came], 0.5, method="higher")
            lost |= np.abs(came_at - middle) > np.median(self._gaps[came.ravel()]) / 2
        waveforms = [[waveform for waveform, _ in found[at : at + 4]] for at in range(0, len(found), 4)]
        status = np.where(lost.any(axis=1), Status.STALE, frame.status)
        return Shot(waveforms, status, frame.stamp, frame.opened_at)

    def tidy(self, assembler: Assembler) -> None:
        """Let go of all but each input's newest waveform and those that still wait for their shot."""
        wanted = set(assembler.held_values().tolist())
        for held in self._held:
            for ticket in [ticket for ticket in list(held)[:-1] if ticket not in wanted]:
                del held[ticket]


@dataclass(frozen=True, eq=False)
class FittedTurns:
    served: list[
        Singles
    ]  # for each BPM, (SERVED_COLUMNS, turns); NaN on unusable turns, but q is 0 without beam
    turn_status: list[Bytes]  # for each BPM, each turn's
    status: Ints
    fault: Ints
    usable_turns: Ints
    means: Samples  # each record's mean, as a frame
    records: list[TurnRecord | None]  # for the optics


def fit_turns(ring: Ring, shot: Shot, settings: Settings, units_per_mm: float = 1.0) -> FittedTurns:
    """`units_per_mm` is for the served x and y alone."""
    # A BPM may have been disabled since the shot was gathered.
    count, status = len(ring.bpms), np.where(settings.enabled, shot.status, Status.DISABLED)
    fitted = FittedTurns(
        served=[np.zeros((len(SERVED_COLUMNS), 0), np.float32)] * count,
        turn_status=[np.zeros(0, np.uint8)] * count,
        status=status,
        fault=np.where(status == Status.STALE, RecordFault.MISSED_TRIGGER, RecordFault.NONE),
        usable_turns=np.zeros(count, np.int64),
        means=Samples(np.full((len(Column), count), np.nan), status.copy(), np.full((count, 4), np.nan)),
        records=[None] * count,
    )
    setups, sums = turn_setups(ring, settings), np.zeros((count, SUMS))

    def fit_some(indices: Iterator[int]) -> None:
        fitter = TurnFitter(ring, settings, setups, units_per_mm)
        for index in indices:
            waveforms = shot.waveforms[index]
            lengths = {len(waveform) for waveform in waveforms if waveform is not None}
            if not min(lengths, default=0):
                status[index] = fitted.means.status[index] = Status.BAD_SIGNAL
                fitted.fault[index] = RecordFault.EMPTY
                continue
            turns = fitter.fit(index, waveforms, min(lengths))
            _judge_record(turns, len(lengths) > 1, index, fitted)
            fitted.served[index], fitted.turn_status[index], sums[index] = (
                turns.served,
                turns.status,
                turns.sums,
            )
            fitted.means.signals[index] = turns.sums[SIGNALS:] / min(lengths)
            if fitted.usable_turns[index]:
                fitted.records[index] = turns.record

    share_out(fit_some, (status == Status.OK).nonzero()[0].tolist(), ring.file.threads)
    fitted.means.table[:] = mean_table(sums, fitted.usable_turns * fitted.means.usable, setups)
    return fitted


def _judge_record(turns: TurnFit, unequal: bool, index: int, out: FittedTurns) -> None:
    tally, length = turns.tally, len(turns.status)
    good = out.usable_turns[index] = sum(tally[: LAST_USABLE + 1])
    commonest_failure = max(range(LAST_USABLE + 1, len(tally)), key=tally.__getitem__)
    if unequal:
        out.fault[index] = RecordFault.UNEQUAL_LENGTHS
    elif 0 < good < length:
        lost = turns.status[-1] == Status.NO_BEAM
        out.fault[index] = RecordFault.BEAM_LOST if lost else RecordFault.BAD_TURNS
    if not good:
        out.status[index] = commonest_failure
    elif tally[Status.THREE_BUTTONS]:
        out.status[index] = Status.THREE_BUTTONS
    elif out.fault[index] or 2 * tally[Status.POOR_FIT] > good:
        out.status[index] = Status.POOR_FIT
    # The mean of a few turns is no closed orbit.
    out.means.status[index] = out.status[index] if 2 * good >= length else commonest_failure


def fill_unusable(served: Singles, status: Bytes, policy: str) -> None:
    """Put the ring file's `invalid_value` on unusable turns. What is held is the usable turn before, or zero.

    χ² stays NaN there: a waveform has one alarm, and nothing else would tell a stand-in from a measurement.
    A turn without beam keeps its q of 0, which is a measurement.
    """
    if policy == "nan" or (usable := status <= LAST_USABLE).all():
        return
    served[:, ~usable] = 0.0
    if policy == "hold":
        served[:] = served[:, np.maximum.accumulate(np.where(usable, np.arange(len(usable)), 0))]
    served[Column.Q, status == Status.NO_BEAM] = 0.0
    served[Column.CHI2, ~usable] = np.nan
