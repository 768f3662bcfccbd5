"""The whole pipeline between the sockets: frames, shots and puts in, PVs out.

It opens no socket, starts no thread and reads no clock of its own, so a test can drive it through any history.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints
from nlbpm.beam.optics.values import Tunes
from nlbpm.config.state import State
from nlbpm.ioc.clock import Clock
from nlbpm.ioc.lockin import LockinService
from nlbpm.ioc.optics import OpticsPublisher
from nlbpm.ioc.orbit import OrbitPublisher
from nlbpm.ioc.outputs import Outputs
from nlbpm.ioc.plots import PlotPublisher
from nlbpm.ioc.readbacks import Readbacks
from nlbpm.ioc.shots import RunJob, ShotsService, TurnOptics
from nlbpm.ioc.signals import SignalsService
from nlbpm.ioc.statics import post_statics
from nlbpm.ioc.table.puts import Command, Put, with_reference
from nlbpm.ioc.watch_pvs import WatchPvs
from nlbpm.pipeline.followed import Followed
from nlbpm.pipeline.frames import Assembler, Frame, make_assembler
from nlbpm.pipeline.phases import make_solver
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.gathering import ShotGatherer
from nlbpm.pipeline.shots.shot import Shot
from nlbpm.pipeline.sources import Sources
from nlbpm.pipeline.status import InputFault, Status
from nlbpm.pipeline.watch.ring import Watch
from nlbpm.pipeline.watch.state import Level


@dataclass(frozen=True)
class Surroundings:
    """What the service needs of whoever runs it."""

    clock: Clock
    run_job: RunJob
    tunes: Callable[[], Tunes]  # of the shakers, and the free ones
    on_frame: Callable[[float], None] = lambda opened_at: None  # after each frame of the orbit's inputs
    on_orbit: Callable[[], None] = lambda: None  # after each post of the orbit's vectors
    on_optics: Callable[[], None] = lambda: None  # and of one plane's optics
    run_optics: RunJob | None = None  # beside `run_job`, where there is a core for it
    shots_wait: bool = False  # for whoever runs the service to call `load_kernels` and `begin` on its `shots`


class Service:
    """Whoever runs it feeds `assembler`, `gatherer`, each lock-in's assembler and `followed`, hands what they
    complete to the `take` methods, and calls `review` often.
    """

    def __init__(self, outputs: Outputs, state: State, gains: Floats, around: Surroundings) -> None:
        ring = outputs.ring
        self._outputs, self._ring, self._around = outputs, ring, around
        self.state, self.followed = state, Followed(ring)
        self.settings = settings = Settings.from_state(ring, state, gains, self.followed)

        self.assembler: Assembler | None = None
        self.gatherer: ShotGatherer | None = None
        self._sources: list[Sources] = []
        if ring.turns_timing:
            self.gatherer = ShotGatherer(ring, self.followed)
            self.orbit_sources = self.gatherer.sources
            self._sources.append(self.gatherer.sources)
        if ring.signals_timing:
            self.assembler = self.orbit_sources = make_assembler(len(ring.bpms), 4, ring.signals_timing)
            self._sources.append(self.assembler)

        self.orbit = OrbitPublisher(outputs, self.orbit_sources, settings, around.clock, around.on_orbit)
        self.watch = Watch(ring.bpms, ring.file.watch, gains, on_turns=self.assembler is None)
        self._watch_pvs = WatchPvs(outputs, self.watch, around.clock)
        self._signals = SignalsService(ring, self.orbit, self.watch, settings) if self.assembler else None
        self.lockins: list[LockinService] = []
        self.shots: ShotsService | None = None
        self._make_shots_and_optics()
        self._readbacks, self._plots = Readbacks(outputs), PlotPublisher(outputs, settings)
        self._fault_pvs = outputs.each_bpm(["INPUT_FAULT"])
        self._faults = b""  # as last posted
        post_statics(outputs)
        self._change(state, gains)

    def _make_shots_and_optics(self) -> None:
        ring, outputs, settings, around = self._ring, self._outputs, self.settings, self._around
        from_turns = None
        if ring.optics:
            solver = cache(partial(make_solver, ring, ring.optics))
            publishers = [OpticsPublisher(outputs, plane, around.on_optics) for plane in (0, 1)]
            if ring.phase_source == "turns":
                from_turns = TurnOptics(solver, around.tunes, publishers, around.run_optics)
            else:
                assert self._signals is not None
                rests_on = self._signals, self.orbit
                self.lockins = [
                    LockinService(
                        ring, plane, solver(), around.tunes, publisher, *rests_on, settings, around.clock
                    )
                    for plane, publisher in enumerate(publishers)
                ]
                self._sources += [lockin.assembler for lockin in self.lockins]
        if self.gatherer:
            self.shots = ShotsService(
                outputs,
                self.gatherer.sources,
                self.followed,
                settings,
                self.watch,
                optics=from_turns,
                orbit=None if self.assembler else self.orbit,
                clock=around.clock,
                run_job=around.run_job,
                on_frame=self._end_frame,
            )
            if not around.shots_wait:
                self.shots.load_kernels()
                self.shots.begin()

    @property
    def orbit_is_being_refitted(self) -> bool:
        return self.assembler is None and self.shots is not None and self.shots.is_refitting

    def take_frame(self, frame: Frame) -> None:
        assert self._signals is not None
        self._follow()
        self._signals.take(frame)
        for lockin in self.lockins:
            lockin.review(self._around.clock.now())
        self._end_frame(frame.opened_at)

    def _end_frame(self, opened_at: float) -> None:
        self._watch_pvs.post()
        self._around.on_frame(opened_at)

    def take_shot(self, shot: Shot) -> None:
        assert self.shots is not None
        self._follow()
        self.shots.take(shot)

    def take_lockin(self, plane: int, frame: Frame) -> None:
        self._follow()
        self.lockins[plane].take(frame)
        self.lockins[1 - plane].review(self._around.clock.now())

    def review(self, now: float) -> None:
        """Between frames: withdraw whatever is no longer fresh, and post what only displays read."""
        self._follow()
        self.orbit.review(now)
        self._review_the_rest(now)
        self._watch_pvs.post()
        self._post_input_faults(now)
        self._plots.refresh(self.orbit.served, self.settings, now)

    def put(self, name: str, value: Any) -> Command | None:
        """Put a new setting in force, or return the command that the put stands for."""
        self._follow()
        pv = self._outputs.writable[name]
        assert pv.row.put is not None
        bpm = None if pv.bpm is None else self._ring.names.index(pv.bpm)
        outcome = pv.row.put(Put(self._ring, self.state, self.settings, self.followed, bpm, value))
        if outcome is Command.ACCEPT:
            self._change(self.state, self.settings.gains, accepted=self.watch.accept(bpm))
        if isinstance(outcome, Command):
            return outcome
        self._change(outcome, self.settings.gains)
        return None

    def set_gains(self, gains: Floats) -> None:
        self._change(self.state, gains)

    def capture_reference(self) -> None:
        self.review(self._around.clock.now())
        self._change(
            with_reference(self._ring, self.state, self.settings, self.orbit.published), self.settings.gains
        )

    def _follow(self) -> None:
        """The site's settings come one PV at a time, and are put in force together."""
        if self.followed.changed:
            self._change(self.state, self.settings.gains)

    def _change(self, state: State, gains: Floats, accepted: Bools | None = None) -> None:
        """Whatever the old settings made is replaced or withdrawn before this returns.

        So is what the watch flagged of the BPMs that are `accepted`.
        """
        old, now = self.settings, self._around.clock.now()
        self.state, self.followed.changed = state, False
        settings = Settings.from_state(self._ring, state, gains, self.followed).after(old)
        if accepted is not None:
            settings = replace(settings, revisions=settings.revisions + accepted)
        self.settings = settings
        self.watch.configure(settings.gains, settings.masked)
        self._watch_pvs.post()
        self._readbacks.post(settings, self._around.clock.host_stamp())
        for sources in self._sources:
            sources.set_in_use(settings.enabled, settings.masked.astype(np.int64))

        self.orbit.configure(settings)
        if self._signals:
            self._signals.configure(settings)
        alarm_differs = (old.held != settings.held).any(axis=0)
        same_reference = np.array_equal(old.reference, settings.reference, equal_nan=True)
        vectors_differ = alarm_differs.any() or not same_reference or old.linear != settings.linear
        self.orbit.review(now, also=alarm_differs if vectors_differ else None)
        for lockin in self.lockins:
            lockin.configure(settings)
        if self.shots:
            self.shots.configure(settings)
        self._review_the_rest(now)

    def _review_the_rest(self, now: float) -> None:
        for lockin in self.lockins:
            lockin.review(now)
        if self.shots:
            self.shots.review(now)

    def _post_input_faults(self, now: float) -> None:
        faults = self.orbit_sources.faults(now)
        if np.count_nonzero(self.watch.repeating) or np.count_nonzero(self.watch.levels):
            self._add_faults_of_watch(faults)
        if self.followed.names:
            if self.assembler is None:
                faults[self.followed.not_turns] = InputFault.NOT_TURNS
            faults[(faults == InputFault.NONE) & self.settings.held.any(axis=0)] = InputFault.SETTING_HELD
        if faults.tobytes() != self._faults:
            self._faults, stamp = faults.tobytes(), self._around.clock.host_stamp()
            self._outputs.post("ORBIT:INPUT_FAULT", faults, stamp=stamp)
            self._outputs.post_without_alarm(self._fault_pvs, faults, stamp)

    def _add_faults_of_watch(self, faults: Ints) -> None:
        """Where they are the cause of the status."""
        status, no_other = self.orbit.published.status, faults == InputFault.NONE
        flagged = (
            (self.watch.levels != Level.NORMAL) & (status <= Status.BAD_SIGNAL) & (status != Status.NO_BEAM)
        )
        faults[no_other & flagged] = InputFault.GAIN_CHANGED
        faults[no_other & self.watch.repeating & (status == Status.STALE)] = InputFault.REPEATED
