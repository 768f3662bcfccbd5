"""One client's monitors, and the updates that they are due.

A numeric scalar's update has a fixed layout, so each monitor keeps its message ready and one compiled pass fills
in alarm, time and value for all of them. Arrays, strings and fields go one by one through the `Encoder`.
"""

import time
from collections import OrderedDict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bytes, Ints, Records
from nlbpm.ca.channels import Channel, Follows
from nlbpm.ca.encoding import LONGEST_FIXED_LAYOUT, Encoder
from nlbpm.ca.float_arrays import compile_float_updates
from nlbpm.ca.protocol import HEADER, Command, Event, Form, Kind
from nlbpm.ca.store import PvSpec, Store
from nlbpm.ca.thinning import THINNING, passes, start_thinning
from nlbpm.compiled.parts import brief_entry, inlined

_ID_BITS = 0xFFFFFFFF
_TURN_SECONDS = 0.0003
_TURN_BYTES = 256 * 1024
_ROW = np.dtype(
    [
        ("pv", "i8"),
        ("key", "i8"),
        ("sent", "i8"),
        ("on_post", "i2"),
        ("on_alarm", "i2"),
        ("size", "i2"),  # 0 for a monitor that the Encoder serves
        ("value_at", "i2"),
        ("form", "i2"),
        ("kind", "i2"),
        ("thinned", "i2"),
    ],
    align=True,
)
_NEVER_SENT = -1
_VALUE_EVENTS, _ALARM_EVENTS = int(Event.VALUE | Event.LOG), int(Event.ALARM)
_PLAIN, _TIME = int(Form.PLAIN), int(Form.TIME)
_DOUBLE, _FLOAT, _LONG, _CHAR = int(Kind.DOUBLE), int(Kind.FLOAT), int(Kind.LONG), int(Kind.CHAR)


@inlined
def _put(out: Bytes, at: int, size: int, number: int) -> None:
    """With indices that cannot be negative, the compiler makes one store of this."""
    for byte in range(size):
        out[np.uint64(at + byte)] = (number >> (8 * (size - 1 - byte))) & 0xFF


