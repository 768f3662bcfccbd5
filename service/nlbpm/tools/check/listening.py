"""Listen to PVs for a while and keep every update as it came, with no frames and no judgement."""

import asyncio
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Floats, Records
from nlbpm.ca.client import Client, Link
from nlbpm.ca.decoding import UPDATE, ArrayUpdate
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.sinks import ArraySink, ScalarSink
from nlbpm.config.keys.inputs import MOST_TURNS

HEARD = np.dtype([*UPDATE.descr, ("at", "f8")])  # `at` is monotonic; a waveform's `value` is its length
_TIME_TO_CONNECT = 2.0
_MOST_UPDATES = 3_000_000  # of one list of PVs; a fast ring is judged sooner
_KEPT_RECORDS = 3
_KEPT_TURNS = 128
_POLL = 0.02


@dataclass(frozen=True, eq=False)
class Heard:
    """What one PV did."""

    name: str
    link: Link  # at the end
    drops: int  # times that it lost its connection
    updates: Records  # of HEARD; the first is the value that the server held already, of any age
    span: float  # seconds from that first update to the end
    records: Sequence[Floats]  # for a waveform, turns from each of the last few updates

    @property
    def news(self) -> Records:
        return self.updates[1:]


class Listener:
    def __init__(self, names: Sequence[str], settings: ClientSettings, waveforms: bool = False) -> None:
        sink = ArraySink(self._take_array, MOST_TURNS) if waveforms else ScalarSink(self._take)
        self.client = Client(names, sink, settings, self._link_changed)
        self.count = 0
        self._batches: list[Records] = [np.zeros(0, HEARD)]
        self._records: list[deque[Floats]] = [deque(maxlen=_KEPT_RECORDS) for _ in names]
        self._drops = [0] * len(names)
        self._links = list(self.client.links)

    @property
    def all_found(self) -> bool:
        return all(link.server for link in self.client.links)

    def _link_changed(self, index: int, link: Link) -> None:
        self._drops[index] += self._links[index].connected and not link.connected
        self._links[index] = link

    def _take(self, updates: Records, count: int) -> None:
        batch = np.empty(count, HEARD)
        batch[list(UPDATE.names or ())], batch["at"] = updates[:count], time.monotonic()
        self._batches.append(batch)
        self.count += count

    def _take_array(self, index: int, update: ArrayUpdate) -> None:
        length = len(update.values)
        self._records[index].append(update.values[:: length // _KEPT_TURNS + 1].astype(np.float64))
        self._take(np.array([(index, length, update.stamp, update.severity)], UPDATE), 1)

    def heard(self, end: float) -> list[Heard]:
        updates = np.concatenate(self._batches)
        updates = updates[np.argsort(updates["input"], kind="stable")]
        each = np.split(updates, np.searchsorted(updates["input"], range(1, len(self._links))))
        return [
            Heard(name, link, drops, own, end - own["at"][0] if len(own) else 0.0, records)
            for name, link, drops, own, records in zip(
                self.client.names, self._links, self._drops, each, self._records, strict=False
            )
        ]


def listen(listeners: Sequence[Listener], seconds: float) -> list[list[Heard]]:
    """Give the PVs a moment to connect, and then listen for `seconds`."""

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
                    break
                await asyncio.sleep(_POLL)
            return now

    end = asyncio.run(run())
    return [listener.heard(end) for listener in listeners]
