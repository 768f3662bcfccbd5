"""The watch's verdicts on a shot."""

from dataclasses import dataclass, replace

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints
from nlbpm.config.keys.watch import WatchEntry
from nlbpm.config.ring import Ring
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


class ShotJudge:
    """A watch that is `on_turns` learns from the shots. Any other has learnt the gains from the ring's frames."""

    def __init__(self, ring: Ring, watch: Watch, gains: Floats) -> None:
        self._watch = self._of_repeats = watch
        if ring.signals_timing:  # Waveforms can freeze while the frames go on.
            only_repeats = WatchEntry(gains=False, repeats=ring.file.watch.repeats)
            self._of_repeats = Watch(ring.bpms, only_repeats, gains, on_turns=True)

    def judge(self, fitted: FittedTurns, made_under: Settings, before: Judged | None = None) -> Judged:
        """Each record is judged once, however often it is fitted."""
        watch, of_repeats = self._watch, self._of_repeats
        new = (fitted.status <= LAST_USABLE) & watch.is_set_for(made_under.gains, made_under.masked)
        if before is not None:
            new &= ~before.bpms
        if of_repeats is watch:
            watch.check_shot(fitted.typical, fitted.typical_turns * new)
        else:
            of_repeats.configure(made_under.gains, made_under.masked)
            of_repeats.check_shot(np.ascontiguousarray(fitted.means.signals), fitted.usable_turns * new)
        verdicts = replace(watch.verdicts(), repeating=of_repeats.repeating.copy())
        if before is None:
            return Judged(verdicts, new)
        return Judged(before.verdicts.updated(verdicts, new), before.bpms | new)

    def best_status(self, judged: Judged, made_under: Settings) -> Ints:
        return judged.verdicts.status(made_under.masked, self._watch.renewals)


def with_verdicts(fitted: FittedTurns, verdicts: Ints) -> FittedTurns:
    """The records, their means and their turns, with no better a status than the watch allows."""
    flagged = (fitted.status <= LAST_USABLE) & (verdicts > fitted.status)
    if not flagged.any():
        return fitted
    refused = flagged & (verdicts > LAST_USABLE)
    cause = np.where(verdicts == Status.STALE, RecordFault.REPEATED, RecordFault.GAIN_CHANGED)
    turn_status = list(fitted.turn_status)
    for bpm in refused.nonzero()[0].tolist():
        turn_status[bpm] = np.full_like(turn_status[bpm], verdicts[bpm])
    means = fitted.means
    mean_status = np.where(flagged & means.usable, verdicts, means.status)
    return replace(
        fitted,
        turn_status=turn_status,
        status=np.where(flagged, verdicts, fitted.status),
        fault=np.where(flagged, cause, fitted.fault),
        means=Samples(np.where(refused, np.nan, means.table), mean_status, means.signals),
        records=fitted.records and fitted.records.without(refused),
    )
