"""What a line of a table is, by its looks: a comment, a setting, a rule, or a row that was not measured."""

import re
from collections.abc import Sequence

from nlbpm.files.table.dialect import is_number

_COMMENT = re.compile(r'[\s"]*(#(?!N/A|[A-Z/0]+[!?])|%|!|//)')
_SETTING = re.compile(r"""[\s"]*([^\W\d_][\w .()\[\]/#-]{0,60}?)\s*(?::(?=[\s,;|"]|$)|=)(.*)""")
_MARKER = re.compile(r"\s*[-=_*~]{2,}")
_NO_VALUE = re.compile(r"n/?a|none|null|err(or)?|-*|\?*|\**|#.*", re.IGNORECASE)
_FAULT = re.compile(
    r"\b(time(d.?)?out|(dis|not.)connected|error|fail(ed|ure)?|invalid|over(flow|load|range)|lost|missing|no.data)\b",
    re.IGNORECASE,
)
_HEX = re.compile(r"(0x)?[\da-f]*\d[\da-f]*|0x[a-f]+", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[mµμunck]?(m|v|a|s|w|hz)|v/c?m|in|counts?|cts|adc|db([mvc]|[mµμu]v|fs)?|a\.?u\.?|-|",
    re.IGNORECASE,
)


def filled(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def number_places(cells: Sequence[str]) -> frozenset[int]:
    return frozenset(place for place, cell in enumerate(cells) if is_number(cell))


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def bare(line: str) -> str:
    """Without the marks of a comment or a rule, and the empty cells and quotes that a spreadsheet adds."""
    return line.strip('#%!/-=*~",;| \t\xa0')


def setting(line: str) -> tuple[str, str] | None:
    """The key and the value of a line such as `Firmware : 12 12`."""
    found = _SETTING.match(line)
    return (found[1], bare(found[2])) if found else None


def is_marker(line: str) -> bool:
    """Whether it is a rule, or a line such as --BEGIN DATA--."""
    return bool(_MARKER.match(line)) and not re.search(r"\d", line)


def is_no_value(cell: str) -> bool:
    return bool(_NO_VALUE.fullmatch(cell))


def is_word(cell: str) -> bool:
    return any(map(str.isalpha, cell)) and not (is_number(cell) or is_no_value(cell) or _HEX.fullmatch(cell))


def is_units(cells: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in cells)


def tells_of_a_fault(line: str) -> bool:
    """Whether it stands where a logger could not get a row."""
    return bool(_FAULT.search(line))


def may_be_a_name(cell: str) -> bool:
    return not (is_number(cell) or is_no_value(cell) or tells_of_a_fault(cell))
