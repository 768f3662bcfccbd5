"""Turn-by-turn shots, from their gatherer through the worker to their publishers.

The shots that are served are kept, so that a change of settings can fit them again.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints
from nlbpm.beam.optics.solver import OpticsSolver
from nlbpm.beam.optics.values import PlaneOptics, Tunes
from nlbpm.ioc.clock import Clock
from nlbpm.ioc.optics import OpticsPublisher
from nlbpm.ioc.orbit import OrbitPublisher
from nlbpm.ioc.outputs import Outputs
from nlbpm.ioc.ring_shot import RingShotPublisher
from nlbpm.ioc.turns import RecordsPublisher
from nlbpm.pipeline.followed import Followed
from nlbpm.pipeline.freshness import Freshness
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.fitting import FittedTurns, fill_unusable, fit_turns
from nlbpm.pipeline.shots.queue import ShotQueue
from nlbpm.pipeline.shots.shot import Shot
from nlbpm.pipeline.shots.watching import Judged, ShotJudge, with_verdicts
from nlbpm.pipeline.sources import Sources
from nlbpm.pipeline.timeline import Stamper
from nlbpm.pipeline.turn_fit import compile_turn_fit
from nlbpm.pipeline.watch.ring import Watch

_LONGEST_FIT = 5.0  # seconds of fitting that do not count towards a record's age
_LONGEST_GAP = 0.1  # seconds between two reviews; the rest of a longer one was a pause of the whole process
# Runs a job away from the frames, and then calls the second argument with its result, between two frames.
RunJob = Callable[[Callable[[], Any], Callable[[Any], None]], None]


@dataclass(frozen=True)
class TurnOptics:
    solver: Callable[[], OpticsSolver]  # The first call makes it, and compiles its kernels.
    tunes: Callable[[], Tunes]
    publishers: Sequence[OpticsPublisher]
    run_job: RunJob | None = None  # on a thread of their own, so that the next shot can be fitted meanwhile


@dataclass(frozen=True, eq=False)
class _Job:
    shot: Shot
    settings: Settings
    tunes: Tunes | None
    started_at: float  # by `_running_time`


@dataclass(eq=False)
class _Served:
    shot: Shot
    tunes: Tunes | None  # as they were when it came
    stamp: int
    fitting_time: float
    revisions: Ints  # of the settings that it was last fitted with
    judged: Judged


class ShotsService:
    """`orbit` gets each shot's mean positions, in a ring that has no other source of them."""

    def __init__(
        self,
        outputs: Outputs,
        sources: Sources,
        followed: Followed,
        settings: Settings,
        watch: Watch,
        optics: TurnOptics | None,
        orbit: OrbitPublisher | None,
        clock: Clock,
        run_job: RunJob,
        on_frame: Callable[[float], None],
    ) -> None:
        timing, count = sources.timing, len(outputs.ring.bpms)
        lifetime = math.inf if timing.triggered else timing.stale_after
        of_records, of_ring = (Freshness(count, lifetime, timing.triggered) for _ in range(2))
        self.records = RecordsPublisher(outputs, of_records, followed, settings)
        self._ring_pvs = RingShotPublisher(outputs, of_ring, optics.publishers if optics else (), settings)
        self._outputs, self._sources, self._settings, self._clock = outputs, sources, settings, clock
        self._optics, self._orbit, self._run_job, self._on_frame = optics, orbit, run_job, on_frame
        self._shot_judge, self._queue = ShotJudge(outputs.ring, watch, settings.gains), ShotQueue(timing)
        self._stamper, self._lone_stamper = Stamper(timing), Stamper(timing)
        self._served: dict[int, _Served] = {}  # by number
        self._ring_number = self._processed = 0
        self._has_begun, self._is_fitting, self._unfinished = False, False, 0
        # A single shot can come again with more BPMs, and must then find itself served.
        self._most_unfinished = 2 if optics and optics.run_job and not timing.single_shots else 1
        self._looked_at, self._paused_for = clock.now(), 0.0
        outputs.post("RECORDS", 0)

    def load_kernels(self) -> None:
        """Any thread may call it."""
        compile_turn_fit(self._outputs.ring, self._settings)
        if self._optics:
            self._optics.solver()

    def begin(self) -> None:
        """Call it after `load_kernels`. Until then shots wait in the queue, and grow older."""
        self._has_begun = True
        self._start_next()

    @property
    def dropped(self) -> int:
        return self._queue.dropped + self._sources.dropped

    @property
    def is_refitting(self) -> bool:
        """Whether the ring's shot is yet to be served as the present settings fit it."""
        return self._ring_number in self._served and self._is_outdated(self._ring_number)

    def take(self, shot: Shot) -> None:
        self._queue.add(shot)
        self._start_next()

    def configure(self, settings: Settings) -> None:
        self._settings = settings
        self.records.configure(settings)
        self._ring_pvs.configure(settings)
        self._start_next()

    def review(self, now: float) -> None:
        self._running_time(now)
        absent, stamp = self._sources.absent_status(), self._stamper.for_withdrawal(now)
        self.records.review(absent, now, stamp)
        self._ring_pvs.review(absent, now, stamp)

    def _running_time(self, now: float) -> float:
        """A clock that stands while the process is paused, since a pause is no part of a fit."""
        self._paused_for += max(now - self._looked_at - _LONGEST_GAP, 0.0)
        self._looked_at = max(self._looked_at, now)
        return now - self._paused_for

    def _is_outdated(self, number: int) -> bool:
        differs = self._served[number].revisions != self._settings.revisions
        if number != self._ring_number:
            differs &= self.records.shot_numbers == number
        return bool(differs.any())

    def _start_next(self) -> None:
        """New shots come first, so no stream of puts can starve them."""
        if not self._has_begun or self._is_fitting or self._unfinished == self._most_unfinished:
            return
        now = self._clock.now()
        outdated = (each.shot for number, each in self._served.items() if self._is_outdated(number))
        shot = self._queue.take(now)
        if shot is None and not self._unfinished:
            shot = next(outdated, None)
        if shot is None:
            return
        self._is_fitting, settings = True, self._settings
        self._unfinished += 1
        tunes = self._optics.tunes() if self._optics else None
        if shot.number in self._served:
            tunes = self._served[shot.number].tunes
        job = _Job(shot, settings, tunes, self._running_time(now))
        self._run_job(partial(self._fit, shot.under(settings), settings), partial(self._judge, job))

    def _fit(self, shot: Shot, settings: Settings) -> FittedTurns:
        """Runs in the worker."""
        ring = self._outputs.ring
        fitted = fit_turns(ring, shot, settings, ring.units_per_mm)
        if (policy := ring.file.invalid_value) != "nan":
            for served, status in zip(fitted.served, fitted.turn_status, strict=True):
                fill_unusable(served, status, policy)
        return fitted

    def _judge(self, job: _Job, fitted: FittedTurns) -> None:
        """The watch comes before the optics, which then leave out a BPM that it refuses."""
        settings, before = job.settings, self._served.get(job.shot.number)
        judged = self._shot_judge.judge(fitted, settings, before.judged if before else None)
        fitted = with_verdicts(fitted, self._shot_judge.best_status(judged, settings))
        finish = partial(self._finish, job, judged, replace(fitted, records=None))
        self._is_fitting = False
        if self._optics and fitted.records and job.tunes is not None and not job.shot.lone:
            solver, run_job = self._optics.solver(), self._optics.run_job or self._run_job
            run_job(partial(solver.from_turns, fitted.records, settings.linear, job.tunes), finish)
            self._start_next()
        else:
            finish(())

    def _finish(self, job: _Job, judged: Judged, fitted: FittedTurns, planes: Sequence[PlaneOptics]) -> None:
        shot, settings = job.shot, job.settings
        self._unfinished -= 1
        now, before = self._clock.now(), self._served.get(shot.number)
        if before is None:
            stamper = self._lone_stamper if shot.lone else self._stamper
            stamp = stamper.for_frame(shot.stamp, now, self._clock.host_stamp())
            fitting_time = min(self._running_time(now) - job.started_at, _LONGEST_FIT)
            served = _Served(shot, job.tunes, stamp, fitting_time, settings.revisions, judged)
        else:
            served = replace(before, shot=shot, revisions=settings.revisions, judged=judged)
        self._served[shot.number] = served

        touched = np.ones(len(shot.status), np.bool_)
        if before is not None and before.shot is shot:
            touched = before.revisions != settings.revisions
        self._publish(served, settings, fitted, planes, touched, now)
        if before is None:
            self._processed += 1
            self._outputs.post("RECORDS", self._processed, stamp=served.stamp)

        in_use = {self._ring_number, *self.records.shot_numbers.tolist()}
        self._served = {number: each for number, each in self._served.items() if number in in_use}
        self._start_next()

    def _publish(
        self,
        served: _Served,
        settings: Settings,
        fitted: FittedTurns,
        planes: Sequence[PlaneOptics],
        touched: Bools,
        now: float,
    ) -> None:
        shot = served.shot
        measured_at, absent = shot.measured_at + served.fitting_time, self._sources.absent_status()
        own = touched & (self.records.shot_numbers <= shot.number)
        if shot.lone:
            own &= shot.senders
        self.records.publish(fitted, settings, measured_at, shot.number, served.stamp, own, absent, now)
        if shot.lone or shot.number < self._ring_number:
            return
        fired_at = min(shot.opened_at, float(np.median(shot.measured_at)))
        self._ring_pvs.publish(fitted, planes, settings, measured_at, fired_at, served.stamp, absent, now)
        is_new, self._ring_number = shot.number > self._ring_number, shot.number
        self._publish_means(fitted, settings, measured_at, shot, None if is_new else touched)

    def _publish_means(
        self, fitted: FittedTurns, settings: Settings, measured_at: Floats, shot: Shot, again: Bools | None
    ) -> None:
        if self._orbit is None:
            return
        if again is None:
            self._orbit.add(fitted.means, settings, measured_at, shot.stamp)
            self._on_frame(shot.opened_at)
        else:
            self._orbit.replace(fitted.means, settings, again, measured_at)
