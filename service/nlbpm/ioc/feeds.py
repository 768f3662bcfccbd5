"""Raw PVs in, frames out: a Channel Access client joined to an assembler, with the timer that it needs."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from nlbpm.arrays import Records
from nlbpm.ca.client import Client, Link
from nlbpm.ca.decoding import UPDATE, ArrayUpdate
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.sinks import ArraySink, ScalarSink, Sink
from nlbpm.config.keys.inputs import MOST_TURNS
from nlbpm.config.ring import Ring
from nlbpm.config.timing import Timing
from nlbpm.pipeline.frames import Frame, make_assembler
from nlbpm.pipeline.records import Shot, WaveformShelf
from nlbpm.pipeline.settings import Settings

_LONGEST_TICK = 0.05


class Feed:
    """Runs inside its `with` block. `on_tick(now)` is called often, and soon after any input connects or is lost."""

    def __init__(
        self, names: Sequence[str], width: int, timing: Timing, sink: Sink, searching: ClientSettings
    ) -> None:
        self.assembler = make_assembler(len(names) // width, width, timing)
        self.client = Client(names, sink, searching, self._link_changed)
        self.on_tick: Callable[[float], None] = lambda now: None
        self._width = width
        self._interval = min(timing.deadline, _LONGEST_TICK)
        self.assembler.add(np.zeros(0, UPDATE), 0, 0.0)  # Compile.

    def __enter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        self.client.__enter__()
        self._timer = self._loop.call_later(0, self._wake)
        return self

    def __exit__(self, *_: object) -> None:
        self.client.__exit__()
        self._timer.cancel()

    def configure(self, settings: Settings) -> None:
        self.assembler.set_in_use(settings.enabled, settings.masked.astype(np.int64))

    @property
    def inputs_missing(self) -> int:
        return sum(
            not link.connected
            for name, link in zip(self.client.names, self.client.links, strict=True)
            if name
        )

    def link_problem(self, bpm: int) -> str | None:
        """The first of a BPM's inputs that is not connected, and why."""
        for index in range(bpm * self._width, (bpm + 1) * self._width):
            if problem := self.client.links[index].problem:
                return f"{self.client.names[index]}: {problem}"
        return None

    def _deliver(self, frames: list[Frame]) -> None:
        raise NotImplementedError

    def _link_changed(self, index: int, link: Link) -> None:
        now = time.monotonic()
        self.assembler.set_connected(index, link.connected, now)
        if self._timer.when() > self._loop.time() + 0.002:
            self._timer.cancel()
            self._timer = self._loop.call_later(0.001, self._wake)

    def _wake(self) -> None:
        # One more pass over the sockets first: after a pause of this process, late data may be ours to read.
        self._timer = self._loop.call_later(0, self._tick, time.monotonic())

    def _tick(self, now: float) -> None:
        self._deliver(self.assembler.expire(now))
        self.on_tick(now)
        delay = min(self._interval, self.assembler.next_deadline - time.monotonic())
        self._timer = self._loop.call_later(max(delay, 0.001), self._wake)


class ScalarFeed(Feed):
    def __init__(
        self,
        names: Sequence[str],
        width: int,
        timing: Timing,
        searching: ClientSettings,
        on_frame: Callable[[Frame], None],
    ) -> None:
        super().__init__(names, width, timing, ScalarSink(self._add), searching)
        self._on_frame = on_frame

    def _add(self, updates: Records, count: int) -> None:
        if frames := self.assembler.add(updates, count, time.monotonic()):
            self._deliver(frames)

    def _deliver(self, frames: list[Frame]) -> None:
        for frame in frames:
            self._on_frame(frame)


def signals_feed(ring: Ring, searching: ClientSettings, on_frame: Callable[[Frame], None]) -> ScalarFeed:
    assert ring.signals_timing is not None
    names = [name for bpm in ring.bpms for name in bpm.signals or ()]
    return ScalarFeed(names, 4, ring.signals_timing, searching, on_frame)


class TurnsFeed(Feed):
    """On connections of its own, so that a long waveform never stands in front of a scalar."""

    def __init__(self, ring: Ring, searching: ClientSettings, on_shot: Callable[[Shot], None]) -> None:
        assert ring.turns_timing is not None
        names = [name for bpm in ring.bpms for name in bpm.turns or ("",) * 4]
        super().__init__(names, 4, ring.turns_timing, ArraySink(self._add, MOST_TURNS), searching)
        self._on_shot = on_shot
        self._shelf = WaveformShelf(ring)
        self._update: Records = np.zeros(1, UPDATE)

    def _add(self, index: int, update: ArrayUpdate) -> None:
        now = time.monotonic()
        self._update[0] = (index, self._shelf.put(index, update.values, now), update.stamp, update.severity)
        self._deliver(self.assembler.add(self._update, 1, now))

    def _deliver(self, frames: list[Frame]) -> None:
        for frame in frames:
            self._on_shot(self._shelf.take(frame))
        if frames:
            self._shelf.tidy(self.assembler)
