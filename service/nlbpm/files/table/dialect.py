"""How a table's lines are cut into cells and its numbers are spelled, and how a sample shows which."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from nlbpm.errors import InputError
from nlbpm.files.hints import quoted
from nlbpm.files.spreadsheet import cell_text

_GAPS = "[ '’\xa0\u202f]"
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)
_COMMENT = re.compile(r"(^|\s)#(?!N/A|[A-Z/0]+[!?]).*")  # but for a spreadsheet's #N/A and #DIV/0!
_WORD = re.compile(r'"([^"]*)"|(\S+(?: +(?:\([^()]*\)|\[[^\[\]]*\]))?)')  # "x (mm)" is one
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _spelling(decimal: str, separator: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}(({separator})\d{{3}})+)"
    return re.compile(rf"[-+−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eEdD][-+−]?\d+)?", re.ASCII)


_PLAIN = {mark: _spelling(mark, _GAPS) for mark in ".,"}
_GROUPED = {".": _spelling(".", f",|{_GAPS}"), ",": _spelling(",", rf"\.|{_GAPS}")}
_TO_PYTHON = {
    mark: str.maketrans({**dict.fromkeys("., '’\xa0\u202f"), mark: ".", "−": "-", "d": "e", "D": "e"})
    for mark in ".,"
}


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None  # None for runs of spaces and tabs
    decimal: str = "."
    grouped: bool = False  # whether the other of . and , separates thousands

    def split(self, line: str) -> list[str]:
        """The cells of a line, trimmed, without its comment. An empty row has none."""
        if "#" in line:
            line = _without_comment(line)
        if self.delimiter is None:
            if any(mark in line for mark in '"(['):
                return [within or bare for within, bare in _WORD.findall(line)]
            return line.split()
        cells = line.split(self.delimiter)
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        cells = [cell_text(cell) for cell in cells]
        return cells if any(cells) else []

    def number(self, cell: str) -> float | None:
        if (_GROUPED if self.grouped else _PLAIN)[self.decimal].fullmatch(cell):
            return float(cell.translate(_TO_PYTHON[self.decimal]))
        return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def _without_comment(line: str) -> str:
    for found in re.finditer("#", line):
        start = max(found.start() - 1, 0)
        if _COMMENT.match(line, start) and line.count('"', 0, found.start()) % 2 == 0:
            return line[: found.start()]
    return line


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any dialect."""
    return any(pattern.fullmatch(cell) for pattern in (*_GROUPED.values(), _NOT_FINITE))


def find_delimiter(lines: Sequence[str]) -> str | None:
    """Judge by the later half of a sample, which is past any titles."""
    lines = [line for line in map(_without_comment, lines) if re.search(r"\d", line)]
    lines = lines[len(lines) // 2 :][-50:]

    def cells(delimiter: str | None) -> list[str]:
        return [cell for line in lines for cell in Dialect(delimiter).split(line)]

    def digits_in_numbers(delimiter: str | None) -> int:
        return sum(len(re.findall(r"\d", cell)) for cell in cells(delimiter) if is_number(cell))

    def is_common(mark: str) -> bool:
        return 2 * sum(mark in line.strip() for line in lines) >= len(lines) > 0

    for mark in ";|":
        if is_common(mark) and 2 * digits_in_numbers(mark) > digits_in_numbers(","):
            return mark
    # "100,200,300" is also one number with its thousands marked, but a table has more than one column.
    is_one_word = all(len(line.split()) == 1 for line in lines)
    if is_common(",") and (is_one_word or digits_in_numbers(",") >= digits_in_numbers(None)):
        return ","
    if is_common("\t"):
        spaced = [cell for cell in cells("\t") if not is_number(cell) and len(cell.split()) > 1]
        mixed = any(all(map(is_number, cell.split())) for cell in spaced)
        by_tab, by_space = ({len(Dialect(mark).split(line)) for line in lines} for mark in ("\t", None))
        aligned = len(by_space) < len(by_tab) or all("\t\t" in line.strip() for line in lines)
        return None if mixed or (aligned and len(by_space) == 1 and not spaced) else "\t"
    return None


def find_dialect(
    delimiter: str | None, rows: Sequence[tuple[int, list[str]]], source: str, decimal: str | None
) -> Dialect:
    """Find the decimal mark from numbered rows of data, unless it is given. 16,384 alone does not tell."""
    numbers = [(line, cell) for line, cells in rows for cell in cells if "." in cell or "," in cell]
    numbers = [(line, cell) for line, cell in numbers if is_number(cell)]
    doubtful = [(line, cell) for line, cell in numbers if _EITHER_WAY.fullmatch(cell)]
    clear = [cell for _, cell in numbers if not _EITHER_WAY.fullmatch(cell)]
    votes = {mark: [cell for cell in clear if _GROUPED[mark].fullmatch(cell)] for mark in ".,"}
    if decimal is not None:
        return Dialect(delimiter, decimal, grouped=True)
    if clear:
        mark = max(votes, key=lambda mark: len(votes[mark]))
        return Dialect(delimiter, mark, any(not _PLAIN[mark].fullmatch(cell) for cell in votes[mark]))
    for line, cell in doubtful:
        # Semicolons go with decimal commas, so there it is the point that is in doubt.
        if ("." if delimiter == ";" else ",") in cell:
            raise InputError(
                f"{source}, line {line}: {quoted(cell)} may have a decimal mark or a thousands separator; "
                "save the numbers with no separator and not with exactly three decimals, or use --decimal"
            )
    return Dialect(delimiter, "," if doubtful and delimiter == ";" else ".")
