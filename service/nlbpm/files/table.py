"""The one reader of text tables. It streams, so a file can be larger than memory.

with open_table(path) as table:
    for chunk in table.chunks([table.column("x"), table.column("y")]):
        ...
"""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import TextIO

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted, suggest
from nlbpm.files.spreadsheet import cell_text
from nlbpm.files.table_layout import filled, find_layout, is_heading
from nlbpm.files.text import StrPath, open_text

MAX_LINE = 100_000  # characters
_BLOCK = 1 << 20  # characters read at a time
_SAMPLE = 1000  # lines from which the layout is found
_FEW = 16  # lines that are read one by one rather than divided again


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows. One that could not be read keeps its place, filled with NaN."""

    values: Floats  # (rows, columns asked for)
    lines: Ints  # each row's line in the file, from 1
    problems: dict[int, str]  # why rows could not be read, by line
    headings: dict[int, str]  # those of them that are one word or phrase, which may head a block of rows
    labels: list[str]  # each row's text in the label column, if one was asked for


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]  # as many as the table is wide


def heading_key(heading: str) -> str:
    """A heading without its letter case, spacing, underscores and bracketed unit."""
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]$|[\s_]", "", heading.strip()).casefold()


class Table:
    """An open table, whose rows can be read once. Empty rows, comments and repeats of the header are none."""

    def __init__(self, stream: TextIO, path: StrPath, decimal: str | None = None) -> None:
        self.path = path
        self._blocks = _line_blocks(stream, path)
        self._characters_read = 0
        self._head: list[str] = []
        for _, lines in self._blocks:
            self._head += lines
            if len(self._head) >= _SAMPLE or sum(map(len, self._head)) > 4 * _BLOCK:
                break
        self._layout = find_layout(self._head[:_SAMPLE], str(path), decimal)
        self.header = self._layout.header  # the columns' names, or None
        self.titles = self._layout.titles  # the other lines above the data, comments and units among them
        self.first_heading = self._layout.first_heading  # the title that would head the first block of rows
        self.width = self._layout.width
        self._stream = stream
        self.size = os.fstat(stream.fileno()).st_size if stream.seekable() else None  # in bytes

    @property
    def bytes_read(self) -> int:
        return self._stream.buffer.tell() if self.size else self._characters_read

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def find(self, *names: str) -> int | None:
        """The index of the column headed by one of these names, compared by `heading_key`, or None."""
        keys = {heading_key(name) for name in names}
        found = [index for index, name in enumerate(self.header or ()) if heading_key(name) in keys]
        if len(found) > 1:
            places = " and ".join(str(index + 1) for index in found)
            raise InputError(f"{self.path}: columns {places} could each be {quoted(names[0])}; rename one")
        return found[0] if found else None

    def column(self, name: str) -> int:
        """The index of the column that a user named by its heading, or by its number counted from 1."""
        if self.header and self.header.count(name) == 1:
            return self.header.index(name)
        if (index := self.find(name)) is not None:
            return index
        if re.fullmatch(r"\d{1,9}", name.strip()) and 1 <= int(name) <= self.width:
            return int(name) - 1
        numbers = f"the columns are numbered from 1 to {self.width}"
        hint = suggest(name, self.header) if self.header and not name.isdecimal() else numbers
        raise InputError(f"{self.path}: there is no column {quoted(name)}; {hint}")

    def rows(self) -> Iterator[Row]:
        """Each row as text, for tables that hold names. A row of the wrong length is an error."""
        for first, lines in self._data():
            for line, text in enumerate(lines, first):
                if cells := self._cells(text):
                    if problem := self._misfit(cells):
                        raise self.error(line, problem)
                    yield Row(line, tuple((cells + [""] * self.width)[: self.width]))

    def number(self, row: Row, column: int) -> float:
        """One cell's number, which may be NaN or infinite if the file says so."""
        if (value := self._layout.dialect.number(row.cells[column])) is None:
            raise self.error(row.line, self._not_a_number(row.cells, column))
        return value

    def chunks(self, columns: Sequence[int] | None = None, label: int | None = None) -> Iterator[Chunk]:
        """The numbers in these columns, or in all, and the text in the column `label`."""
        wanted = list(range(self.width) if columns is None else columns)
        for first, lines in self._data():
            chunk = self._parse(lines, first, wanted, label)
            if len(chunk.lines):
                yield chunk

    def read(
        self,
        columns: Sequence[int] | None = None,
        *,
        max_rows: int,
        label: int | None = None,
        keep_bad: bool = False,
    ) -> Chunk:
        """All rows at once. Unless `keep_bad` is set, a row that cannot be read is an error."""
        chunks, count = [], 0
        for chunk in self.chunks(columns, label):
            if chunk.problems and not keep_bad:
                raise self.error(*min(chunk.problems.items()))
            count += len(chunk.lines)
            if count > max_rows:
                raise InputError(f"{self.path}: there are more rows than the limit of {max_rows:,}")
            chunks.append(chunk)
        return _joined(chunks)

    def _data(self) -> Iterator[tuple[int, list[str]]]:
        start = self._layout.start
        for first, lines in chain([(start + 1, self._head[start:])], self._blocks):
            self._characters_read += sum(map(len, lines)) + len(lines)
            yield first, lines

    def _cells(self, text: str) -> list[str]:
        cells = self._layout.dialect.split(text)
        return [] if tuple(cells[: filled(cells)]) == self.header else cells

    def _misfit(self, cells: Sequence[str]) -> str | None:
        if filled(cells) <= self.width and len(cells) >= self._layout.least_width:
            return None
        return f"the table has {self.width} columns, but this row has {filled(cells)}"

    def _not_a_number(self, cells: Sequence[str], column: int) -> str:
        name = quoted(self.header[column]) if self.header else column + 1
        if column >= len(cells) or not cells[column]:
            return f"column {name} is empty"
        mark = self._layout.dialect.decimal
        other_mark = re.fullmatch(r"[-+]?\d+[.,]\d+", cells[column])
        hint = f"; the decimal mark in this table is {mark!r}" if other_mark else ""
        return f"{quoted(cells[column])} in column {name} is not a number{hint}"

    def _parse(self, lines: list[str], first: int, columns: list[int], label: int | None) -> Chunk:
        """Let NumPy read what is clean, and close in on the lines that are not."""
        if len(lines) <= _FEW:
            return self._parse_each(lines, first, columns, label)
        if (chunk := self._parse_clean(lines, first, columns, label)) is not None:
            return chunk
        step = max(len(lines) // _FEW, _FEW)
        starts = range(0, len(lines), step)
        return _joined([self._parse(lines[at : at + step], first + at, columns, label) for at in starts])

    def _parse_clean(
        self, lines: list[str], first: int, columns: list[int], label: int | None
    ) -> Chunk | None:
        dialect = self._layout.dialect
        text = "\n".join(lines)
        cells = dialect.split(lines[0])
        if "#" in text or self._misfit(cells) or len(cells) <= max(*columns, label or 0):
            return None
        if dialect.decimal == ",":
            if dialect.delimiter == "," or label is not None:
                return None
            # A point must not pass for a decimal mark here.
            lines = text.replace(".", "?").replace(",", ".").split("\n")
        # Every column is read, if only for its first character, so that NumPy checks each row's length.
        kinds = [
            (str(at), "O" if at == label else "f8" if at in columns else "U1") for at in range(len(cells))
        ]
        try:
            with warnings.catch_warnings(action="ignore"):
                table = np.loadtxt(lines, kinds, None, dialect.delimiter, ndmin=1, quotechar='"')
        except ValueError:
            return None
        numbers = np.arange(first, first + len(lines))
        if len(table) != len(lines):
            numbers = numbers[[bool(line.strip()) for line in lines]]
        overflows = any((table[str(at)] != "").any() for at in range(self.width, len(cells)))
        if len(table) != len(numbers) or overflows:
            return None
        labels = [] if label is None else [cell_text(cell) for cell in table[str(label)]]
        return Chunk(np.stack([table[str(at)] for at in columns], axis=1), numbers, {}, {}, labels)

    def _parse_each(self, lines: list[str], first: int, columns: list[int], label: int | None) -> Chunk:
        read_number = self._layout.dialect.number
        rows, numbers, labels, problems, headings = [], [], [], {}, {}
        for line, text in enumerate(lines, first):
            if not (cells := self._cells(text)):
                continue
            values = [read_number(cells[at]) if at < len(cells) else None for at in columns]
            problem = self._misfit(cells)
            if not problem and None in values:
                problem = self._not_a_number(cells, columns[values.index(None)])
            if problem:
                problems[line] = problem
                if is_heading(cells):
                    headings[line] = cells[0]
            if label is not None:
                labels.append(cells[label] if label < len(cells) else "")
            rows.append([None] * len(columns) if problem else values)
            numbers.append(line)
        array = np.array(rows, float).reshape(-1, len(columns))
        return Chunk(array, np.array(numbers, np.int64), problems, headings, labels)


def _joined(chunks: Sequence[Chunk]) -> Chunk:
    return Chunk(
        np.concatenate([chunk.values for chunk in chunks]),
        np.concatenate([chunk.lines for chunk in chunks]),
        {line: problem for chunk in chunks for line, problem in chunk.problems.items()},
        {line: heading for chunk in chunks for line, heading in chunk.headings.items()},
        [label for chunk in chunks for label in chunk.labels],
    )


def _line_blocks(stream: TextIO, path: StrPath) -> Iterator[tuple[int, list[str]]]:
    """Whole lines, a block at a time, with the number of the block's first."""
    first = 1
    while text := stream.read(_BLOCK):
        if not text.endswith("\n"):
            text += stream.readline(MAX_LINE + 1)
        lines = text.replace("\ufeff", "").rstrip("\x1a").removesuffix("\n").split("\n")
        if max(map(len, lines)) > MAX_LINE:
            line = first + next(at for at, line in enumerate(lines) if len(line) > MAX_LINE)
            raise InputError(f"{path}, line {line}: longer than the limit of {MAX_LINE:,} characters")
        yield first, lines
        first += len(lines)


@contextmanager
def open_table(path: StrPath, *, decimal: str | None = None) -> Iterator[Table]:
    """Open a table. `decimal` is "." or ",", for the rare file that does not show which it uses."""
    with open_text(path) as stream:
        yield Table(stream, path, decimal)
