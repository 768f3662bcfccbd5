"""Turn-by-turn shots: gathering their waveforms, judging each record, and its mean position."""

from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Bytes, Floats, Ints, Records, Singles
from nlbpm.beam.optics.values import TurnRecord
from nlbpm.config.ring import Ring
from nlbpm.pipeline.frames import Assembler, Frame
from nlbpm.pipeline.positions import Column, Samples
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import LAST_USABLE, RecordFault, Status
from nlbpm.pipeline.turn_fit import ShotFit, Waveform, mean_table
from nlbpm.pipeline.turn_kernel import SIGNALS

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
    # For each BPM, (SERVED_COLUMNS, turns). NaN on unusable turns, but for a q of 0 on those without beam.
    served: list[Singles]
    turn_status: list[Bytes]  # for each BPM, each turn's
    status: Ints
    fault: Ints
    usable_turns: Ints
    means: Samples  # each record's mean, as a frame
    records: list[TurnRecord | None]  # for the optics
    # For the watch of a ring without frames: each BPM's typical signals, and how many turns they rest on.
    typical: Floats
    typical_turns: Ints


def fit_turns(ring: Ring, shot: Shot, settings: Settings, units_per_mm: float = 1.0) -> FittedTurns:
    """`units_per_mm` is for the served x and y alone."""
    # A BPM may have been disabled since the shot was gathered.
    status = np.where(settings.enabled, shot.status, Status.DISABLED)
    fault = np.where(status == Status.STALE, RecordFault.MISSED_TRIGGER, RecordFault.NONE)
    turns = np.zeros(len(status), np.int64)
    for index in (status == Status.OK).nonzero()[0].tolist():
        lengths = {len(waveform) for waveform in shot.waveforms[index] if waveform is not None}
        turns[index] = shortest = min(lengths, default=0)
        if not shortest:
            status[index], fault[index] = Status.BAD_SIGNAL, RecordFault.EMPTY
        elif len(lengths) > 1:
            fault[index] = RecordFault.UNEQUAL_LENGTHS
    fit = ShotFit(ring, shot.waveforms, turns.tolist(), settings, units_per_mm)
    summaries, sums = fit.summaries, fit.summaries["sums"]
    usable, mean_status = _judge_records(summaries, turns, status, fault)
    table = mean_table(sums, np.where(mean_status <= LAST_USABLE, usable, 0), fit.setups)
    means = Samples(table, mean_status, sums[:, SIGNALS:] / np.where(turns > 0, turns, np.nan)[:, None])
    records = [record if count else None for record, count in zip(fit.records, usable.tolist(), strict=True)]
    typical = summaries["typical"].copy(), summaries["typical_turns"].copy()
    return FittedTurns(fit.served, fit.status, status, fault, usable, means, records, *typical)


def _judge_records(summaries: Records, turns: Ints, status: Ints, fault: Ints) -> tuple[Ints, Ints]:
    """Set the status and fault of the records that were fitted. Returns their usable turns and their means' status."""
    tally, fitted = summaries["tally"], turns > 0
    usable = tally[:, : LAST_USABLE + 1].sum(axis=1)
    commonest_failure = tally[:, LAST_USABLE + 1 :].argmax(axis=1) + LAST_USABLE + 1
    with_gaps = (usable > 0) & (usable < turns) & (fault == RecordFault.NONE)
    fault[with_gaps] = RecordFault.BAD_TURNS
    fault[with_gaps & (summaries["last_status"] == Status.NO_BEAM)] = RecordFault.BEAM_LOST
    status[fitted & ((fault != RecordFault.NONE) | (2 * tally[:, Status.POOR_FIT] > usable))] = (
        Status.POOR_FIT
    )
    status[tally[:, Status.THREE_BUTTONS] > 0] = Status.THREE_BUTTONS
    np.copyto(status, commonest_failure, where=fitted & (usable == 0))
    # The mean of a few turns is no closed orbit.
    return usable, np.where(2 * usable >= turns, status, commonest_failure)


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