@brief_entry
def _scan(
    rows: Records, thinnings: Records, messages: Bytes, count: int, cells: Records, out: Bytes, others: Ints
) -> tuple[int, int]:
    """Write the due scalars to `out` and the keys of the other due monitors to `others`; return both lengths."""
    size = found = 0
    out_words, message_words = out.view(np.int64), messages.view(np.int64)  # Messages are whole words.
    for index in range(count):
        row = rows[index]
        cell = cells[row["pv"]]
        events = cell["posts"] * row["on_post"] + cell["alarm_posts"] * row["on_alarm"]
        if events == row["sent"]:
            continue
        row["sent"] = events
        if row["thinned"] and not passes(thinnings[index], cell):
            continue
        if row["size"] == 0:
            others[found] = row["key"]
            found += 1
            continue
        for word in range(row["size"] // 8):
            out_words[np.uint64(size // 8 + word)] = message_words[index, word]
        if row["form"] != _PLAIN:
            _put(out, size + 16, 2, cell["status"])
            _put(out, size + 18, 2, cell["severity"])
        if row["form"] == _TIME:
            seconds = cell["stamp"] // 1_000_000_000
            _put(out, size + 20, 8, seconds << 32 | cell["stamp"] - seconds * 1_000_000_000)
        at, value = size + row["value_at"], cell["value"]
        if row["kind"] == _DOUBLE:
            _put(out, at, 8, int(np.float64(value).view(np.int64)))
        elif row["kind"] == _FLOAT:
            _put(out, at, 4, int(np.float32(value).view(np.int32)))
        else:
            width = 4 if row["kind"] == _LONG else 1 if row["kind"] == _CHAR else 2
            _put(out, at, width, int(value) if abs(value) < 2**31 else -(2**31))
        size += row["size"]
    return size, found


def compile_monitors() -> None:
    store = Store([PvSpec("any")])
    Monitors(store).updates()
    compile_float_updates(store.cells)


def _enlarged(table: NDArray[Any], rows: int) -> NDArray[Any]:
    larger = np.zeros((rows, *table.shape[1:]), table.dtype)
    larger[: len(table)] = table
    return larger


def _triggers(channel: Channel, mask: int) -> tuple[bool, bool]:
    """Whether a monitor is due on each post, and on each change of alarm."""
    on_value, on_alarm = bool(mask & _VALUE_EVENTS), bool(mask & _ALARM_EVENTS)
    if channel.follows == Follows.VALUE:
        return on_value, on_alarm
    if not (on_value or on_alarm):
        return False, False
    return channel.follows == Follows.POSTS, channel.follows == Follows.ALARM


def never_changes(channel: Channel, mask: int) -> bool:
    return not any(_triggers(channel, mask))


class Monitors:
    """Each has a key, whose lowest 32 bits are the client's id for it."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._rows: Records = np.zeros(0, _ROW)
        self._thinnings: Records = np.zeros(0, THINNING)
        self._messages: Bytes = np.zeros((0, LONGEST_FIXED_LAYOUT), np.uint8)
        self._grow()
        self._row_of: dict[int, int] = {}
        self._encoders: dict[int, Encoder] = {}
        # Keys in the order that they fell due. An update is encoded when its turn comes, so it is the newest.
        self._due: OrderedDict[int, None] = OrderedDict()
        self._due_bulk: OrderedDict[int, None] = OrderedDict()

    def __len__(self) -> int:
        return len(self._row_of)

    def __contains__(self, key: int) -> bool:
        return key in self._row_of

    @property
    def encoded_singly(self) -> int:
        return len(self._encoders)

    @property
    def behind(self) -> bool:
        """Whether the last `updates` left some for the next."""
        return bool(self._due or self._due_bulk)

    def _grow(self) -> None:
        room = max(16, 2 * len(self._rows))
        self._rows, self._thinnings = _enlarged(self._rows, room), _enlarged(self._thinnings, room)
        self._messages = _enlarged(self._messages, room)
        self._out = np.empty(room * LONGEST_FIXED_LAYOUT, np.uint8)
        self._others = np.empty(room, np.int64)

    def add(self, key: int, encoder: Encoder, mask: int) -> None:
        index = len(self._row_of)
        if index == len(self._rows):
            self._grow()
        channel = encoder.channel
        size, value_at = 0, HEADER.size + len(encoder.metadata)
        if encoder.has_fixed_layout:
            message = encoder.message(Command.EVENT_ADD, key & _ID_BITS)
            size = len(message)
            self._messages[index, :size] = np.frombuffer(message, np.uint8)
        else:
            self._encoders[key] = encoder
        layout = (size, value_at, int(encoder.form), int(encoder.kind), channel.filters.thin)
        if channel.filters.thin:
            self._thinnings[index] = start_thinning(channel)
        self._rows[index] = (channel.pv, key, _NEVER_SENT, *_triggers(channel, mask), *layout)
        self._row_of[key] = index

    def remove(self, key: int) -> None:
        index, last = self._row_of.pop(key), len(self._row_of)
        if index != last:
            for table in (self._rows, self._thinnings, self._messages):
                table[index] = table[last]
            self._row_of[int(self._rows["key"][index])] = index
        for held in (self._encoders, self._due, self._due_bulk):
            held.pop(key, None)

    def updates(self) -> bytes:
        """Every due scalar, and as many of the rest as fit in one turn of the event loop."""
        size, found = _scan(
            self._rows, self._thinnings, self._messages, len(self), self._store.cells, self._out, self._others
        )
        for key in self._others[:found].tolist():
            (self._due_bulk if self._encoders[key].channel.spec.bulk else self._due)[key] = None
        scalars = self._out.data[:size]
        return b"".join((scalars, *self._encode_some())) if self._due or self._due_bulk else bytes(scalars)

    def _encode_some(self) -> list[memoryview]:
        messages = []
        room, until = _TURN_BYTES, time.thread_time() + _TURN_SECONDS
        soonest = time.perf_counter() + _TURN_SECONDS  # The thread's own clock costs a system call.
        for due in (self._due, self._due_bulk):
            while due and room > 0:
                key, _ = due.popitem(last=False)
                messages.append(self._encoders[key].update(key & _ID_BITS))
                room -= messages[-1].nbytes
                if due and time.perf_counter() > soonest and time.thread_time() > until:
                    room = 0
        return messages
