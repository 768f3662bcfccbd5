"""Turn-by-turn shots, from their feed through the worker thread to their PVs."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from nlbpm.arrays import Ints, Singles
from nlbpm.beam.optics.solver import OpticsSolver
from nlbpm.beam.optics.values import PlaneOptics
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.protocol import host_stamp
from nlbpm.ioc.feeds import TurnsFeed
from nlbpm.ioc.optics import OpticsPublisher
from nlbpm.ioc.outputs import ALARM_STATUS, SEVERITY, STATUS_SEVERITY, Outputs
from nlbpm.ioc.shakers import Shakers
from nlbpm.ioc.worker import Worker
from nlbpm.pipeline.positions import Samples
from nlbpm.pipeline.records import FittedTurns, Shot, fill_unusable, fit_turns
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import RecordFault, Status
from nlbpm.pipeline.timeline import Stamper
from nlbpm.pipeline.turn_fit import SERVED_COLUMNS, compile_turn_fit

_MOST_WAITING = 2
Result = tuple[FittedTurns, Sequence[PlaneOptics]]


class TurnsService:
    """`on_means(samples, upstream_stamp, opened_at)` gets each shot's mean positions."""

    def __init__(
        self,
        outputs: Outputs,
        searching: ClientSettings,
        settings: Settings,
        optics: tuple[OpticsSolver, Shakers, Sequence[OpticsPublisher]] | None,
    ) -> None:
        self.feed = TurnsFeed(outputs.ring, searching, self._take)
        self.worker = Worker("turns")
        self.on_means: Callable[[Samples, int, float], None] = lambda *_: None
        self._outputs, self._settings, self._optics = outputs, settings, optics
        self._publishers = optics[2] if optics else ()
        self._stamper = Stamper(self.feed.assembler.timing)
        self._waiting: deque[Shot] = deque()
        self._busy = False
        self._processed = self._dropped = 0
        self._published_at = -math.inf
        self._waveforms = outputs.each_bpm(f"TBT:{column.name}" for column in SERVED_COLUMNS)
        self._flags = outputs.each_bpm(["TBT:STATUS", "TBT:FAULT", "TBT:USABLE"])
        self.status = np.full(len(outputs.ring.bpms), Status.DISCONNECTED, np.int64)
        self._policy = outputs.ring.file.invalid_value
        self._longest = 2  # Some displays cannot draw an empty record, and PyDM takes one turn for a scalar.
        self._held: dict[int, Singles] = {}
        self._post_absent(np.arange(len(self.status)), 0)
        outputs.post("RECORDS", 0)
        compile_turn_fit(outputs.ring, settings)

    @property
    def dropped(self) -> int:
        return self._dropped + self.feed.assembler.dropped

    def close(self) -> None:
        self._waiting.clear()
        self.worker.close()

    def configure(self, settings: Settings) -> None:
        self._settings = settings

    def _take(self, shot: Shot) -> None:
        self._waiting.append(shot)
        if len(self._waiting) > _MOST_WAITING:
            self._waiting.popleft()
            self._dropped += 1
        self._start_next()

    def _start_next(self) -> None:
        # What has waited for two periods behind a newer one is no longer worth its time.
        overdue = time.monotonic() - 2 * self.feed.assembler.timing.period
        while not self._busy and len(self._waiting) > 1 and self._waiting[0].opened_at < overdue:
            self._waiting.popleft()
            self._dropped += 1
        if self._waiting and not self._busy:
            self._busy = True
            shot = self._waiting.popleft()
            tunes = self._optics[1].tunes if self._optics else (None, None)
            job = self.worker.submit(partial(self._process, shot, self._settings, tunes))
            job.add_done_callback(partial(self._finish, shot, self._settings))

    def _process(self, shot: Shot, settings: Settings, tunes: tuple[float | None, float | None]) -> Result:
        fitted = fit_turns(self._outputs.ring, shot, settings)
        for served, status in zip(fitted.served, fitted.turn_status, strict=True):
            fill_unusable(served, status, self._policy)
        planes = self._optics[0].from_turns(fitted.records, settings.linear, tunes) if self._optics else ()
        return fitted, planes

    def _finish(self, shot: Shot, settings: Settings, job: "asyncio.Future[Result]") -> None:
        self._busy = False
        fitted, planes = job.result()
        if settings.measures_as(self._settings):
            self._publish(shot, fitted, planes)
        else:  # Nothing made the old way may follow an operator's put.
            self._waiting.appendleft(shot)
        self._start_next()

    def _publish(self, shot: Shot, fitted: FittedTurns, planes: Sequence[PlaneOptics]) -> None:
        self._published_at = now = time.monotonic()
        stamp = self._stamper.for_frame(shot.stamp, now, host_stamp())
        self.status = fitted.status.copy()
        self._longest = max(map(len, fitted.turn_status)) or self._longest
        usable = (fitted.usable_turns > 0).tolist()
        if self._policy == "hold":
            self._held.update((bpm, each) for bpm, each in enumerate(fitted.served) if usable[bpm])
        served = [each if usable[bpm] else self._stand_in(bpm) for bpm, each in enumerate(fitted.served)]
        self._post(np.arange(len(served)), served, fitted.fault, fitted.usable_turns, stamp)
        for publisher, plane in zip(self._publishers, planes, strict=True):
            publisher.post(plane, fitted.status, stamp)
        self._processed += 1
        self._outputs.post("RECORDS", self._processed, stamp=stamp)
        self.on_means(fitted.means, shot.stamp, shot.opened_at)

    def _stand_in(self, bpm: int) -> Singles:
        """What is served for a record with no usable turn."""
        blank = np.nan if self._policy == "nan" else 0.0
        return self._held.get(bpm, np.broadcast_to(np.float32(blank), (len(SERVED_COLUMNS), self._longest)))

    def _post(self, bpms: Ints, served: list[Singles], fault: Ints, usable: Ints, stamp: int) -> None:
        store, status = self._outputs.store, self.status[bpms]
        for kind in np.unique(status).tolist():
            alike = (status == kind).nonzero()[0]
            arrays = [column for index in alike.tolist() for column in served[index]]
            store.post_arrays(
                self._waveforms[bpms[alike]].ravel(), arrays, ALARM_STATUS[kind], SEVERITY[kind], stamp
            )
        flags = np.column_stack([status, fault, usable])
        store.post_numbers(self._flags[bpms], flags, ALARM_STATUS[status], STATUS_SEVERITY[status], stamp)

    def _post_absent(self, bpms: Ints, stamp: int) -> None:
        fault = np.where(self.status[bpms] == Status.STALE, RecordFault.MISSED_TRIGGER, RecordFault.NONE)
        self._post(bpms, [*map(self._stand_in, bpms.tolist())], fault, np.zeros(len(bpms), np.int64), stamp)

    def check(self, now: float) -> None:
        """Take back the records of BPMs that are down, and all of them when none has come for too long."""
        absent = self.feed.assembler.absent_status()
        stale = now - self._published_at > self.feed.assembler.timing.stale_after
        changed = ((absent >= Status.DISCONNECTED) | stale) & (absent != self.status)
        if changed.any():
            stamp = self._stamper.for_withdrawal(now)
            self.status[changed] = absent[changed]
            self._post_absent(changed.nonzero()[0], stamp)
            for publisher in self._publishers:
                publisher.withdraw(absent, stale, stamp)
