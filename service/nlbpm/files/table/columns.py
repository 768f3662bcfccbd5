"""What every table has, whatever file it came from: columns that are found by name, and rows in chunks."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from unicodedata import normalize

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted, suggest
from nlbpm.files.text import StrPath


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows. One that could not be read keeps its place, filled with NaN."""

    values: Floats  # (rows, columns asked for)
    lines: Ints  # each row's line in the file, from 1
    labels: list[str] = field(default_factory=list)  # each row's text in the label column, if asked for
    problems: dict[int, str] = field(default_factory=dict)  # why rows could not be read, by line
    words: dict[int, str] = field(default_factory=dict)  # those of them that are one word, maybe a name
    texts: dict[int, str] = field(default_factory=dict)  # comments and other lines that are no rows


def joined(chunks: Sequence[Chunk]) -> Chunk:
    return Chunk(
        np.concatenate([chunk.values for chunk in chunks]),
        np.concatenate([chunk.lines for chunk in chunks]),
        [label for chunk in chunks for label in chunk.labels],
        {line: problem for chunk in chunks for line, problem in chunk.problems.items()},
        {line: word for chunk in chunks for line, word in chunk.words.items()},
        {line: text for chunk in chunks for line, text in chunk.texts.items()},
    )


def heading_key(heading: str) -> str:
    """A heading without its letter case, spacing, underscores and bracketed unit."""
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]$|[\s_]", "", normalize("NFKC", heading).strip()).casefold()


class Columns(ABC):
    path: StrPath
    header: tuple[str, ...] | None  # the columns' names
    width: int
    titles: tuple[str, ...] = ()  # the other lines above the data, comments and units among them
    size: int | None = None  # in the unit of `progress`, if it is known
    has_order = True  # whether the columns stand as their author put them
    can_be_read_again = False

    @abstractmethod
    def chunks(self, columns: Sequence[int], label: int | None = None) -> Iterator[Chunk]:
        """The numbers in these columns, and the text in the column `label`."""

    @abstractmethod
    def first_texts(self, column: int) -> list[str]:
        """A column's cells in the first rows, or none if it holds numbers."""

    @property
    @abstractmethod
    def progress(self) -> int:
        """How many bytes have been read."""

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

    def chunks_to_closing_words(self, columns: Sequence[int], label: int | None = None) -> Iterator[Chunk]:
        """As `chunks`, but a word such as END after the last row is not taken for a damaged one."""
        held = None
        for chunk in self.chunks(columns, label):
            if held:
                chunk, held = joined([held, chunk]), None
            if len(chunk.lines) and int(chunk.lines[-1]) in chunk.words:
                held = chunk
            else:
                yield chunk
        if held:
            yield _without_closing_words(held)

    def read(
        self, columns: Sequence[int], *, max_rows: int, label: int | None = None, keep_bad: bool = False
    ) -> Chunk:
        """All rows at once, but for closing words. Unless `keep_bad` is set, one that cannot be read is an error."""
        chunks, count = [], 0
        for chunk in self.chunks_to_closing_words(columns, label):
            count += len(chunk.lines)
            if count > max_rows:
                raise InputError(f"{self.path}: there are more rows than the limit of {max_rows:,}")
            chunks.append(chunk)
        rows = joined(chunks)
        if rows.problems and not keep_bad:
            raise self.error(*min(rows.problems.items()))
        return rows


def _without_closing_words(rows: Chunk) -> Chunk:
    end = len(rows.lines)
    while end and int(rows.lines[end - 1]) in rows.words:
        end -= 1
        line = int(rows.lines[end])
        del rows.problems[line]
        rows.texts[line] = rows.words.pop(line)
    return Chunk(
        rows.values[:end], rows.lines[:end], rows.labels[:end], rows.problems, rows.words, rows.texts
    )
