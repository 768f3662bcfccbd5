"""The IOC: the service, with the sockets, threads and clocks that it runs on."""

import asyncio
import gc
import logging
import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing
from functools import partial
from typing import Any

from nlbpm.ca.client import Client
from nlbpm.ca.environment import ClientSettings, ServerSettings
from nlbpm.ca.puts import Peer, Writes
from nlbpm.ca.server import Server
from nlbpm.compiled.threads import cores
from nlbpm.config.ring import Ring
from nlbpm.ioc.clock import Clock
from nlbpm.ioc.controls import Controls
from nlbpm.ioc.feeds import Feed, ScalarFeed, SignalsFeed, TurnsFeed, followed_client
from nlbpm.ioc.health import Health
from nlbpm.ioc.journal import ClockJournal, DuplicateJournal, FollowedJournal, StatusJournal, WatchJournal
from nlbpm.ioc.outputs import MAJOR, MINOR, NO_ALARM, Outputs
from nlbpm.ioc.pva import PvaTables
from nlbpm.ioc.saving import Saver
from nlbpm.ioc.service import Service, Surroundings
from nlbpm.ioc.shakers import Shakers
from nlbpm.ioc.watch_saving import WatchSaver
from nlbpm.ioc.worker import Worker
from nlbpm.pipeline.frames import Frame

_LONGEST_JOB = 60.0
log = logging.getLogger(__name__)


