"""The watch's verdicts on a shot."""

from dataclasses import dataclass, replace

import numpy as np

from nlbpm.arrays import Bools, Ints
from nlbpm.pipeline.positions import Samples
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.fitting import FittedTurns
from nlbpm.pipeline.status import LAST_USABLE, RecordFault, Status
from nlbpm.pipeline.watch.ring import Watch
from nlbpm.pipeline.watch.verdicts import Verdicts


@dataclass(frozen=True, eq=False)
class Judged:
    """The verdicts that a shot keeps, and the BPMs that have theirs. Others may join the shot later."""

    verdicts: Verdicts
    bpms: Bools


def judge_shot(watch: Watch, fitted: FittedTurns, made_under: Settings, before: Judged | None) -> Judged:
    """Each record is judged once. In a ring with frames, those have told the watch all that it knows."""
    new = (fitted.status <= LAST_USABLE) & watch.is_set_for(made_under.gains, made_under.masked)
    if before is not None:
        new &= ~before.bpms
    if watch.on_turns and new.any():
        watch.check_shot(fitted.typical, fitted.typical_turns * new)
    verdicts = watch.verdicts()
    if not watch.on_turns:  # Frames that repeat say nothing of the waveforms.
        verdicts = replace(verdicts, repeating=np.zeros_like(new))
    if before is None:
        return Judged(verdicts, new)
    return Judged(before.verdicts.updated(verdicts, new), before.bpms | new)


def with_verdicts(fitted: FittedTurns, verdicts: Ints) -> FittedTurns:
    """The records, their means and their turns, with no better a status than the watch allows."""
    flagged = (fitted.status <= LAST_USABLE) & (verdicts > fitted.status)
    if not flagged.any():
        return fitted
    refused = flagged & (verdicts > LAST_USABLE)
    cause = np.where(verdicts == Status.STALE, RecordFault.REPEATED, RecordFault.GAIN_CHANGED)
    turn_status, records = list(fitted.turn_status), list(fitted.records)
    for bpm in refused.nonzero()[0].tolist():
        turn_status[bpm], records[bpm] = np.full_like(turn_status[bpm], verdicts[bpm]), None
    means = fitted.means
    mean_status = np.where(flagged & means.usable, verdicts, means.status)
    return replace(
        fitted,
        turn_status=turn_status,
        status=np.where(flagged, verdicts, fitted.status),
        fault=np.where(flagged, cause, fitted.fault),
        means=Samples(np.where(refused, np.nan, means.table), mean_status, means.signals),
        records=records,
    )
