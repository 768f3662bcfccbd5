"""Tell a table's titles, header and first row of data apart, from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from nlbpm.errors import InputError
from nlbpm.files.table_dialect import Dialect, find_delimiter, find_dialect, is_number

_UNIT = re.compile(r"[(\[].*[)\]]|[mµμunck]?(m|v|a|s|hz)|v/c?m|counts?|cts|adc|db|a\.?u\.?|-|", re.IGNORECASE)
_NO_VALUE = re.compile(r"n/?a|none|null|err(or)?|-*|\?*|#.*", re.IGNORECASE)

_Row = tuple[int, list[str]]  # a line's index and its cells


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    header: tuple[str, ...] | None
    titles: tuple[str, ...]
    first_heading: str | None
    start: int  # the index of the first line of data
    width: int
    least_width: int  # a row may leave out last cells that most rows leave empty


def filled(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def is_heading(cells: Sequence[str]) -> bool:
    return filled(cells) == 1 and not is_number(cells[0]) and not _NO_VALUE.fullmatch(cells[0])


def find_layout(lines: Sequence[str], source: str, decimal: str | None) -> Layout:
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    cutter = Dialect(declared[1] if declared else find_delimiter(lines))
    rows = [(index, cells) for index, line in enumerate(lines) if (cells := cutter.split(line))]
    numeric = [row for row in rows if any(map(is_number, row[1]))]
    if not numeric:
        raise InputError(f"{source}: " + ("found no rows of numbers" if rows else "the file has no data"))

    later = [cells for _, cells in numeric[len(numeric) // 2 :]]
    # Among equally common shapes the fullest wins, since damage takes cells away.
    shapes = Counter((filled(cells), _number_places(cells)) for cells in later)
    width, places = max(shapes, key=lambda shape: (shapes[shape], len(shape[1]), shape[0]))
    start = next(
        index for index, cells in numeric if filled(cells) >= width and places <= _number_places(cells)
    )
    above = [row for row in rows if row[0] < start]

    header_at, header = _find_header(above, width, places, cutter)
    if header:
        damaged = [index for index, cells in above if index > header_at and _is_damaged_data(cells)]
        start = min([start, *damaged])
    else:
        while above and _is_headless_data(above[-1][1], width):
            start = above.pop()[0]
        header_at, header = _commented_header(lines[:start], width, cutter)

    data = [(index + 1, cells) for index, cells in rows if index >= start]
    return Layout(
        dialect=find_dialect(cutter.delimiter, data, source, decimal),
        header=tuple(header) or None,
        titles=tuple(
            line.strip() for at, line in enumerate(lines[:start]) if at != header_at and line.strip()
        ),
        first_heading=next(
            (cells[0] for at, cells in reversed(rows) if at < start and is_heading(cells)), None
        ),
        start=start,
        width=max(width, len(header)),
        least_width=width,
    )


def _number_places(cells: Sequence[str]) -> frozenset[int]:
    return frozenset(place for place, cell in enumerate(cells) if is_number(cell))


def _is_units(cells: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in cells)


def _find_header(
    above: Sequence[_Row], width: int, places: frozenset[int], cutter: Dialect
) -> tuple[int, list[str]]:
    """The nearest row above the data that has a name over each column of numbers."""
    for index, cells in reversed(above):
        fits = filled(cells) == width if cutter.delimiter is None else filled(cells) >= width
        names = [cells[place] for place in places if cells[place]] if fits else []
        if names and not _is_units(cells) and not any(is_number(n) or _NO_VALUE.fullmatch(n) for n in names):
            return index, cells[: filled(cells)]
    return -1, []


def _is_damaged_data(cells: Sequence[str]) -> bool:
    is_rule = all(re.fullmatch(r"[-=_]{3,}|", cell) for cell in cells)
    return bool(_number_places(cells)) or not (is_rule or _is_units(cells))


def _is_headless_data(cells: Sequence[str], width: int) -> bool:
    """Whether a row above the first sound one is data, which must keep its place, and not a title."""
    words = [cell for cell in cells if not is_number(cell) and not _NO_VALUE.fullmatch(cell)]
    if not words:
        return not all(re.fullmatch(r"-{3,}|", cell) for cell in cells)
    return len(cells) >= width >= filled(cells) and 2 * len(_number_places(cells)) > width


def _commented_header(lines: Sequence[str], width: int, cutter: Dialect) -> tuple[int, list[str]]:
    """NumPy, MATLAB and gnuplot put the header in a comment just above the data."""
    for index in reversed(range(len(lines))):
        if line := lines[index].strip():
            cells = cutter.split(line.lstrip("#%! "))
            is_header = line[0] in "#%!" and filled(cells) == width and not _number_places(cells)
            return (index, cells[:width]) if is_header else (-1, [])
    return -1, []
