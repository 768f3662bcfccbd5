"""From the name that a client asks for to a PV or to one of its record fields, made on demand."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from enum import Enum, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.ca.fields import SEVERITIES, constant_field
from nlbpm.ca.filters import NO_FILTERS, Filters, parse_filters
from nlbpm.ca.protocol import EPOCH_NS, STRING_SIZE, Alarm, Kind
from nlbpm.ca.store import PvSpec, Store, cut_text, text_array

_LONG_TEXT_SIZE = 256
_LONGEST_NAME = 512
_AFTER_THE_DOT = re.compile(r"(?P<field>[A-Z]*)(?P<as_characters>\$?)(?P<filters>.*)", re.DOTALL)
_STATUSES = tuple(Alarm.__members__)


class Follows(Enum):
    """When a channel's content changes."""

    VALUE = auto()  # with the PV's value and alarm, as the monitor's mask chooses
    POSTS = auto()
    ALARM = auto()
    NOTHING = auto()


@dataclass(frozen=True, slots=True)
class Channel:
    """A field shares its record's alarm and timestamp."""

    pv: int
    spec: PvSpec
    read: Callable[[], NDArray[Any]]
    follows: Follows = Follows.NOTHING
    filters: Filters = NO_FILTERS
    processes: bool = False  # it is PROC
    is_long_text: bool = False  # text as an array of characters, asked for with $

    @property
    def is_number_in_store(self) -> bool:
        return self.follows == Follows.VALUE and self.spec.is_number and self.filters.stamp_as_value is None


def find_channel(store: Store, name: str) -> Channel | None:
    if name in store.index:
        return _value(store, store.index[name])
    dot = name.find(".", 0, _LONGEST_NAME)
    while dot >= 0 and name[:dot] not in store.index:  # A simulated input may have a dot in its own name.
        dot = name.find(".", dot + 1, _LONGEST_NAME)
    if dot < 0 or len(name) > _LONGEST_NAME or (asked := _AFTER_THE_DOT.fullmatch(name, dot + 1)) is None:
        return None
    channel = _field(store, store.index[name[:dot]], name, asked["field"], bool(asked["as_characters"]))
    if channel is None or not asked["filters"]:
        return channel
    filters = parse_filters(asked["filters"])
    return None if filters is None else _filtered(store, channel, filters)


def _value(store: Store, pv: int) -> Channel:
    spec = store.specs[pv]
    if spec.is_number:
        return Channel(pv, spec, lambda: store.cells["value"][pv : pv + 1], Follows.VALUE)
    return Channel(pv, spec, lambda: store.arrays[pv], Follows.VALUE)


def _field(store: Store, pv: int, name: str, field: str, as_characters: bool) -> Channel | None:
    record = store.specs[pv]
    if field in ("", "VAL"):
        if not as_characters or (record.kind == Kind.CHAR and record.length):
            return _value(store, pv)
        if record.kind != Kind.STRING or record.length:
            return None
        spec = PvSpec(name, kind=Kind.CHAR, length=STRING_SIZE)
        return Channel(pv, spec, lambda: _characters(store.arrays[pv][0]), Follows.VALUE, is_long_text=True)
    if (constant := constant_field(record, field)) is None:
        return None if as_characters else _changing_field(store, pv, name, field)
    if not isinstance(constant.value, str):
        if as_characters:
            return None
        is_proc, is_like_value = field == "PROC", constant.kind == Kind.DOUBLE
        spec = PvSpec(
            name,
            kind=constant.kind,
            units=record.units if is_like_value else "",
            precision=record.precision if is_like_value else 0,
            states=constant.states,
            writable=is_proc and record.writable,
        )
        return Channel(pv, spec, lambda: np.array([constant.value]), processes=is_proc)
    text = constant.value
    if as_characters:
        spec = PvSpec(name, kind=Kind.CHAR, length=_LONG_TEXT_SIZE)
        return Channel(pv, spec, lambda: _characters(cut_text(text, _LONG_TEXT_SIZE - 1)), is_long_text=True)
    return Channel(pv, PvSpec(name, kind=Kind.STRING), lambda: text_array([text]))


def _characters(text: bytes) -> NDArray[np.uint8]:
    return np.frombuffer(bytes(text) + b"\0", np.uint8)


def _changing_field(store: Store, pv: int, name: str, field: str) -> Channel | None:
    cell = store.cells[pv : pv + 1]
    # With ACKT=NO and nobody to acknowledge, the unacknowledged severity is the present one.
    if field in ("SEVR", "ACKS"):
        spec = PvSpec(name, kind=Kind.ENUM, states=SEVERITIES)
        return Channel(pv, spec, lambda: cell["severity"], Follows.ALARM)
    if field == "STAT":
        return Channel(
            pv, PvSpec(name, kind=Kind.ENUM, states=_STATUSES), lambda: cell["status"], Follows.ALARM
        )
    if field == "UDF":
        return Channel(
            pv, PvSpec(name, kind=Kind.CHAR), lambda: cell["status"] == Alarm["UDF"], Follows.ALARM
        )
    if field == "NORD" and store.specs[pv].length is not None:
        return Channel(
            pv, PvSpec(name, kind=Kind.LONG), lambda: np.array([len(store.arrays[pv])]), Follows.POSTS
        )
    return None


def _filtered(store: Store, channel: Channel, filters: Filters) -> Channel:
    channel = replace(channel, filters=filters)
    if filters.stamp_as_value is not None:
        channel = _stamp_as_value(store, channel)
    if not filters.parts or (channel.spec.length or 1) == 1:
        return channel
    read_all = channel.read

    def read_parts() -> NDArray[Any]:
        values = read_all()
        for part in filters.parts:
            values = values[part.within(len(values))]
        return values

    indices = range(channel.spec.length or 1)
    for part in filters.parts:
        indices = indices[part.within(len(indices))]
    # Base would write a put from the array's start, whatever part was named.
    return replace(channel, spec=replace(channel.spec, length=len(indices), writable=False), read=read_parts)


def _stamp_as_value(store: Store, channel: Channel) -> Channel:
    form, name = channel.filters.stamp_as_value, channel.spec.name

    def read() -> NDArray[Any]:
        stamp = int(store.cells["stamp"][channel.pv])
        if form in ("epics", "iso"):
            return text_array([_stamp_text(stamp, iso=form == "iso")])
        seconds, nanoseconds = divmod(stamp + EPOCH_NS * channel.filters.unix_epoch, 10**9)
        if form == "ts":
            return np.array([seconds, nanoseconds])
        if form == "dbl":
            return np.array([seconds + 1e-9 * nanoseconds])
        return np.array([seconds if form == "sec" else nanoseconds])

    if form in ("epics", "iso"):
        spec = PvSpec(name, kind=Kind.STRING)
    else:
        spec = PvSpec(name, length=2 if form == "ts" else None, precision=channel.spec.precision)
    return replace(channel, spec=spec, read=read, processes=False, is_long_text=False)


def _stamp_text(stamp: int, iso: bool) -> str:
    if stamp == 0:
        return "<undefined>"
    seconds, microseconds = divmod((stamp + EPOCH_NS + 500) // 1000, 10**6)
    moment = datetime.fromtimestamp(seconds).replace(microsecond=microseconds).astimezone()
    return moment.strftime("%Y-%m-%dT%H:%M:%S.%f%z" if iso else "%Y-%m-%d %H:%M:%S.%f")
