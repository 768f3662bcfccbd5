"""Tell a table's titles, header and rows apart, from its first lines."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from nlbpm.errors import InputError
from nlbpm.files.table.dialect import Dialect, find_delimiter, find_dialect, is_number
from nlbpm.files.table.lines import (
    filled,
    is_comment,
    is_marker,
    is_no_value,
    is_units,
    is_word,
    number_places,
    setting,
    tells_of_a_fault,
)

_TIME = re.compile(r"\d+[-:/.]\d+[-:/.]\d+")
_SETTING_WEIGHT = 0.1  # beside a row's 1: in a file of short blocks, the settings outnumber the rows

_Row = tuple[int, list[str]]  # a line's index and its cells


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    header: tuple[str, ...] | None
    titles: tuple[str, ...]
    start: int  # the index of the first line of data
    width: int
    least_width: int  # a row may leave out last cells that most rows leave empty
    numbers: frozenset[int]  # the columns that hold numbers
    starts_with_digit: bool  # whether the first column holds numbers, dates or times

    def fits(self, cells: Sequence[str]) -> bool:
        return filled(cells) <= self.width and len(cells) >= self.least_width

    def is_text(self, line: str, cells: Sequence[str], first_is_needed: bool) -> bool:
        """Whether a line among the rows is none, not even a damaged one."""
        if is_comment(line):
            return True
        found = number_places(cells)
        starts_wrong = self.starts_with_digit and is_word(cells[0])
        if self.fits(cells) and self.numbers <= found and not starts_wrong:
            return False
        if setting(line) and found:
            return True
        if tells_of_a_fault(line):
            return False
        if setting(line) or (is_marker(line) and any(map(is_word, cells))):
            return True
        if filled(cells) == 1:  # One word may be a name or a fault; whoever reads the rows knows which.
            return " " in cells[0] or (is_marker(line) and len(cells[0]) > 3)
        if not found:
            words = [cell for cell in cells[1:] if is_word(cell)]
            is_one_fault = len(words) > 1 and len(set(words)) == 1  # such as `off` under each button
            is_rule = all(re.fullmatch(r"[-=_]{4,}|", cell) for cell in cells)
            return is_rule or is_units(cells) or (bool(words) and not is_one_fault)
        is_mostly_words = 2 * sum(map(is_word, cells)) > filled(cells)
        if starts_wrong:
            return is_mostly_words or not first_is_needed or not self.fits(cells)
        return is_mostly_words and not self.fits(cells) and not _TIME.match(cells[0])


def find_layout(lines: Sequence[str], source: str, decimal: str | None) -> Layout:
    cutter = find_cutter(lines)
    split = [(index, cutter.split(line)) for index, line in enumerate(lines) if not is_comment(line)]
    rows = [row for row in split if row[1]]
    numeric = [row for row in rows if any(map(is_number, row[1]))]
    if not numeric:
        raise InputError(f"{source}: " + ("found no rows of numbers" if rows else "the file has no data"))

    settings = {index for index, _ in rows if setting(lines[index])}
    width, places = _usual_shape(numeric, settings)
    start, first = next(row for row in numeric if filled(row[1]) >= width and places <= number_places(row[1]))
    if start in settings:  # It is how the rows look, as in `12W: 1 2 3 4`, unless there are others.
        sound = [row for row in numeric if filled(row[1]) == width and places == number_places(row[1])]
        plain = [row for row in sound if row[0] not in settings]
        start, first = plain[0] if plain else (start, first)
    above = [row for row in rows if row[0] < start and row[0] not in settings]

    header_at, header = _find_header(above, width, places, cutter)
    if header:
        damaged = [index for index, cells in above if index > header_at and _is_damaged_data(cells)]
        start = min([start, *damaged])
    else:
        while above and _is_headless_data(above[-1][1], width):
            start = above.pop()[0]
        header_at, header = _commented_header(lines[:start], width, cutter)

    data = [(index + 1, cells) for index, cells in rows if index >= start and places & number_places(cells)]
    data = [row for row in data if row[0] - 1 not in settings] or data
    return Layout(
        dialect=find_dialect(cutter.delimiter, data, source, decimal),
        header=tuple(header) or None,
        titles=tuple(
            line.strip() for at, line in enumerate(lines[:start]) if at != header_at and line.strip()
        ),
        start=start,
        width=max(width, len(header)),
        least_width=width,
        numbers=places,
        starts_with_digit=(0 in places and not _is_named(header)) or bool(_TIME.match(first[0])),
    )


def find_cutter(lines: Sequence[str]) -> Dialect:
    """The dialect, but for its decimal mark."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    if declared:
        return Dialect(declared[1])
    rows = [line for line in lines if not is_comment(line)]
    plain = [line for line in rows if not setting(line) and re.search(r"\d", line)]
    return Dialect(find_delimiter(plain if len(plain) > _SETTING_WEIGHT * len(rows) else rows))


