"""The IOC: the ring's feeds wired to its PVs."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from nlbpm.arrays import Ints
from nlbpm.ca.environment import ClientSettings, ServerSettings
from nlbpm.ca.puts import Peer, Writes
from nlbpm.ca.server import Server
from nlbpm.config.ring import Ring
from nlbpm.ioc.controls import Controls
from nlbpm.ioc.feeds import Feed, signals_feed
from nlbpm.ioc.health import Health
from nlbpm.ioc.journal import ClockJournal, StatusJournal
from nlbpm.ioc.lockin import LockinService
from nlbpm.ioc.optics import OpticsPublisher
from nlbpm.ioc.orbit import OrbitPublisher
from nlbpm.ioc.outputs import MINOR, NO_ALARM, Outputs
from nlbpm.ioc.pva import PvaTables
from nlbpm.ioc.shakers import Shakers
from nlbpm.ioc.statics import post_statics
from nlbpm.ioc.turns import TurnsService
from nlbpm.pipeline.frames import Frame
from nlbpm.pipeline.phases import make_solver
from nlbpm.pipeline.positions import RingLocator, Samples
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import Status

_LONGEST_JOB = 60.0
log = logging.getLogger(__name__)


class Ioc:
    """Everything is compiled and restored when it is made; `run` opens the sockets."""

    def __init__(self, ring: Ring, serving: ServerSettings, searching: ClientSettings) -> None:
        self.ring = ring
        self.outputs = Outputs(ring)
        self.controls = Controls(self.outputs)
        self._closing = ExitStack()
        self._closing.callback(self.controls.close)
        settings = self.controls.settings
        self.orbit = OrbitPublisher(self.outputs, settings)
        self.optics = [OpticsPublisher(self.outputs, plane) for plane in (0, 1)] if ring.optics else []
        self.server = Server(self.outputs.store, serving, Writes(self.controls.put, self._may_write))
        self._tables = PvaTables(self.outputs, self.orbit, self.optics) if ring.file.pva else None
        self._health, self._clock_journal = Health(self.outputs), ClockJournal()
        self._locator = RingLocator(ring.bpms, ring.limits)
        self._latest: Samples | None = None
        self._latest_at = self._ticked_at = -math.inf
        self._feeds: list[Feed] = (
            [signals_feed(ring, searching, self._take_frame)] if ring.signals_timing else []
        )
        self._turns: TurnsService | None = None
        self._lockins: list[LockinService] = []
        self._shakers: Shakers | None = None
        self._wire_turns_and_optics(searching, settings)
        self._feeds[0].on_tick = self._check
        self._journals: list[tuple[StatusJournal, Callable[[], Ints]]] = [
            (StatusJournal("position", ring.names, self._feeds[0]), lambda: self.orbit.published.status)
        ]
        if ring.signals_timing and (turns := self._turns):
            self._journals.append((StatusJournal("record", ring.names, turns.feed), lambda: turns.status))
        self.controls.on_change = self._configure
        self.controls.orbit = lambda: self.orbit.published
        post_statics(self.outputs)
        self._configure(settings)

    def _wire_turns_and_optics(self, searching: ClientSettings, settings: Settings) -> None:
        ring, from_turns = self.ring, None
        if ring.optics:
            solver, self._shakers = make_solver(ring, ring.optics), Shakers(ring.optics, searching)
            if ring.phase_source == "turns":
                from_turns = (solver, self._shakers, self.optics)
            else:
                self._lockins = [
                    LockinService(
                        ring,
                        plane,
                        searching,
                        settings,
                        (solver, self._shakers, publisher),
                        self._closed_orbit,
                    )
                    for plane, publisher in enumerate(self.optics)
                ]
        if ring.turns_timing:
            self._turns = TurnsService(self.outputs, searching, settings, from_turns)
            self._closing.callback(self._turns.close)
            self._turns.feed.on_tick = self._turns.check
            self._feeds.append(self._turns.feed)
            if not ring.signals_timing:
                self._turns.on_means = self._publish
        self._feeds += [lockin.feed for lockin in self._lockins]

    async def run(
        self, on_ready: Callable[[], None] = lambda: None, on_alive: Callable[[], None] = lambda: None
    ) -> None:
        """Serve until cancelled. `on_alive` is called each second for as long as frames can be processed."""
        with self._closing as stack:
            self._beat(at_start=True)
            stack.enter_context(self.server)
            if self._tables is not None:
                stack.enter_context(self._tables)
            for feed in self._feeds:
                stack.enter_context(feed)
            if self._shakers is not None and any(self._shakers.client.names):
                stack.enter_context(self._shakers.client)
            log.info(
                "serving %d PVs of %d BPMs as %s* on port %d, in %s mode",
                len(self.outputs.store.specs),
                len(self.ring.bpms),
                self.ring.prefix,
                self.server.port,
                "linear" if self.controls.settings.linear else "nonlinear",
            )
            on_ready()
            await asyncio.gather(self._keep_beating(on_alive), self.controls.keep_saving())

    async def _keep_beating(self, on_alive: Callable[[], None]) -> None:
        while True:
            await asyncio.sleep(1 - time.monotonic() % 1)
            self._beat()
            if self._turns is not None and self._turns.worker.busy_for > _LONGEST_JOB:
                raise RuntimeError(f"one acquisition has taken over {_LONGEST_JOB:g} s to process")
            if time.monotonic() - self._ticked_at < 1:
                on_alive()

    def _beat(self, at_start: bool = False) -> None:
        self._health.beat(self.server)
        missing = sum(feed.inputs_missing for feed in self._feeds)
        self.outputs.post("INPUTS_MISSING", missing, MINOR if missing else NO_ALARM)
        dropped = self._feeds[0].assembler.dropped
        if self._turns is not None:
            self.outputs.post("RECORDS_DROPPED", self._turns.dropped)
            dropped = dropped if self.ring.signals_timing else self._turns.dropped
        self.outputs.post("FRAMES_DROPPED", dropped)
        self._clock_journal.note(self.orbit.clock_fault)
        for journal, status in () if at_start else self._journals:
            journal.note(status(), time.monotonic())

    def _may_write(self, peer: Peer) -> bool:
        writers = self.ring.file.writers
        return writers is None or any(writer.matches(peer.address, peer.user) for writer in writers)

    def _configure(self, settings: Settings) -> None:
        self._locator.configure(settings.gains, settings.masked)
        self.orbit.configure(settings)
        for lockin in self._lockins:
            lockin.configure(settings)
        if self._turns is not None:
            self._turns.configure(settings)
        for feed in self._feeds:
            feed.configure(settings)
            # A BPM that was just disabled is INVALID before the put completes.
            feed.on_tick(time.monotonic())

    def _take_frame(self, frame: Frame) -> None:
        self._latest = self._locator.locate(frame.raw, frame.status, self.controls.settings.linear)
        self._latest_at = frame.opened_at
        self._publish(self._latest, frame.stamp, frame.opened_at)

    def _publish(self, samples: Samples, upstream_stamp: int, opened_at: float) -> None:
        self.orbit.add(samples, upstream_stamp, time.monotonic())
        self.server.flush()
        self._health.count_frame(opened_at)

    def _closed_orbit(self) -> Samples | None:
        if self._latest is None or time.monotonic() - self._latest_at > self.ring.orbit_timing.stale_after:
            return None
        absent = self._feeds[0].assembler.absent_status()
        return replace(
            self._latest, status=np.where(absent >= Status.DISCONNECTED, absent, self._latest.status)
        )

    def _check(self, now: float) -> None:
        self._ticked_at = now
        self.orbit.check(self._feeds[0].assembler, now)
        if self._turns is not None and not self.ring.signals_timing:
            self._turns.check(now)
