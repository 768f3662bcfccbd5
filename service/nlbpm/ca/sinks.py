"""The two ways to receive monitors: numeric scalars in batches, or anything one update at a time."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from nlbpm.arrays import Bools, Bytes, Records
from nlbpm.ca.decoding import SCALAR_SIZE, SCALAR_TYPE, UPDATE, ArrayUpdate, decode_array, decode_scalars
from nlbpm.ca.protocol import Form, Header, Kind, Severity


class Sink(Protocol):
    buffer_size: int
    priority: int

    def objection(self, kind: Kind, count: int) -> str | None:
        """Why a PV of this native type and length will not do."""

    def request(self, kind: int) -> tuple[int, int]:
        """The DBR type and count to monitor it with."""

    def take_batch(self, data: Bytes, start: int, end: int, subscribed: Bools) -> int:
        """Take what can be taken in one pass, and return its length in bytes."""

    def take_update(self, header: Header, payload: memoryview) -> None: ...


class ScalarSink:
    """Calls `deliver(updates, count)`; the first `count` rows hold the batch until the call returns.

    The server converts to double, so the native type is free to change between connections.
    """

    buffer_size = 1 << 20
    priority = 50

    def __init__(self, deliver: Callable[[Records, int], None]) -> None:
        self._deliver = deliver
        self._updates: Records = np.empty(self.buffer_size // SCALAR_SIZE, UPDATE)
        decode_scalars(np.zeros(0, np.uint8), 0, 0, np.zeros(0, np.bool_), self._updates)

    def objection(self, kind: Kind, count: int) -> str | None:
        if kind in (Kind.STRING, Kind.ENUM):
            return f"it is of type {kind.name}, and a number is needed"
        return f"it is an array of {count}, and a scalar is needed" if count > 1 else None

    def request(self, kind: int) -> tuple[int, int]:
        return SCALAR_TYPE, 1

    def take_batch(self, data: Bytes, start: int, end: int, subscribed: Bools) -> int:
        if count := decode_scalars(data, start, end, subscribed, self._updates):
            self._deliver(self._updates, count)
        return count * SCALAR_SIZE

    def take_update(self, header: Header, payload: memoryview) -> None:
        update = decode_array(header, payload, 1)
        usable = len(update.values) == 1 and header.data_type == SCALAR_TYPE
        value, severity = (update.values[0], update.severity) if usable else (np.nan, int(Severity.INVALID))
        self._updates[0] = (header.parameter2, value, update.stamp, severity)
        self._deliver(self._updates, 1)


class ArraySink:
    """Calls `deliver(index, update)` with each update in its native type, cut to `most` elements."""

    priority = 0

    def __init__(self, deliver: Callable[[int, ArrayUpdate], None], most: int, numeric: bool = True) -> None:
        self._deliver, self._most, self._numeric = deliver, most, numeric
        self.buffer_size = max(1 << 18, 64 + most * (8 if numeric else 40))

    def objection(self, kind: Kind, count: int) -> str | None:
        if self._numeric and kind in (Kind.STRING, Kind.ENUM):
            return f"it is of type {kind.name}, and numbers are needed"
        return None

    def request(self, kind: int) -> tuple[int, int]:
        return Form.TIME + kind, 0

    def take_batch(self, data: Bytes, start: int, end: int, subscribed: Bools) -> int:
        return 0

    def take_update(self, header: Header, payload: memoryview) -> None:
        self._deliver(header.parameter2, decode_array(header, payload, self._most))
