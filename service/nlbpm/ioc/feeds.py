"""Raw PVs in, frames and shots out: Channel Access clients joined to what gathers their updates, with its timer."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Self

import numpy as np

from nlbpm.arrays import Records
from nlbpm.ca.array_batches import ArrayBatch, ArrayBatchSink
from nlbpm.ca.client import Client, Link
from nlbpm.ca.decoding import UPDATE, ArrayUpdate
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.protocol import Severity
from nlbpm.ca.sinks import ArraySink, ScalarSink, State, StateSink
from nlbpm.config.ring import Ring
from nlbpm.pipeline.followed import Followed
from nlbpm.pipeline.frames import Assembler, Frame
from nlbpm.pipeline.shots.gathering import ShotGatherer
from nlbpm.pipeline.shots.shot import Shot, WaveformBatch
from nlbpm.pipeline.sources import Sources

_LONGEST_TICK = 0.05
# How long waveforms may wait to be gathered with others. Their arrivals are then known to no better than that.
_PATIENCE_IN_PERIODS, _MOST_PATIENCE = 0.05, 0.005
OnTick = Callable[[float], None]


class Feed:
    """Runs inside its `with` block. `on_tick(now)` is called often, and soon after any input connects or is lost."""

    clients: list[
        Client
    ]  # each has `sources.width` names for every BPM, which are empty where it serves none

    def __init__(self, sources: Sources, on_tick: OnTick) -> None:
        self.sources, self._on_tick = sources, on_tick
        self._interval = min(sources.timing.deadline, _LONGEST_TICK)
        self._closing = ExitStack()

    def __enter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        for client in self.clients:
            self._closing.enter_context(client)
        self._timer = self._loop.call_later(0, self._wake)
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()
        self._timer.cancel()

    def link_problem(self, bpm: int) -> str | None:
        """The first of a BPM's inputs that is not connected, and why."""
        for client in self.clients:
            for index in range(bpm * self.sources.width, (bpm + 1) * self.sources.width):
                if client.names[index] and (problem := client.links[index].problem):
                    return f"{client.names[index]}: {problem}"
        return None

    def _expire(self, now: float) -> None:
        raise NotImplementedError

    def _link_changed(self, index: int, link: Link) -> None:
        self.sources.set_connected(index, link.connected, time.monotonic())
        if self._timer.when() > self._loop.time() + 0.002:
            self._timer.cancel()
            self._timer = self._loop.call_later(0.001, self._wake)

    def _wake(self) -> None:
        # One more pass over the sockets first: after a pause of this process, late data may be ours to read.
        self._timer = self._loop.call_later(0, self._tick, time.monotonic())

    def _tick(self, now: float) -> None:
        self._expire(now)
        self._on_tick(now)
        delay = min(self._interval, self.sources.next_deadline - time.monotonic())
        self._timer = self._loop.call_later(max(delay, 0.001), self._wake)


class ScalarFeed(Feed):
    def __init__(
        self,
        names: Sequence[str],
        assembler: Assembler,
        searching: ClientSettings,
        on_frame: Callable[[Frame], None],
        on_tick: OnTick,
    ) -> None:
        super().__init__(assembler, on_tick)
        self._assembler, self._on_frame = assembler, on_frame
        self.clients = [Client(names, ScalarSink(self._add), searching, self._link_changed)]
        assembler.add(np.zeros(0, UPDATE), 0, 0.0)  # Compile.

    def _add(self, updates: Records, count: int) -> None:
        for frame in self._assembler.add(updates, count, time.monotonic()):
            self._on_frame(frame)

    def _expire(self, now: float) -> None:
        for frame in self._assembler.expire(now):
            self._on_frame(frame)


class _FourSignalsSink(ArraySink):
    priority = ScalarSink.priority

    def objection(self, kind: int, count: int) -> str | None:
        if count < 4:
            return f"it has {count} of the four elements that are needed"
        return super().objection(kind, count)  # type: ignore[arg-type]


