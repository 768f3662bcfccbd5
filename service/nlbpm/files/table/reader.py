"""The one reader of text tables. It streams, so a file can be larger than memory."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from nlbpm.errors import InputError
from nlbpm.files.hints import quoted
from nlbpm.files.spreadsheet import cell_text
from nlbpm.files.table.columns import Chunk, Columns, joined
from nlbpm.files.table.layout import find_layout
from nlbpm.files.table.lines import filled, is_comment, may_be_a_name
from nlbpm.files.text import StrPath, open_text

MAX_LINE = 100_000  # characters
_BLOCK = 1 << 20  # characters read at a time
_SAMPLE = 1000  # lines from which the layout is found
_FEW = 16  # lines that are read one by one rather than divided again


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]  # as many as the table is wide


class Table(Columns):
    """An open table, whose rows can be read once. Empty rows, text and repeats of the header are none."""

    def __init__(self, stream: TextIO, path: StrPath, decimal: str | None = None, start: str = "") -> None:
        """`start` is what has already been taken from the stream."""
        self.path = path
        self._blocks = _line_blocks(start, stream, path)
        self._characters_read = 0
        self._head: list[str] = []
        for _, lines in self._blocks:
            self._head += lines
            if len(self._head) >= _SAMPLE or sum(map(len, self._head)) > 4 * _BLOCK:
                break
        self._layout = find_layout(self._head[:_SAMPLE], str(path), decimal)
        self.header, self.titles, self.width = self._layout.header, self._layout.titles, self._layout.width
        self._stream = stream
        self.size = os.fstat(stream.fileno()).st_size if stream.seekable() else None

    @property
    def progress(self) -> int:
        return self._stream.buffer.tell() if self.size else self._characters_read

    def first_texts(self, column: int) -> list[str]:
        if column in self._layout.numbers:
            return []
        rows = [(line, self._cells(line)) for line in self._head[self._layout.start : _SAMPLE]]
        return [
            cells[column]
            for line, cells in rows
            if column < len(cells)
            and self._layout.fits(cells)
            and not self._layout.is_text(line, cells, True)
        ]

    def rows(self) -> Iterator[Row]:
        """Each row as text, for tables that hold names. A row of the wrong length is an error."""
        for first, lines in self._data():
            for line, text in enumerate(lines, first):
                if not (cells := self._cells(text)) or is_comment(text):
                    continue
                if not (problem := self._misfit(cells)):
                    yield Row(line, tuple((cells + [""] * self.width)[: self.width]))
                elif not self._layout.is_text(text, cells, True):
                    raise self.error(line, problem)

    def number(self, row: Row, column: int) -> float:
        """One cell's number, which may be NaN or infinite if the file says so."""
        if (value := self._layout.dialect.number(row.cells[column])) is None:
            raise self.error(row.line, self._not_a_number(row.cells, column))
        return value

    def chunks(self, columns: Sequence[int], label: int | None = None) -> Iterator[Chunk]:
        for first, lines in self._data():
            yield self._parse(lines, first, list(columns), label)

    def _data(self) -> Iterator[tuple[int, list[str]]]:
        start = self._layout.start
        for first, lines in chain([(start + 1, self._head[start:])], self._blocks):
            self._characters_read += sum(map(len, lines)) + len(lines)
            yield first, lines

    def _cells(self, text: str) -> list[str]:
        cells = self._layout.dialect.split(text)
        return [] if tuple(cells[: filled(cells)]) == self.header else cells

    def _misfit(self, cells: Sequence[str]) -> str | None:
        if self._layout.fits(cells):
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
        return joined([self._parse(lines[at : at + step], first + at, columns, label) for at in starts])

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
        # Every column is read, if only for its first characters, so that NumPy checks each row's length.
        kinds = [
            (str(at), "O" if at == label else "f8" if at in columns else "U3") for at in range(len(cells))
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
        unread = [at for at in range(len(cells)) if at not in columns and at != label]
        if not all(self._starts_as_data(table[str(at)], at) for at in unread[:2]):
            return None
        labels = [] if label is None else [cell_text(cell) for cell in table[str(label)]]
        if label == 0 and any(map(is_comment, set(labels))):
            return None
        return Chunk(np.stack([table[str(at)] for at in columns], axis=1), numbers, labels)

    def _starts_as_data(self, beginnings: NDArray[np.str_], column: int) -> bool:
        """Whether no cell of a column that is not needed shows its line to be text."""
        letters = np.strings.lstrip(beginnings).astype("U1")
        if column == 0 and self._layout.starts_with_digit:
            return bool((np.isin(letters, ["", *"0123456789+-.,?"]) | (beginnings == "nan")).all())
        return not np.isin(letters, list("%!/:=")).any()

    def _parse_each(self, lines: list[str], first: int, columns: list[int], label: int | None) -> Chunk:
        read_number = self._layout.dialect.number
        rows, numbers, labels, problems, words, texts = [], [], [], {}, {}, {}
        first_is_needed = 0 in columns or label == 0
        for line, text in enumerate(lines, first):
            cells = self._cells(text)
            if is_comment(text) or (cells and self._layout.is_text(text, cells, first_is_needed)):
                texts[line] = text.strip()
            if not cells or line in texts:
                continue
            values = [read_number(cells[at]) if at < len(cells) else None for at in columns]
            problem = self._misfit(cells)
            if not problem and None in values:
                problem = self._not_a_number(cells, columns[values.index(None)])
            if problem:
                problems[line] = problem
                if filled(cells) == 1 and may_be_a_name(cells[0]):
                    words[line] = cells[0]
            if label is not None:
                labels.append(cells[label] if label < len(cells) else "")
            rows.append([None] * len(columns) if problem else values)
            numbers.append(line)
        array = np.array(rows, float).reshape(-1, len(columns))
        return Chunk(array, np.array(numbers, np.int64), labels, problems, words, texts)


def _line_blocks(start: str, stream: TextIO, path: StrPath) -> Iterator[tuple[int, list[str]]]:
    """Whole lines, a block at a time, with the number of the block's first."""
    first = 1
    while text := start + stream.read(_BLOCK):
        start = ""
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
