"""Fit a shot: each BPM's turns, the verdict on its record, and its mean position.

NumPy is slow to take an enum, and so is given their values.
"""

from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Bytes, Floats, Ints, Records, Singles
from nlbpm.beam.optics.records import ShotRecords
from nlbpm.compiled.wire import ABSENT
from nlbpm.config.ring import Ring
from nlbpm.pipeline.positions import Column, Samples
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.shot import Shot
from nlbpm.pipeline.shots.waveforms import ShotWaveforms
from nlbpm.pipeline.status import LAST_USABLE, RecordFault, Status
from nlbpm.pipeline.turn_fit import ShotFit, mean_table
from nlbpm.pipeline.turn_kernel import SIGNALS


@dataclass(frozen=True, eq=False)
class FittedTurns:
    # For each BPM, (SERVED_COLUMNS, turns). NaN on unusable turns, but for a q of 0 on those without beam.
    served: list[Singles]
    turn_status: list[Bytes]  # for each BPM, each turn's
    status: Ints
    fault: Ints
    usable_turns: Ints
    means: Samples  # each record's mean, as a frame
    records: ShotRecords | None  # for the optics, if they come from turns
    # For the watch of a ring without frames: each BPM's typical signals, and how many turns they rest on.
    typical: Floats
    typical_turns: Ints


def fit_turns(ring: Ring, shot: Shot, settings: Settings, units_per_mm: float = 1.0) -> FittedTurns:
    """The shot is as `Shot.under` gives it for these settings. `units_per_mm` is for the served x and y alone."""
    status, waveforms = shot.status.copy(), ShotWaveforms(shot.waveforms)
    turns, fault = _judge_lengths(waveforms.lengths, shot.cut, status)
    fit = ShotFit(ring, waveforms, turns, settings, units_per_mm)
    summaries, sums = fit.summaries, fit.summaries["sums"]
    usable, mean_status = _judge_records(summaries, turns, status, fault)
    table = mean_table(sums, np.where(mean_status <= LAST_USABLE, usable, 0), fit.setups)
    means = Samples(table, mean_status, sums[:, SIGNALS:] / np.where(turns > 0, turns, np.nan)[:, None])
    typical = summaries["typical"].copy(), summaries["typical_turns"].copy()
    return FittedTurns(
        fit.served, fit.status, status, fault, usable, means, fit.records(usable > 0), *typical
    )


def _judge_lengths(lengths: Ints, cut: set[int], status: Ints) -> tuple[Ints, Ints]:
    """Set the status of empty records. Returns how many turns of each BPM are to be fitted, and its fault."""
    complete, longest = status == Status.OK.value, lengths.max(axis=1)
    shortest = np.where(lengths == ABSENT, longest[:, None], lengths).min(axis=1)
    fault = np.where(status == Status.STALE.value, RecordFault.MISSED_TRIGGER.value, RecordFault.NONE.value)
    fault[complete & (shortest < longest)] = RecordFault.UNEQUAL_LENGTHS.value
    fault[[bpm for bpm in cut if complete[bpm]]] = RecordFault.TOO_LONG.value
    empty = complete & (shortest <= 0)
    status[empty], fault[empty] = Status.BAD_SIGNAL.value, RecordFault.EMPTY.value
    return np.where(complete & ~empty, shortest, 0), fault


def _judge_records(summaries: Records, turns: Ints, status: Ints, fault: Ints) -> tuple[Ints, Ints]:
    """Set the status and fault of the records that were fitted. Returns their usable turns and their means' status."""
    tally, fitted = summaries["tally"], turns > 0
    usable = tally[:, : LAST_USABLE + 1].sum(axis=1)
    commonest_failure = tally[:, LAST_USABLE + 1 :].argmax(axis=1) + LAST_USABLE + 1
    with_gaps = (usable > 0) & (usable < turns) & (fault == RecordFault.NONE.value)
    fault[with_gaps] = RecordFault.BAD_TURNS.value
    fault[with_gaps & (summaries["last_status"] == Status.NO_BEAM.value)] = RecordFault.BEAM_LOST.value
    status[fitted & ((fault != RecordFault.NONE.value) | (2 * tally[:, Status.POOR_FIT.value] > usable))] = (
        Status.POOR_FIT.value
    )
    status[tally[:, Status.THREE_BUTTONS.value] > 0] = Status.THREE_BUTTONS.value
    np.copyto(status, commonest_failure, where=fitted & (usable == 0))
    # The mean of a few turns is no closed orbit.
    return usable, np.where(2 * usable >= turns, status, commonest_failure)


def fill_unusable(served: Singles, status: Bytes, policy: str) -> None:
    """Put the ring file's `invalid_value` on unusable turns. What is held is the usable turn before, or zero.

    χ² stays NaN there: a waveform has one alarm, and nothing else would tell a filled-in turn from a measured one.
    A turn without beam keeps its q of 0, which is a measurement.
    """
    if policy == "nan" or (usable := status <= LAST_USABLE).all():
        return
    served[:, ~usable] = 0.0
    if policy == "hold":
        served[:] = served[:, np.maximum.accumulate(np.where(usable, np.arange(len(usable)), 0))]
    served[Column.Q, status == Status.NO_BEAM] = 0.0
    served[Column.CHI2, ~usable] = np.nan
