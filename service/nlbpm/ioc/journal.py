"""Log lines for changes of state: one for all the BPMs that changed alike, and never one a frame."""

import logging
from collections import defaultdict

import numpy as np

from nlbpm.arrays import Ints
from nlbpm.files.terminal import some
from nlbpm.ioc.feeds import Feed
from nlbpm.pipeline.status import LAST_USABLE, ClockFault, InputFault, Status

log = logging.getLogger(__name__)


class ClockJournal:
    def __init__(self) -> None:
        self._logged = ClockFault.NONE

    def note(self, fault: ClockFault) -> None:
        if fault and fault != self._logged:
            log.warning("the upstream clocks are wrong (%s), so the IOC makes its own timestamps", fault.name)
        elif fault != self._logged:
            log.info("timestamps are the upstream ones again")
        self._logged = fault


class StatusJournal:
    """Looked at once a second, so a status that flickers is logged at most that often."""

    def __init__(self, what: str, names: list[str], feed: Feed) -> None:
        self._what, self._names, self._feed = what, names, feed
        self._logged = np.full((2, len(names)), -1)

    def note(self, status: Ints, now: float) -> None:
        state = np.array(
            [status, np.where(status > LAST_USABLE, self._feed.assembler.faults(now), InputFault.NONE)]
        )
        groups = defaultdict(list)
        for bpm in (state != self._logged).any(axis=0).nonzero()[0].tolist():
            groups[Status(state[0, bpm]), InputFault(state[1, bpm])].append(bpm)
        self._logged = state
        for (new, fault), bpms in groups.items():
            cause = self._feed.link_problem(bpms[0]) if new == Status.DISCONNECTED else fault and fault.name
            names = some([self._names[bpm] for bpm in bpms])
            level = logging.INFO if new in (Status.OK, Status.DISABLED) else logging.WARNING
            log.log(level, "%s %s: %s%s", self._what, new.name, names, f" ({cause})" if cause else "")
