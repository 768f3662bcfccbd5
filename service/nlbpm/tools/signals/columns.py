"""Find the four buttons, and the BPM's name, among a table's columns."""

import re
from collections.abc import Sequence
from pathlib import Path

from nlbpm.config.button_order import PAPER_LABELS, ButtonOrder
from nlbpm.errors import InputError
from nlbpm.files.table import Columns, heading_key
from nlbpm.files.terminal import some
from nlbpm.tools.bpms import BpmSet

_SERIES = ("abcd", "1234", "0123")
_USUAL_STEMS = ("", "s", "b", "v", "ch", "button", "signal", "raw")
_NO_BUTTON = ("x", "y", "q", "t", "n", "sum", "time", "timestamp", "turn", "index", "current", "")


def name_column(table: Columns) -> int | None:
    usual = table.find("bpm", "name", "bpm name")
    if usual is not None:
        return usual
    for heading in ("monitor", "pickup", "location", "device", "element", "element name", "bpm id"):
        if (column := table.find(heading)) is not None:
            texts = set(table.first_texts(column))
            if len(texts) > 1 or re.search(r"\d", "".join(texts)):  # and not just the hall's name
                return column
    return None


def button_columns(table: Columns, order: ButtonOrder, chosen: Sequence[str] | None = None) -> list[int]:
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
    if len(others) == 4 and table.has_order and not any(key in (*_NO_BUTTON, *PAPER_LABELS) for key in keys):
        return others
    if len(others) < 4:
        raise InputError(f"{table.path}: four buttons need four columns, but the table has {len(others)}")
    headed = f"headed {', '.join(table.header[:12])}" if table.header else "with no header"
    several = ", or choose a BPM with --bpm NAME" if len(families) > 1 else ""
    raise InputError(
        f"{table.path}: which of the {table.width} columns, {headed}, are the buttons? "
        f"Give their headings or their numbers from 1, as in --columns 2,3,4,5{several}"
    )


def side_by_side(table: Columns, bpms: BpmSet, chosen: str | None) -> dict[str, list[int]]:
    """The columns of each BPM that the headings name, by its own PVs or by its name; only the chosen one's."""
    if not table.header:
        return {}
    found = _columns_by_pv(table, bpms)
    stem = Path(table.path).stem
    names = [chosen] if chosen else [*bpms.ring] or [*bpms.entries] or [stem]
    found = columns_by_name(table, [name for name in names if name not in found]) | found
    if chosen is None:
        return {name: found[name] for name in names if name in found}
    if chosen not in found and (others := found or columns_by_name(table, list(bpms.ring))):
        raise InputError(f"{table.path}: no columns are those of {chosen}; it has {some(list(others))}")
    return {chosen: found[chosen]} if chosen in found else {}


def _columns_by_pv(table: Columns, bpms: BpmSet) -> dict[str, list[int]]:
    places = {heading: column for column, heading in enumerate(table.header or ())}
    found = {}
    for bpm in bpms.source.bpms if bpms.source else ():
        for pvs in (bpm.signals, bpm.turns):
            if pvs and all(pv in places for pv in pvs):
                found[bpm.name] = bpm.order.from_paper([places[pv] for pv in pvs]).tolist()
    return found


def columns_by_name(table: Columns, names: Sequence[str]) -> dict[str, list[int]]:
    """For a table with BPMs side by side, under headings such as 01W:A, each one's columns in its order."""
    headings = [re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", heading) for heading in table.header or ()]
    headings = [re.sub(r"[\s_./]", ":", heading.casefold()) for heading in headings]
    families = _families(headings, last_only=True)
    found: dict[str, list[int]] = {}
    for name in names:
        word = ":" + re.sub(r"[\s_./]", ":", name.casefold()) + ":"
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
