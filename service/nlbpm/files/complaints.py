"""Pydantic's errors in the terms of the file that caused them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pydantic_core import ErrorDetails

from nlbpm.files.hints import quoted, suggest

Location = tuple[str | int, ...]

_KINDS = {
    "float": "a number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text",
    "path": "a file's name",
    **dict.fromkeys(("list", "tuple", "sequence", "set", "frozen_set"), "a list"),
    **dict.fromkeys(("dict", "mapping", "model", "model_attributes", "dataclass"), "keys with values"),
}


@dataclass(frozen=True)
class _Fault:
    details: ErrorDetails
    place: Location  # the part of pydantic's location that is in the file
    branches: tuple[tuple[Location, str | int], ...]  # the rest: each union on the way, and its member

    @property
    def wanted(self) -> str | None:
        """The kind of value that was expected, if the fault is that another kind was given."""
        kind, _, failure = self.details["type"].rpartition("_")
        if self.details["type"] in ("literal_error", "enum"):
            return str(self.details["ctx"]["expected"])
        return _KINDS.get(kind) if failure in ("type", "parsing") else None


def complaints(errors: Sequence[ErrorDetails], data: Any) -> list[tuple[Location, str]]:
    """Each fault's place in `data` and what to say of it. Of a union, only the likeliest member speaks."""
    return list(dict.fromkeys(_explain([_trace(details, data) for details in errors], 0)))


def _trace(details: ErrorDetails, data: Any) -> _Fault:
    parts = details["loc"][:-1] if details["type"] == "missing" else details["loc"]
    steps = _follow(data, parts)
    place: Location = ()
    branches = []
    for index, part in enumerate(parts):
        if index in steps:
            place += (part,)
        else:
            branches.append((place, part))
    return _Fault(details, place, tuple(branches))


def _follow(data: Any, parts: Location, start: int = 0) -> list[int]:
    """Which parts lead furthest into the data. A union's member can have the same name as a key."""
    best: list[int] = []
    for index in range(start, len(parts)):
        part = parts[index]
        in_list = isinstance(data, list) and isinstance(part, int) and part < len(data)
        if in_list or (isinstance(data, dict) and part in data):
            steps = [index, *_follow(data[part], parts, index + 1)]
            if len(steps) == len(parts) - start:
                return steps
            best = max(steps, best, key=len)
    return best


def _explain(faults: list[_Fault], depth: int) -> list[tuple[Location, str]]:
    said = []
    unions: dict[Location, dict[str | int, list[_Fault]]] = {}
    for fault in faults:
        if len(fault.branches) > depth:
            place, member = fault.branches[depth]
            unions.setdefault(place, {}).setdefault(member, []).append(fault)
        elif not _is_echo(fault):
            said.append(_describe(fault))
    for place, members in unions.items():
        fitting = [group for group in members.values() if group[0].place != place or not group[0].wanted]
        if fitting:
            said += _explain(min(fitting, key=lambda group: _distance(group, place)), depth + 1)
        else:
            firsts = [group[0] for group in members.values()]
            wanted = " or ".join(dict.fromkeys(str(fault.wanted) for fault in firsts))
            said.append((place, _mismatch(wanted, firsts[0].details["input"])))
    return said


def _is_echo(fault: _Fault) -> bool:
    """Pydantic also calls a list too short when it is long enough but its items were refused."""
    details = fault.details
    return details["type"] == "too_short" and len(details["input"]) >= details["ctx"]["min_length"]


def _distance(faults: list[_Fault], place: Location) -> tuple[int, int]:
    """How far the value at `place` is from the union's member that found these faults."""
    strangers = sum(
        fault.details["ctx"]["count"]
        for fault in faults
        if fault.details["type"] == "unknown_key" and fault.place == place
    )
    return strangers, len(faults)


def _describe(fault: _Fault) -> tuple[Location, str]:
    details, place = fault.details, fault.place
    given, context = details["input"], details.get("ctx", {})
    match details["type"]:
        case "unknown_key":
            remedy = "put a space after the colon" if ":" in context["key"] else context["hint"]
            return (*place, context["key"]), f"unknown key; {remedy}"
        case "extra_forbidden":
            return place, "unknown key"
        case "missing" if isinstance(details["loc"][-1], int):
            return place, f"has only {len(given)} of the values that it needs"
        case "missing":
            return place, f"the key {details['loc'][-1]!r} is missing"
        case "too_short":
            return place, f"needs at least {context['min_length']} values, and has {len(given)}"
        case "too_long":
            return place, f"takes at most {context['max_length']} values, and has {len(given)}"
        case "union_tag_not_found":
            return place, f"the key {context['discriminator']} is missing"
        case "union_tag_invalid":
            return place, _unknown_value(context["tag"], context["expected_tags"])
        case "literal_error" | "enum" if isinstance(given, str) and "'" in context["expected"]:
            return place, _unknown_value(given, context["expected"])
        case "value_error" | "assertion_error":
            return place, str(context["error"])
    if fault.wanted:
        return place, _mismatch(fault.wanted, given)
    message = re.sub(r"^(Input|String|Value) should", "should", details["msg"])
    return place, f"{message}, not {_shown(given)}" if message.startswith("should") else message


def _unknown_value(given: str, expected: str) -> str:
    return f"unknown value {quoted(given)}; " + suggest(given, re.findall(r"'([^']*)'", expected))


def _mismatch(wanted: str, given: Any) -> str:
    remedy = ""
    if given is None and wanted == "text":
        remedy = "; put quotes round null or ~ to use it as text"
    elif isinstance(given, str) and "number" in wanted:
        if re.fullmatch(r"[-+]?\d+,\d+", given):
            remedy = "; write a decimal point"
        elif re.fullmatch(r"[-+]?[\d.]+ ?[^\W\d]+", given):
            remedy = "; leave out the unit"
    return f"should be {wanted}, not {_shown(given)}{remedy}"


def _shown(given: Any) -> str:
    if given is None:
        return "empty"
    if isinstance(given, dict | list | tuple):
        return "keys with values" if isinstance(given, dict) else "a list"
    return quoted(str(given))
