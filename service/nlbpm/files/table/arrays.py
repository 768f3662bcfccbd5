"""A table whose columns are arrays in memory: those of a binary file, or waveforms that came one to a line."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.errors import InputError
from nlbpm.files.hints import quoted
from nlbpm.files.table.columns import Chunk, Columns
from nlbpm.files.text import StrPath

_ROWS = 1 << 16  # in a chunk


class ArrayTable(Columns):
    """Columns may differ in length, but not those that are read together."""

    can_be_read_again = True

    def __init__(
        self,
        path: StrPath,
        header: Sequence[str] | None,
        columns: Sequence[NDArray[Any]],
        *,
        has_order: bool,
        titles: Sequence[str] = (),
    ) -> None:
        self.path, self.width, self.has_order, self.titles = path, len(columns), has_order, tuple(titles)
        self.header = None if header is None else tuple(header)
        self._columns = columns
        self.size = sum(column.nbytes for column in columns)
        self._bytes_read = 0

    @property
    def progress(self) -> int:
        return self._bytes_read

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, row {line}: {message}")

    def first_texts(self, column: int) -> list[str]:
        cells = self._columns[column]
        return cells[:1000].tolist() if cells.dtype.kind == "U" else []

    def chunks(self, columns: Sequence[int], label: int | None = None) -> Iterator[Chunk]:
        self._check(columns, label)
        for start in range(0, len(self._columns[columns[0]]), _ROWS):
            parts = [self._columns[column][start : start + _ROWS] for column in columns]
            names = [] if label is None else self._columns[label][start : start + _ROWS].tolist()
            self._bytes_read += sum(part.nbytes for part in parts)
            values = np.stack(parts, axis=1).astype(np.float64)
            yield Chunk(values, start + 1 + np.arange(len(values)), [_as_name(name) for name in names])

    def _check(self, columns: Sequence[int], label: int | None) -> None:
        for column in columns:
            if self._columns[column].dtype.kind == "c":
                raise InputError(f"{self.path}: {self._name(column)} is complex; save its magnitude")
            if self._columns[column].dtype.kind not in "fiu":
                raise InputError(f"{self.path}: {self._name(column)} holds text, and not numbers")
        wanted = [*columns, *([] if label is None else [label])]
        if len({len(self._columns[column]) for column in wanted}) > 1:
            lengths = ", ".join(f"{self._name(at)} has {len(self._columns[at]):,}" for at in wanted[:8])
            raise InputError(f"{self.path}: the columns must have as many values each, but {lengths}")

    def _name(self, column: int) -> str:
        return quoted(self.header[column]) if self.header else f"column {column + 1}"


def _as_name(cell: object) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()