def _is_named(header: Sequence[str]) -> bool:
    """Whether the first column holds names, of which some may be numbers and some not."""
    return bool(header) and bool(re.search("bpm|name|monitor|location", header[0], re.IGNORECASE))


def _usual_shape(numeric: Sequence[_Row], settings: set[int]) -> tuple[int, frozenset[int]]:
    """How many cells a row has, and which are numbers. The later half of the sample is past any titles."""
    plain = [index for index, _ in numeric if index not in settings]
    middle = plain[len(plain) // 2] if plain else 0
    shapes: dict[tuple[int, frozenset[int]], float] = defaultdict(float)
    for index, cells in numeric:
        if index >= middle:
            places = number_places(cells)
            # A closing sentence may have a number in it too.
            is_doubtful = index in settings or 2 * len(places) < sum(map(is_word, cells))
            shapes[filled(cells), places] += _SETTING_WEIGHT if is_doubtful else 1
    # Among equally common shapes the fullest wins, since damage takes cells away.
    return max(shapes, key=lambda shape: (shapes[shape], len(shape[1]), shape[0]))


def _find_header(
    above: Sequence[_Row], width: int, places: frozenset[int], cutter: Dialect
) -> tuple[int, list[str]]:
    """The nearest row above the data that has a name over each column of numbers."""
    for index, cells in reversed(above):
        fits = filled(cells) == width if cutter.delimiter is None else filled(cells) >= width
        names = [cells[place] for place in places if cells[place]] if fits else []
        if names and not is_units(cells) and not any(is_number(n) or is_no_value(n) for n in names):
            return index, cells[: filled(cells)]
    return -1, []


def _is_damaged_data(cells: Sequence[str]) -> bool:
    is_rule = all(re.fullmatch(r"[-=_]{3,}|", cell) for cell in cells)
    return bool(number_places(cells)) or not (is_rule or is_units(cells))


def _is_headless_data(cells: Sequence[str], width: int) -> bool:
    """Whether a row above the first sound one is data, which must keep its place, and not a title."""
    if all(is_number(cell) or is_no_value(cell) for cell in cells):
        return not all(re.fullmatch(r"-{3,}|", cell) for cell in cells)
    return len(cells) >= width >= filled(cells) and 2 * len(number_places(cells)) > width


def _commented_header(lines: Sequence[str], width: int, cutter: Dialect) -> tuple[int, list[str]]:
    """NumPy, MATLAB, COMSOL and gnuplot put the header in a comment, with at most units and rules below it."""
    for index in reversed(range(len(lines))):
        text = lines[index].strip().lstrip("#%!/ ")
        cells = cutter.split(text)
        if is_marker(text) or is_units(cells):
            continue
        if filled(cells) != width and cutter.delimiter is None:
            cells = re.split(r"\s{2,}|\t", text)  # A heading may have spaces in it.
        is_header = is_comment(lines[index]) and filled(cells) == width and not number_places(cells)
        return (index, cells[:width]) if is_header and not setting(text) else (-1, [])
    return -1, []
