"""The ways to receive monitors: numeric scalars in batches, arrays singly, or states with their names."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlbpm.arrays import Bools, Bytes, Records
from nlbpm.ca.decoding import (
    SCALAR_SIZE,
    SCALAR_TYPE,
    UPDATE,
    ArrayUpdate,
    decode_array,
    decode_scalars,
    decode_states,
)
from nlbpm.ca.protocol import STRING_SIZE, Event, Form, Header, Kind, Severity, read_text

_LONGEST_HEAD = 64  # all that comes before an update's values


class Request(NamedTuple):
    """One monitor. A length of 0 asks for as many elements as each update has."""

    data_type: int
    length: int
    mask: int = Event.VALUE | Event.ALARM


class Sink(ABC):
    buffer_size: int  # to start with
    largest_update: int  # bytes; the rest of a longer one is passed over
    priority: int

    @abstractmethod
    def objection(self, kind: Kind, count: int) -> str | None:
        """Why a PV of this native type and length will not do."""

    @abstractmethod
    def requests(self, kind: Kind) -> list[Request]:
        """The monitors that a PV of this native type needs."""

    def take_batch(self, data: Bytes, start: int, end: int, subscribed: Bools) -> int:
        """Take what can be taken in one pass, and return its length in bytes."""
        return 0

    def restart(self, index: int) -> None:
        """Called before the first update of each connection."""
        return

    @abstractmethod
    def take_update(self, index: int, header: Header, payload: memoryview) -> None: ...


class ScalarSink(Sink):
    """Calls `deliver(updates, count)`; the first `count` rows hold the batch until the call returns.

    The server converts to double, so the native type is free to change between connections.
    """

    buffer_size = largest_update = 1 << 20
    priority = 50

    def __init__(self, deliver: Callable[[Records, int], None]) -> None:
        self._deliver = deliver
        self._updates: Records = np.empty(self.buffer_size // SCALAR_SIZE, UPDATE)
        decode_scalars(np.zeros(0, np.uint8), 0, 0, np.zeros(0, np.bool_), self._updates)

    def objection(self, kind: Kind, count: int) -> str | None:
        if kind in (Kind.STRING, Kind.ENUM):
            return f"it is of type {kind.name}, and a number is needed"
        return f"it is an array of {count}, and a scalar is needed" if count > 1 else None

    def requests(self, kind: Kind) -> list[Request]:
        return [Request(SCALAR_TYPE, 1)]

    def take_batch(self, data: Bytes, start: int, end: int, subscribed: Bools) -> int:
        if count := decode_scalars(data, start, end, subscribed, self._updates):
            self._deliver(self._updates, count)
        return count * SCALAR_SIZE

    def take_update(self, index: int, header: Header, payload: memoryview) -> None:
        update = decode_array(header, payload, 1)
        usable = len(update.values) == 1 and header.data_type == SCALAR_TYPE
        value, severity = (update.values[0], update.severity) if usable else (np.nan, int(Severity.INVALID))
        self._updates[0] = (index, value, update.stamp, severity)
        self._deliver(self._updates, 1)


class ArraySink(Sink):
    """Calls `deliver(index, update)` with each update in its native type, cut to `most` elements."""

    buffer_size = 1 << 18
    priority = 0

    def __init__(self, deliver: Callable[[int, ArrayUpdate], None], most: int, numeric: bool = True) -> None:
        self._deliver, self._most, self._numeric = deliver, most, numeric
        self.largest_update = max(self.buffer_size, _LONGEST_HEAD + most * (8 if numeric else STRING_SIZE))

    def objection(self, kind: Kind, count: int) -> str | None:
        if self._numeric and kind in (Kind.STRING, Kind.ENUM):
            return f"it is of type {kind.name}, and numbers are needed"
        return None

    def requests(self, kind: Kind) -> list[Request]:
        return [Request(Form.TIME + kind, 0)]

    def take_update(self, index: int, header: Header, payload: memoryview) -> None:
        self._deliver(index, decode_array(header, payload, self._most))


class State(NamedTuple):
    number: float  # NaN for text that is no number, and for an update that failed
    text: str  # the name of an enum's state, or a string's value; otherwise empty
    stamp: int  # ns from the EPICS epoch
    severity: int
    choices: tuple[str, ...] = ()  # the names of all of an enum's states


class StateSink(Sink):
    """Calls `deliver(index, state)` with each update of a scalar of any type, and when an enum's names change."""

    buffer_size = largest_update = 1 << 14
    priority = 50

    def __init__(self, deliver: Callable[[int, State], None]) -> None:
        self._deliver = deliver
        self._choices: dict[int, tuple[str, ...]] = {}
        self._latest: dict[int, ArrayUpdate] = {}

    def objection(self, kind: Kind, count: int) -> str | None:
        return f"it is an array of {count}, and a scalar is needed" if count > 1 else None

    def requests(self, kind: Kind) -> list[Request]:
        value = Request(Form.TIME + kind, 1)
        return [Request(Form.CONTROL + kind, 1, Event.PROPERTY), value] if kind == Kind.ENUM else [value]

    def restart(self, index: int) -> None:
        self._choices.pop(index, None)
        self._latest.pop(index, None)

    def take_update(self, index: int, header: Header, payload: memoryview) -> None:
        if header.data_type == Form.CONTROL + Kind.ENUM:
            self._choices[index] = decode_states(header, payload)
        else:
            self._latest[index] = decode_array(header, payload, 1)
        awaits_choices = header.data_type == Form.TIME + Kind.ENUM and index not in self._choices
        if index in self._latest and not awaits_choices:
            self._deliver(index, _state(self._latest[index], self._choices.get(index, ())))


def _state(update: ArrayUpdate, choices: tuple[str, ...]) -> State:
    if len(update.values) == 0:
        return State(math.nan, "", update.stamp, Severity.INVALID, choices)
    [value] = update.values.tolist()
    if isinstance(value, bytes):
        text = read_text(value)
        try:
            number = float(text)
        except ValueError:
            number = math.nan
    else:
        number = float(value)
        text = choices[int(value)] if 0 <= value < len(choices) else ""
    return State(number, text, update.stamp, update.severity, choices)
