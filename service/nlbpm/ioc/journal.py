"""Log lines for changes of state: one for all the BPMs that changed alike, and never one a frame."""

import logging
from collections import defaultdict

import numpy as np

from nlbpm.ca.client import Client
from nlbpm.config.button_order import PAPER_LABELS
from nlbpm.files.terminal import some
from nlbpm.ioc.feeds import Feed
from nlbpm.pipeline.followed import Followed
from nlbpm.pipeline.freshness import Freshness
from nlbpm.pipeline.status import LAST_USABLE, ClockFault, InputFault, Status
from nlbpm.pipeline.watch.ring import Watch
from nlbpm.pipeline.watch.state import Level

_SETTINGS_A_LINE = 20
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

    def __init__(self, what: str, names: list[str], feed: Feed, freshness: Freshness) -> None:
        self._what, self._names, self._feed, self._freshness = what, names, feed, freshness
        self._logged = np.full((2, len(names)), -1)

    def note(self, now: float) -> None:
        status = self._freshness.status
        state = np.array(
            [status, np.where(status > LAST_USABLE, self._feed.sources.faults(now), InputFault.NONE)]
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


class WatchJournal:
    """Why the watch flags a BPM."""

    def __init__(self, names: list[str], watch: Watch) -> None:
        self._names, self._watch = names, watch
        self._levels, self._repeating = np.zeros_like(watch.levels), np.zeros_like(watch.repeating)

    def note(self) -> None:
        watch, names = self._watch, self._names
        differs, flagged = watch.levels != self._levels, watch.levels != Level.NORMAL
        if changed := (differs & flagged).nonzero()[0].tolist():
            log.warning("a button's gain has changed: %s", some([self._change(bpm) for bpm in changed]))
        if back := (differs & ~flagged).nonzero()[0].tolist():
            log.info("no change of gain is flagged any more: %s", some([names[bpm] for bpm in back]))
        if frozen := (watch.repeating & ~self._repeating).nonzero()[0].tolist():
            log.warning(
                "readings repeat more than their noise allows: %s", some([names[bpm] for bpm in frozen])
            )
        self._levels, self._repeating = watch.levels.copy(), watch.repeating.copy()

    def _change(self, bpm: int) -> str:
        buttons, seen = self._watch.suspects()
        button = f" {PAPER_LABELS[buttons[bpm]]}" if seen[bpm] else ""
        return f"{self._names[bpm]}{button} by {self._watch.changes[bpm]:+.1%}"


class DuplicateJournal:
    """Inputs that two servers answer for: one line for each pair of servers."""

    def __init__(self) -> None:
        self._logged: set[str] = set()

    def note(self, clients: list[Client]) -> None:
        names = defaultdict(list)
        for client in clients:
            for index in client.duplicated:
                link = client.links[index]
                servers = [
                    f"{host}:{port}" for host, port in filter(None, (link.server, *link.also_served_by))
                ]
                names[" and ".join(servers)].append(client.names[index])
        for both in sorted(names.keys() - self._logged):
            log.error(
                "two servers answer for %s: %s; the first is in use, so stop the wrong one",
                some(names[both]),
                both,
            )
        if self._logged and not names:
            log.info("each input has one server again")
        self._logged = set(names)


class FollowedJournal:
    """The site's settings that are followed: each new value, and each PV that cannot be used."""

    def __init__(self, followed: Followed, client: Client) -> None:
        self._followed, self._client = followed, client
        self._logged: dict[int, str] = {}

    def note(self) -> None:
        changed, lost = [], defaultdict(list)
        for index, name in enumerate(self._client.names):
            value = self._followed.in_force(index)
            problem = self._client.links[index].problem or "INVALID, or not a possible value"
            line = problem if value is None else f"{name}={value}"
            if line != self._logged.get(index):
                if value is None:
                    lost[problem].append(name)
                else:
                    changed.append(line)
            self._logged[index] = line
        for start in range(0, len(changed), _SETTINGS_A_LINE):
            log.info("following %s", " ".join(changed[start : start + _SETTINGS_A_LINE]))
        for problem, names in lost.items():
            log.warning("cannot follow %s (%s)", some(names), problem)
