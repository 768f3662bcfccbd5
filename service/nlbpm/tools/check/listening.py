"""Listen to PVs for a while and keep every update as it came, with no frames and no judgement."""

import asyncio
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Records
from nlbpm.ca.client import Client, Link
from nlbpm.ca.decoding import UPDATE, ArrayUpdate
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.protocol import Severity
from nlbpm.ca.sinks import ArraySink, ScalarSink, Sink, State, StateSink

HEARD = np.dtype([*UPDATE.descr, ("at", "f8")])  # `at` is monotonic; an array's `value` is its length
Shape = Literal["number", "buttons", "turns", "setting"]
_TIME_TO_CONNECT = 2.0
_TIME_TO_FINISH = 5.0
_MOST_UPDATES = 3_000_000  # of one list of PVs; a fast ring is judged sooner
_KEPT_RECORDS = 3
_KEPT_READINGS = 1000
_POLL = 0.02


@dataclass(frozen=True, eq=False)
class Heard:
    """What one PV did."""

    name: str
    link: Link  # at the end
    drops: int  # times that it lost its connection
    updates: Records  # of HEARD; the first is the value that the server held already, of any age
    span: float  # seconds from that first update to the end
    arrays: Sequence[NDArray[Any]]  # of an array, the values of the last few updates
    state: State | None  # of a setting, the last update

    @property
    def news(self) -> Records:
        return self.updates[1:]

    @property
    def never_processed(self) -> bool:
        """An EPICS record starts with no timestamp, and INVALID or empty."""
        if not len(self.updates) or self.updates["stamp"][-1]:
            return False
        is_empty = bool(self.arrays) and not len(self.arrays[-1])
        return is_empty or self.updates["severity"][-1] == Severity.INVALID


class Listener:
    """`most` is the longest array that is kept whole. `optional` PVs are not waited for."""

    def __init__(
        self,
        names: Sequence[str],
        settings: ClientSettings,
        shape: Shape = "number",
        most: int = 4,
        optional: bool = False,
    ) -> None:
        sink: Sink
        if shape == "number":
            sink = ScalarSink(self._take)
        elif shape == "setting":
            sink = StateSink(self._take_state)
        else:
            sink = ArraySink(self._take_array, most)
        self.client = Client(names, sink, settings, self._link_changed)
        self.count = 0
        self._shape, self._optional = shape, optional
        self._batches: list[Records] = [np.zeros(0, HEARD)]
        kept = _KEPT_RECORDS if shape == "turns" else _KEPT_READINGS
        self._arrays: list[deque[NDArray[Any]]] = [deque(maxlen=kept) for _ in names]
        self._counts = [0] * len(names)
        self._states: dict[int, State] = {}
        self._drops = [0] * len(names)
        self._connected = [False] * len(names)

    @property
    def all_found(self) -> bool:
        return self._optional or all(link.server for link in self.client.links)

    @property
    def in_mid_shot(self) -> bool:
        """Whether one of a few triggers has reached only some of the waveforms."""
        counts = {count for count, up in zip(self._counts, self._connected, strict=True) if up}
        return self._shape == "turns" and len(counts) > 1 and max(counts) <= 1 + _KEPT_RECORDS

    def _link_changed(self, index: int, link: Link) -> None:
        self._drops[index] += self._connected[index] and not link.connected
        self._connected[index] = link.connected

    def _take(self, updates: Records, count: int) -> None:
        batch = np.empty(count, HEARD)
        batch[list(UPDATE.names or ())], batch["at"] = updates[:count], time.monotonic()
        self._batches.append(batch)
        self.count += count

    def _take_array(self, index: int, update: ArrayUpdate) -> None:
        self._arrays[index].append(update.values)
        self._counts[index] += 1
        self._take(np.array([(index, update.length, update.stamp, update.severity)], UPDATE), 1)

    def _take_state(self, index: int, state: State) -> None:
        self._states[index] = state
        self._take(np.array([(index, state.number, state.stamp, state.severity)], UPDATE), 1)

    def heard(self, end: float) -> dict[str, Heard]:
        updates = np.concatenate(self._batches)
        updates = updates[np.argsort(updates["input"], kind="stable")]
        each = np.split(updates, np.searchsorted(updates["input"], range(1, len(self._drops))))
        heard = {}
        for index, (name, own) in enumerate(zip(self.client.names, each, strict=False)):
            link, span = self.client.links[index], end - own["at"][0] if len(own) else 0.0
            arrays, state = list(self._arrays[index]), self._states.get(index)
            heard[name] = Heard(name, link, self._drops[index], own, span, arrays, state)
        return heard


def listen(listeners: Sequence[Listener], seconds: float) -> list[dict[str, Heard]]:
    """Give the PVs a moment to connect, listen for `seconds`, and let a shot that has begun come to its end."""

    async def run() -> float:
        with ExitStack() as stack:
            for listener in listeners:
                stack.enter_context(listener.client)
            start = time.monotonic()
            connecting_until = start + _TIME_TO_CONNECT
            while (now := time.monotonic()) < start + seconds:
                if now < connecting_until and not all(listener.all_found for listener in listeners):
                    start = now
                if any(listener.count > _MOST_UPDATES for listener in listeners):
                    return now
                await asyncio.sleep(_POLL)
            latest = now + min(2 * seconds, _TIME_TO_FINISH)
            while now < latest and any(listener.in_mid_shot for listener in listeners):
                await asyncio.sleep(_POLL)
                now = time.monotonic()
            return now

    end = asyncio.run(run())
    return [listener.heard(end) for listener in listeners]
