"""Find the four buttons, and the BPM's name, among a table's columns."""

import re
from collections.abc import Sequence

from nlbpm.config.button_order import PAPER_LABELS, ButtonOrder
from nlbpm.errors import InputError
from nlbpm.files.table import Table, heading_key

_SERIES = ("abcd", "1234", "0123")
_USUAL_STEMS = ("", "s", "b", "v", "ch", "button", "signal", "raw")
_NO_BUTTON = ("x", "y", "q", "t", "n", "sum", "time", "timestamp", "turn", "index", "current", "")


def name_column(table: Table) -> int | None:
    return table.find("bpm", "name", "bpm name")


def button_columns(table: Table, order: ButtonOrder, chosen: Sequence[str] | None = None) -> list[int]:
    """The buttons' columns in the site's order: those `chosen`, those the header shows, or the only four."""
    if chosen is not None:
        columns = [table.column(name) for name in chosen]
        if len(columns) != 4 or len(set(columns)) != 4:
            raise InputError(f"--columns takes four different columns, not {','.join(chosen)}")
        return columns
    corners = [column for label in order.labels if (column := table.find(label)) is not None]
    if len(corners) == 4:
        return corners

    keys = [heading_key(heading) for heading in table.header or ()]
    families = _families(keys)
    families = {stem: four for stem, four in families.items() if stem in _USUAL_STEMS} or families
    if len(families) == 1:
        return next(iter(families.values()))
    others = [column for column in range(table.width) if column != name_column(table)]
    if len(others) == 4 and not any(key in (*_NO_BUTTON, *PAPER_LABELS) for key in keys):
        return others
    if len(others) < 4:
        raise InputError(f"{table.path}: four buttons need four columns, but the table has {len(others)}")
    headed = f"headed {', '.join(table.header[:12])}" if table.header else "with no header"
    raise InputError(
        f"{table.path}: which of the {table.width} columns, {headed}, are the buttons? "
        "Give their headings or their numbers from 1, as in --columns 2,3,4,5"
    )


def columns_by_name(table: Table, names: Sequence[str]) -> dict[str, list[int]]:
    """For a table with BPMs side by side, under headings such as 01W:A, each one's columns in its order."""
    headings = [re.sub(r"[\s_.]", ":", heading.casefold()) for heading in table.header or ()]
    families = _families(headings, last_only=True)
    found: dict[str, list[int]] = {}
    for name in names:
        word = ":" + re.sub(r"[\s_.]", ":", name.casefold()) + ":"
        matches = [four for stem, four in families.items() if stem == word[1:]]
        matches = matches or [four for stem, four in families.items() if word in f":{stem}"]
        if len(matches) > 1 or (matches and matches[0] in found.values()):
            raise InputError(f"{table.path}: the headings do not tell which four columns are those of {name}")
        if matches:
            found[name] = matches[0]
    return found


def _families(keys: Sequence[str], last_only: bool = False) -> dict[str, list[int]]:
    """Sets of four headings that differ only in A to D, 1 to 4 or 0 to 3, by what they share."""
    groups: dict[tuple[str, str], list[tuple[str, int]]] = {}
    for column, key in enumerate(keys):
        for at in range(len(key))[-1 if last_only else -64 :]:
            groups.setdefault((key[:at], key[at + 1 :]), []).append((key[at], column))
    families = {}
    for (before, after), members in groups.items():
        for series in _SERIES:
            four = sorted(member for member in members if member[0] in series)
            # Of five numbered columns, no four stand out.
            is_longer = series.isdigit() and sum(mark.isdigit() for mark, _ in members) > 4
            if "".join(mark for mark, _ in four) == series and not is_longer:
                families[before + after] = [column for _, column in four]
    return families
