"""Receive the monitors of many arrays in batches, so that the cost does not grow with the pieces that they come in."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bools, Bytes, Records
from nlbpm.ca.decoding import UPDATE, ArrayUpdate, compile_array_decoding, decode_arrays
from nlbpm.ca.sinks import ArraySink


class ArrayBatch(NamedTuple):
    """Updates in the order that they came, at most one of each PV."""

    updates: Records  # of UPDATE, with no value
    values: list[NDArray[Any]]  # as in an ArrayUpdate
    cut: list[int]  # the rows of those that were too long
    came_at: float  # of the first, by the monotonic clock


class ArrayBatchSink(ArraySink):
    """Calls `deliver(batch)` as soon as all the PVs are in it, and at most `patience` seconds after the first came.

    `names` are those of the client.
    """

    def __init__(
        self, deliver: Callable[[ArrayBatch], None], names: list[str], most: int, patience: float
    ) -> None:
        super().__init__(self._add_one, most)
        self._deliver_batch, self._patience, self._pvs = deliver, patience, sum(map(bool, names))
        self._updates: Records = np.zeros(len(names), UPDATE)
        self._seen = np.zeros(len(names), np.bool_)
        self._values: list[NDArray[Any]] = []
        self._cut: list[int] = []
        self._came_at = 0.0
        self._timer: asyncio.TimerHandle | None = None
        compile_array_decoding()

    def take_batch(self, data: Bytes, start: int, end: int, subscribed: Bools) -> int:
        self._flush_if_overdue()
        values, size = decode_arrays(
            data, start, end, subscribed, self._seen, self._most, self._updates, len(self._values)
        )
        if values:
            self._add(values)
        return size

    def flush(self) -> None:
        """Deliver what waits. Call it before acting on anything that happened later."""
        if self._values:
            batch = ArrayBatch(
                self._updates[: len(self._values)].copy(), self._values, self._cut, self._came_at
            )
            self.discard()
            self._deliver_batch(batch)

    def discard(self) -> None:
        self._values, self._cut, self._seen[:] = [], [], False
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _flush_if_overdue(self) -> None:
        """After a pause of this process the sockets are read before the timer runs, and what they bring came later."""
        if self._values and time.monotonic() - self._came_at > self._patience:
            self.flush()

    def _add_one(self, index: int, update: ArrayUpdate) -> None:
        self._flush_if_overdue()
        if self._seen[index]:
            self.flush()
        row = len(self._values)
        self._updates[row], self._seen[index] = (index, 0.0, update.stamp, update.severity), True
        if update.length > len(update.values):
            self._cut.append(row)
        self._add([update.values])

    def _add(self, values: list[NDArray[Any]]) -> None:
        if not self._values:
            self._came_at = time.monotonic()
        self._values += values
        if len(self._values) == self._pvs or self._patience == 0:
            self.flush()
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(self._patience, self.flush)
