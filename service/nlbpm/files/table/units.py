"""The units that a table names: in its headings, in a row of units, or in a comment above it."""

import re
from collections.abc import Sequence
from typing import Literal
from unicodedata import normalize

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.errors import InputError
from nlbpm.files.table.columns import Columns
from nlbpm.files.table.lines import bare, is_units

Scale = Literal["linear", "db", "power"]

MILLIMETRES = {"um": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3, "in": 25.4}
_LENGTHS = {
    "um": r"[uµμ]m|microns?|micromet(?:re|er)s?",
    "mm": r"mm|millimet(?:re|er)s?",
    "cm": r"cm|centimet(?:re|er)s?",
    "m": r"m|met(?:re|er)s?",
    "in": r"in|inch(?:es)?",
}
_LENGTH = "|".join(_LENGTHS.values())
_DECIBEL = r"db(?:[mvc]|[mµμu]v|fs)?|decibels?"
_POWER = r"[mµμun]?w"
_POSITIONS = r"lengths?|positions?|coordinates?|dimensions|distances?|x|y"
_SIGNALS = r"(?:signal|amplitude|value|level|power|button|potential|reading|magnitude|coupling)s?|data|s\d\d"
_SETTINGS = re.compile(
    r"atten|gain|noise|threshold|range|offset|pedestal|diameter|radius|step", re.IGNORECASE
)


def position_columns(table: Columns) -> list[int] | None:
    """The columns headed x and y, with or without a unit."""
    endings = ["", *(f"{joint}{unit}" for unit in (*MILLIMETRES, "µm") for joint in ("", "/", "in"))]
    x, y = (table.find(*(axis + ending for ending in endings)) for axis in "xy")
    return None if x is None or y is None else [x, y]


def length_unit(table: Columns, columns: Sequence[int]) -> str | None:
    """The unit of these columns of positions, as a key of MILLIMETRES, if the table names it."""
    named = [_column_unit(table, column, _LENGTH) for column in columns]
    spellings = list(filter(None, named)) or _units_in_titles(table, _POSITIONS, _LENGTH)
    units = {unit for unit, pattern in _LENGTHS.items() for word in spellings if re.fullmatch(pattern, word)}
    if len(units) > 1:
        raise InputError(f"{table.path}: x and y are in different units; write both in one")
    return units.pop() if units else None


def signal_scale(table: Columns, columns: Sequence[int], given: Scale | None = None) -> Scale | None:
    """What these columns of signals hold, by the table's word or by --signal-unit; None if neither says."""
    scales = {_column_scale(table, column) for column in columns} - {None}
    if not scales and _units_in_titles(table, _SIGNALS, _DECIBEL):
        scales = {"db"}
    if len(scales) > 1:
        raise InputError(f"{table.path}: the buttons' columns are in different units; write all in one")
    named = scales.pop() if scales else None
    if given and named not in (None, given):
        raise InputError(f"{table.path}: the table names the unit of its signals; leave out --signal-unit")
    return named or given


def as_amplitudes(values: Floats, scale: Scale | None) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        if scale == "db":
            return np.asarray(10 ** (values / 20))
        return np.sqrt(values) if scale == "power" else values


def _column_scale(table: Columns, column: int) -> Scale | None:
    if _column_unit(table, column, _DECIBEL):
        return "db"
    # A bare W is more often west than watts.
    if _column_unit(table, column, _POWER, in_brackets=True):
        return "power"
    return "linear" if _column_unit(table, column, r"[mµμu]?v|counts?|cts|adc|linear") else None


def _column_unit(table: Columns, column: int, units: str, in_brackets: bool = False) -> str | None:
    """From a heading such as `x (cm)`, `x_cm` or `dB(S21)`, or from a row of units, as POISSON writes."""
    forms = [rf".*[(\[]\s*({units})\s*[)\]]"]
    if not in_brackets:
        forms += [rf"[xy]({units})", rf".*[\s_/,.:-]({units})", rf"({units})\(.*\)"]
    heading = normalize("NFKC", table.header[column]).strip().lower() if table.header else ""
    for form in forms:
        if found := re.fullmatch(form, heading):
            return found[1]
    for title in reversed(table.titles):
        text = title.lstrip("#%! ").lower()
        parts = re.split(r"[,;|\t]", text) if re.search(r"[,;|\t]", text) else text.split()
        cells = [cell.strip('" ') for cell in parts]
        if is_units(cells) and column < len(cells) and not any(cells[table.width :]):
            found = re.fullmatch(rf"\W*({units})\W*", cells[column])
            if found:
                return found[1]
    return None


def _units_in_titles(table: Columns, subjects: str, units: str) -> list[str]:
    """From `Length unit: mm` or `signals in dBm`, and not from `attenuation 10 dB`."""
    lead = rf"^(?:all\s+)?(?:units?|in)\b|\b(?:{subjects})\b\D{{0,30}}?(?:\bunits?\b|\bin\b|[:=(\[])"
    # The word `in` is an inch only where nothing follows it.
    statement = re.compile(rf"(?:{lead})[\s:=,|(\[\"]*(?:are\s+|is\s+)?(?!in\s+\w)({units})(?![\w/])")
    found = []
    for title in table.titles:
        for clause in re.split(r"[;,]\s+(?=\S+\s)|;", bare(title).lower()):
            match = statement.search(clause)
            if match and not _SETTINGS.search(clause[: match.start(1)]):
                found.append(match[1])
    return found
