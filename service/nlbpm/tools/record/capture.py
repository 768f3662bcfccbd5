"""Gather raw frames or turn-by-turn shots from a live ring, as the IOC gathers them."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import psutil

from nlbpm.arrays import Ints
from nlbpm.ca.environment import ClientSettings
from nlbpm.config.ring import Ring
from nlbpm.errors import InputError
from nlbpm.files.terminal import some
from nlbpm.ioc.feeds import Feed, SignalsFeed, TurnsFeed, followed_client
from nlbpm.pipeline.followed import Followed
from nlbpm.pipeline.frames import Frame, make_assembler
from nlbpm.pipeline.positions import NO_MASK
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.gathering import ShotGatherer
from nlbpm.pipeline.shots.shot import Shot
from nlbpm.pipeline.status import Status
from nlbpm.tools.record.settings import IocSettings, settings_from_files

_CONNECT_SECONDS = 2.0
_IOC_SECONDS = {"auto": 2.0, "ioc": 10.0}
_SUBSCRIBE_SECONDS = 0.1  # for the values that servers held already, which are skipped
_LEAST_WAIT = 30.0
_BYTES_A_SAMPLE = 100  # of one BPM: the raw signals as they came and as saved, and the fit
_BYTES_A_CAPTURE = 1000


@dataclass(frozen=True)
class Request:
    """It ends at `count` captures or after `seconds`, whichever is first."""

    inputs: Literal["signals", "turns"]
    count: int | None = None
    seconds: float | None = None
    wait: float | None = None  # for each capture
    settings: Literal["auto", "ioc", "files"] = "auto"
    unmasked: bool = False  # take every BPM and button, whatever ENABLE and MASK say
    most_bytes: int = field(default_factory=lambda: psutil.virtual_memory().available // 2)


@dataclass(eq=False)
class Captured:
    settings: Settings
    settings_from: str
    captures: list[Frame | Shot] = field(default_factory=list)
    received: list[int] = field(default_factory=list)  # ns from 1970
    dropped: int = 0
    cut_short: str | None = None  # why there is less than was asked for
    verdicts: Ints | None = None  # of a running IOC's watch at the start: each BPM's best status


class Recorder:
    """`say(message)` is for the user; `on_capture()` is called for each frame or shot that is kept."""

    def __init__(
        self,
        ring: Ring,
        request: Request,
        searching: ClientSettings,
        say: Callable[[str], None],
        on_capture: Callable[[], object] = lambda: None,
    ) -> None:
        if getattr(ring, f"{request.inputs}_timing") is None:
            raise InputError(f"{ring.path} names no {request.inputs} under inputs")
        self._ring, self._request, self._say, self._on_capture = ring, request, say, on_capture
        self._followed = Followed(ring)
        self._followed_client = followed_client(self._followed, searching)
        self._feed: Feed
        if request.inputs == "turns":
            self._feed = TurnsFeed(
                ring, ShotGatherer(ring, self._followed), searching, self._take, self._check
            )
        else:
            assembler = make_assembler(len(ring.bpms), 4, ring.orbit_timing)
            self._feed = SignalsFeed(ring, assembler, searching, self._take, self._check)
        self._ioc = None if request.settings == "files" else IocSettings(ring, searching)
        self._done = asyncio.Event()
        self._started_at = self._heard_at = math.inf
        self._bytes = 0
        self._places: dict[int, int] = {}  # of each shot among the captures, by its number
        self.captured: Captured | None = None

    async def run(self) -> None:
        """Fill `captured`, which keeps what it has if this is cancelled."""
        with self._feed, self._followed_client, self._ioc.client if self._ioc else contextlib.nullcontext():
            connect_by = time.monotonic() + _CONNECT_SECONDS
            in_force, source = await self._settings(connect_by)
            settings = _unmasked(in_force) if self._request.unmasked else in_force
            self._feed.sources.set_in_use(settings.enabled, settings.masked.astype(np.int64))
            await self._connect(connect_by)
            self.captured, dropped_before = Captured(settings, source), self._feed.sources.dropped
            if self._ioc and source == "ioc":
                self.captured.verdicts = verdicts = self._ioc.verdicts()
                if flagged := [self._ring.names[bpm] for bpm in verdicts.nonzero()[0]]:
                    self._say(f"the IOC has seen a button's gain change at {some(flagged)}")
            self._started_at = self._heard_at = time.monotonic()
            whose = "the running IOC's" if source == "ioc" else "the files'"
            self._say(f"recording {self._request.inputs}, with {whose} mode, gains, masks and offsets")
            try:
                await self._done.wait()
            finally:
                self.captured.dropped = self._feed.sources.dropped - dropped_before
                from_ioc = self._ioc.settings() if self._ioc else None
                at_end = from_ioc if source == "ioc" else in_force.following(self._followed)
                if at_end and at_end.measured_otherwise(in_force).any():
                    self._say("the settings changed meanwhile; all is fitted with those at the start")

    async def _settings(self, connect_by: float) -> tuple[Settings, str]:
        served = await self._ioc.wait(_IOC_SECONDS[self._request.settings]) if self._ioc else None
        if served is None:
            if self._request.settings == "ioc":
                raise InputError(f"no IOC answers for {self._ring.prefix}MODE; check EPICS_CA_ADDR_LIST")
            links = self._followed_client.links
            await _until(lambda: all(link.connected for link in links), connect_by)
            settings, problem = settings_from_files(self._ring, self._followed)
            if problem:
                self._say(problem)
            return settings, "files"
        with contextlib.suppress(InputError, OSError):  # The IOC's gains are used, whatever the file is like.
            if not np.array_equal(self._ring.read_gains(), served.gains):
                self._say("the gains file differs from the IOC's gains, which change only at RELOAD")
        return served, "ioc"

    async def _connect(self, deadline: float) -> None:
        """So that the first captures are not short of the BPMs that were slower to connect."""
        await _until(lambda: not self._missing(), deadline)
        if missing := self._missing():
            self._say(f"{len(missing)} of {len(self._ring.bpms)} BPMs are not connected; {missing[0]}")
        await asyncio.sleep(_SUBSCRIBE_SECONDS)

    def _missing(self) -> list[str]:
        down = (self._feed.sources.absent_status() == Status.DISCONNECTED).nonzero()[0].tolist()
        wired = [bpm for bpm in down if getattr(self._ring.bpms[bpm], self._request.inputs)]
        return [problem for bpm in wired if (problem := self._feed.link_problem(bpm))]

    def _take(self, capture: Frame | Shot) -> None:
        if self.captured is None or self._done.is_set() or capture.opened_at < self._started_at:
            return
        self._heard_at = time.monotonic()
        if isinstance(capture, Shot):
            if capture.number in self._places:  # It has come again, with BPMs that were late.
                self.captured.captures[self._places[capture.number]] = capture
                return
            self._places[capture.number] = len(self.captured.captures)
        self.captured.captures.append(capture)
        self.captured.received.append(time.time_ns() - round((self._heard_at - capture.opened_at) * 1e9))
        self._on_capture()
        samples = capture.longest if isinstance(capture, Shot) else 1
        self._bytes += _BYTES_A_CAPTURE + _BYTES_A_SAMPLE * samples * len(self._ring.bpms)
        if len(self.captured.captures) == self._request.count:
            self._finish()
        elif self._bytes > self._request.most_bytes:
            self._finish(f"more would not fit in {self._request.most_bytes / 1e6:,.0f} MB of memory")

    def _check(self, now: float) -> None:
        if self.captured is None:
            return
        timing, request = self._feed.sources.timing, self._request
        wait = request.wait or max(_LEAST_WAIT, 2 * timing.stale_after)
        if request.seconds and not request.wait:
            wait = math.inf
        over = now - self._started_at >= (request.seconds or math.inf)
        # Shots may be triggered at any time, but frames never pause.
        stopped = request.inputs == "signals" and now - self._heard_at > max(timing.stale_after, 1.0)
        if over and self.captured and self.captured.captures and not stopped:
            self._finish()
        elif over or now - self._heard_at >= wait:
            cause = next(iter(self._missing()), "the inputs are connected, but post nothing new")
            self._finish(f"nothing came for {now - self._heard_at:.0f} s: {cause}")

    def _finish(self, cut_short: str | None = None) -> None:
        if self.captured and not self._done.is_set():
            self.captured.cut_short = cut_short
            self._done.set()


async def _until(condition: Callable[[], bool], deadline: float) -> None:
    while not condition() and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.02)


def _unmasked(settings: Settings) -> Settings:
    return replace(
        settings, enabled=np.ones_like(settings.enabled), masked=np.full_like(settings.masked, NO_MASK)
    )