class Ioc:
    """Everything is compiled and restored when it is made; `run` opens the sockets.

    Given `compile_shots`, it leaves the kernels of shots to that, and runs it while it already takes frames.
    """

    def __init__(
        self,
        ring: Ring,
        serving: ServerSettings,
        searching: ClientSettings,
        compile_shots: Callable[[], None] | None = None,
    ) -> None:
        self.ring, self.outputs, self._compile_shots = ring, Outputs(ring), compile_shots
        self._closing = ExitStack()
        gains = ring.read_gains()
        self._saver = Saver(self.outputs)
        self._closing.callback(self._saver.close)
        self._workers = [Worker(name) for name in ("turns", "optics")[: ring.file.threads]]
        for worker in self._workers:
            self._closing.callback(worker.close)
        self._health, self._ticked_at = Health(self.outputs), -math.inf

        shakers, self._tables = Shakers(ring.optics, searching), PvaTables(self.outputs)
        around = Surroundings(
            clock=Clock(),
            run_job=partial(self._run_job, self._workers[0]),
            run_optics=partial(self._run_job, self._workers[1]) if ring.file.threads > 1 else None,
            tunes=lambda: shakers.tunes,
            on_frame=self._send_frame,
            on_orbit=partial(self._tables.post_soon, "ORBIT"),
            on_optics=partial(self._tables.post_soon, "OPTICS"),
            shots_wait=compile_shots is not None,
        )
        self.service = Service(self.outputs, self._saver.state, gains, around)
        self._watch_saver = WatchSaver(ring, self.service.watch, self._saver)
        self.controls = Controls(self.outputs, self.service, self._saver, self._watch_saver)
        self._closing.callback(self.controls.close)
        self.server = Server(self.outputs.store, serving, Writes(self.controls.put, self._may_write))

        self._feeds: list[Feed] = []
        self._journals: list[StatusJournal] = []
        self._make_feeds(searching)
        followed = followed_client(self.service.followed, searching)
        self._settings_clients = [client for client in (followed, shakers.client) if any(client.names)]
        self._clock_journal, self._duplicate_journal = ClockJournal(), DuplicateJournal()
        self._watch_journal = WatchJournal(ring.names, self.service.watch)
        self._followed_journal = FollowedJournal(self.service.followed, followed)

    def _make_feeds(self, searching: ClientSettings) -> None:
        ring, service = self.ring, self.service
        feeds: dict[str, Feed] = {}
        if service.gatherer:
            feeds["turns"] = TurnsFeed(ring, service.gatherer, searching, service.take_shot, self._tick)
        if service.assembler:
            feeds["signals"] = SignalsFeed(ring, service.assembler, searching, self._take_frame, self._tick)
        for plane, lockin in enumerate(service.lockins):
            take = partial(service.take_lockin, plane)
            feeds[f"lockin {plane}"] = ScalarFeed(lockin.names, lockin.assembler, searching, take, self._tick)
        self._feeds += feeds.values()

        of_orbit = feeds.get("signals") or feeds["turns"]
        self._journals.append(StatusJournal("position", ring.names, of_orbit, service.orbit.freshness))
        if service.assembler and service.shots:
            of_records = service.shots.records.freshness
            self._journals.append(StatusJournal("record", ring.names, feeds["turns"], of_records))

    def close(self) -> None:
        """For one that is never run."""
        self._closing.close()

    @property
    def _clients(self) -> list[Client]:
        return [client for feed in self._feeds for client in feed.clients] + self._settings_clients

    async def run(
        self, on_ready: Callable[[], None] = lambda: None, on_alive: Callable[[], None] = lambda: None
    ) -> None:
        """Serve until cancelled. `on_alive` is called each second for as long as frames can be processed."""
        with self._closing as stack:
            self._post_health()
            parts: list[AbstractContextManager[Any]] = [self.server, self._tables]
            for part in (*parts, *self._settings_clients, *self._feeds):
                stack.enter_context(part)
            tasks = self._keep_beating(on_alive), self._saver.keep_saving(), self._watch_saver.keep_saving()
            try:
                await asyncio.gather(self._get_ready(on_ready), *tasks)
            finally:
                await self._watch_saver.save_at_exit()

    async def _get_ready(self, on_ready: Callable[[], None]) -> None:
        if self._compile_shots and (shots := self.service.shots):
            log.info("the orbit is on port %d; shots wait until their fit is compiled", self.server.port)
            with closing(Worker("compiling")) as worker:
                await worker.submit(self._compile_shots)
                await worker.submit(shots.load_kernels)
            gc.freeze()  # as at the start, or a full collection would search the kernels
            shots.begin()
        log.info(
            "serving %d PVs of %d BPMs as %s* on port %d, in %s mode",
            len(self.outputs.store.specs),
            len(self.ring.bpms),
            self.ring.prefix,
            self.server.port,
            "linear" if self.service.settings.linear else "nonlinear",
        )
        on_ready()

    async def _keep_beating(self, on_alive: Callable[[], None]) -> None:
        while True:
            await asyncio.sleep(1 - time.monotonic() % 1)
            self._post_health()
            self._write_journals()
            if any(worker.busy_for > _LONGEST_JOB for worker in self._workers):
                raise RuntimeError(f"one shot has taken over {_LONGEST_JOB:g} s to process")
            if time.monotonic() - self._ticked_at < 1:
                on_alive()

    def _post_health(self) -> None:
        post, service = self.outputs.post, self.service
        self._health.beat(self.server)
        missing = duplicated = 0
        for client in self._clients:
            missing += sum(
                bool(name and link.problem) for name, link in zip(client.names, client.links, strict=True)
            )
            duplicated += len(client.duplicated)
        post("INPUTS_MISSING", missing, MINOR if missing else NO_ALARM)
        post("INPUTS_DUPLICATED", duplicated, MAJOR if duplicated else NO_ALARM)
        if service.shots:
            post("RECORDS_DROPPED", service.shots.dropped)
        if source_of_frames := service.assembler or service.shots:
            post("FRAMES_DROPPED", source_of_frames.dropped)

    def _write_journals(self) -> None:
        self._clock_journal.note(self.service.orbit.clock_fault)
        self._duplicate_journal.note(self._clients)
        self._followed_journal.note()
        self._watch_journal.note()
        for journal in self._journals:
            journal.note(time.monotonic())

    def _may_write(self, peer: Peer) -> bool:
        writers = self.ring.file.writers
        return writers is None or any(writer.matches(peer.address, peer.user) for writer in writers)

    def _run_job(self, worker: Worker, job: Callable[[], Any], then: Callable[[Any], None]) -> None:
        def on_a_core() -> Any:
            with cores(self.ring.file.threads):
                return job()

        worker.submit(on_a_core).add_done_callback(lambda done: then(done.result()))

    def _take_frame(self, frame: Frame) -> None:
        self.server.expect_flush()  # Every frame ends in `_send_frame`.
        self.service.take_frame(frame)

    def _send_frame(self, opened_at: float) -> None:
        self.server.flush()
        self._health.count_frame(opened_at)

    def _tick(self, now: float) -> None:
        self._ticked_at = now
        self.service.review(now)
