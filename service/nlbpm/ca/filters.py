"""EPICS base's channel filters, as they are written after a field's name: `[2:4]`, `{"dec": {"n": 10}}`."""

import functools
import json
import math
import re
from dataclasses import dataclass, replace
from typing import Any

_INDEX = r"\s*([+-]?(?:0[xX][0-9a-fA-F]+|[0-9]+))"
_RANGE = re.compile(rf"\[(?:{_INDEX}|(?:{_INDEX})?:(?:(?:{_INDEX})?:)?(?:{_INDEX})?)\]")
_JSON5_WORD = re.compile(r""""[^"]*"|'[^']*'|[\w.+-]+|,(?=\s*})""")
_PARAMETERS = {
    "arr": {"s", "i", "e"},
    "dbnd": {"d", "m", "abs", "rel"},
    "dec": {"n"},
    "ts": {"num", "str", "epoch"},
}
_STAMP_FORMS = {"num": ("dbl", "sec", "nsec", "ts"), "str": ("epics", "iso")}


@dataclass(frozen=True)
class Part:
    """Elements `start` to `end` inclusive. A negative index counts from the end, and none is out of range."""

    start: int = 0
    step: int = 1
    end: int = -1

    def within(self, length: int) -> slice:
        start = self.start if self.start >= 0 else max(length + self.start, 0)
        end = self.end if self.end >= 0 else max(length + self.end, 0)
        return slice(start, end + 1, max(self.step, 1))


@dataclass(frozen=True)
class Filters:
    parts: tuple[Part, ...] = ()
    every: int = 1  # send one update in so many
    deadband: float | None = None
    deadband_in_percent: bool = False
    deadband_first: bool = False  # so `every` counts only the updates that pass it
    stamp_now: bool = False
    stamp_as_value: str | None = None  # one of _STAMP_FORMS
    unix_epoch: bool = False

    @property
    def thin(self) -> bool:
        return self.every > 1 or self.deadband is not None


NO_FILTERS = Filters()


@functools.lru_cache(maxsize=256)
def parse_filters(text: str) -> Filters | None:
    """None if the text is malformed or names a filter that is not served."""
    filters = NO_FILTERS
    try:
        if found := _RANGE.match(text):
            only, start, step, end = found.groups()
            part = Part(_index(only or start, 0), _index(step, 1), _index(only or end, -1))
            filters, text = Filters((part,)), text[found.end() :]
        if text and not text.startswith("{"):
            return None
        # Pairs, since the order of filters matters and one may come twice.
        for name, parameters in json.loads(_JSON5_WORD.sub(_as_json, text) or "{}", object_pairs_hook=tuple):
            if not isinstance(parameters, tuple):
                return None
            filters = _with_filter(filters, name, dict(parameters))
    except (ValueError, TypeError, OverflowError, RecursionError):
        return None
    return filters


def _index(text: str | None, default: int) -> int:
    """As C reads it: 0x10 and 020 are both 16."""
    if text is None:
        return default
    return int(text, 8 if re.fullmatch(r"[+-]?0[0-9]+", text) else 0)


def _as_json(found: re.Match[str]) -> str:
    """Base 7 takes JSON5, so that a name needs no double quotes."""
    word = found[0]
    if word == ",":
        return ""
    if word[0] in "\"'":
        return f'"{word[1:-1]}"'
    for read in (functools.partial(int, base=0), float):
        try:
            return json.dumps(read(word))
        except ValueError:
            continue
    return f'"{word}"'


def _with_filter(filters: Filters, name: str, given: dict[str, Any]) -> Filters:
    if name not in _PARAMETERS or not given.keys() <= _PARAMETERS[name]:
        raise ValueError(name)
    if name == "arr":
        part = Part(int(given.get("s", 0)), int(given.get("i", 1)), int(given.get("e", -1)))
        return replace(filters, parts=(*filters.parts, part))
    if name == "dec":
        every = given.get("n")
        if not isinstance(every, int) or not 1 <= every * filters.every < 2**31:
            raise ValueError(name)
        return replace(filters, every=every * filters.every)
    if name == "dbnd":
        return _with_deadband(filters, given)
    return _with_stamp(filters, given)


def _with_deadband(filters: Filters, given: dict[str, Any]) -> Filters:
    size, mode = 0.0, "abs"
    for key, value in given.items():
        if key == "m":
            mode = value
        elif key == "d":
            size = float(value)
        else:
            size, mode = float(value), key
    if mode not in ("abs", "rel") or not math.isfinite(size):
        raise ValueError("dbnd")
    return replace(
        filters, deadband=size, deadband_in_percent=mode == "rel", deadband_first=filters.every == 1
    )


def _with_stamp(filters: Filters, given: dict[str, Any]) -> Filters:
    epoch = given.pop("epoch", "epics")
    if epoch not in ("epics", "unix") or any(form not in _STAMP_FORMS[key] for key, form in given.items()):
        raise ValueError("ts")
    if not given:
        return replace(filters, stamp_now=True)
    return replace(filters, stamp_as_value=given.popitem()[1], unix_epoch=epoch == "unix")