class SignalsFeed(ScalarFeed):
    """The ring's `signals`. An array of four is taken as one update of each button."""

    def __init__(
        self,
        ring: Ring,
        assembler: Assembler,
        searching: ClientSettings,
        on_frame: Callable[[Frame], None],
        on_tick: OnTick,
    ) -> None:
        scalars, arrays = [""] * 4 * len(ring.bpms), [""] * 4 * len(ring.bpms)
        for index, bpm in enumerate(ring.bpms):
            assert bpm.signals is not None
            names = scalars if len(bpm.signals) == 4 else arrays
            names[4 * index : 4 * index + len(bpm.signals)] = bpm.signals
        super().__init__(scalars, assembler, searching, on_frame, on_tick)
        self._site_index = [list(bpm.order.site_index) for bpm in ring.bpms]
        self._four: Records = np.zeros(4, UPDATE)
        if any(arrays):
            sink = _FourSignalsSink(self._add_array, 5)
            self.clients.append(Client(arrays, sink, searching, self._array_link_changed))

    def _array_link_changed(self, index: int, link: Link) -> None:
        for button in range(4):
            self._link_changed(index + button, link)

    def _add_array(self, index: int, update: ArrayUpdate) -> None:
        four = self._four
        four["input"], four["stamp"] = range(index, index + 4), update.stamp
        # In an array of another length, nobody can tell which elements are the buttons.
        if len(update.values) == 4 or (len(update.values) > 4 and self.clients[1].links[index].padded):
            four["value"], four["severity"] = update.values[self._site_index[index // 4]], update.severity
        else:
            four["value"], four["severity"] = np.nan, Severity.INVALID
        self._add(four, 4)


class TurnsFeed(Feed):
    """On connections of its own, so that a long waveform never stands in front of a scalar."""

    def __init__(
        self,
        ring: Ring,
        gatherer: ShotGatherer,
        searching: ClientSettings,
        on_shot: Callable[[Shot], None],
        on_tick: OnTick,
    ) -> None:
        super().__init__(gatherer.sources, on_tick)
        self._gatherer, self._on_shot = gatherer, on_shot
        self._padded = np.zeros(len(gatherer.names), np.bool_)
        timing = gatherer.sources.timing
        patience = 0.0 if timing.single_shots else min(_PATIENCE_IN_PERIODS * timing.period, _MOST_PATIENCE)
        self._sink = ArrayBatchSink(self._add, gatherer.names, ring.max_turns, patience)
        self._closing.callback(self._sink.discard)
        self.clients = [Client(gatherer.names, self._sink, searching, self._link_changed)]

    def _link_changed(self, index: int, link: Link) -> None:
        self._sink.flush()
        self._padded[index] = link.padded
        super()._link_changed(index, link)

    def _add(self, batch: ArrayBatch) -> None:
        padded, cut = self._padded[batch.updates["input"]], np.zeros(len(batch.values), np.bool_)
        for row in batch.cut:
            # An old server fills a waveform up with zeros, so one that ends in them has lost no turn.
            cut[row] = not padded[row] or batch.values[row][-1] != 0
        waveforms = WaveformBatch(batch.updates, batch.values, cut, padded)
        for shot in self._gatherer.add_all(waveforms, batch.came_at):
            self._on_shot(shot)

    def _expire(self, now: float) -> None:
        self._sink.flush()
        for shot in self._gatherer.expire(now):
            self._on_shot(shot)


def followed_client(followed: Followed, searching: ClientSettings) -> Client:
    def take(index: int, state: State) -> None:
        if state.severity == Severity.INVALID:
            followed.lose(index)
        else:
            followed.take(index, state.number, state.text, state.stamp, time.monotonic())

    def link_changed(index: int, link: Link) -> None:
        if not link.connected:
            followed.lose(index)

    return Client(followed.names, StateSink(take), searching, link_changed)
