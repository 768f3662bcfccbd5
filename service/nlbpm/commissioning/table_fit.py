"""Recorded signals to a CSV of positions, a chunk at a time."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.commissioning.pickups import Pickup, Pickups
from nlbpm.commissioning.signal_columns import button_columns, columns_by_name, name_column
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted, suggest
from nlbpm.files.spreadsheet import text_cell
from nlbpm.files.table import Chunk, Table
from nlbpm.pipeline.positions import Column
from nlbpm.pipeline.status import Status

_HEADER = "x,y,q,chi2,status"
_ROW = "%.7f,%.7f,%.9g,%.7g,%s"
_MEASUREMENTS = [Column.X, Column.Y, Column.Q, Column.CHI2]
_STATUS_NAMES = np.array([status.name for status in Status], dtype=object)


@dataclass
class Tally:
    statuses: Counter[str] = field(default_factory=Counter)
    unreadable: int = 0
    first_problem: str | None = None


class TableFit:
    """Fits one BPM's rows, or, where the table names a BPM for each row and no `bpm` is chosen, everyone's."""

    def __init__(
        self, table: Table, pickups: Pickups, bpm: str | None, columns: Sequence[str] | None, linear: bool
    ) -> None:
        self._table, self._pickups, self._bpm, self._linear = table, pickups, bpm, linear
        self._label = name_column(table)
        self._block = table.first_heading if table.first_heading in pickups.ring else None
        self._is_named = self._label is not None or self._block is not None
        self._writes_names = self._is_named and bpm is None
        if not self._is_named and bpm is None:
            bpm = self._bpm = self._sole_name()
        if bpm is not None and pickups.shared and pickups.entries and bpm not in pickups.entries:
            raise InputError(f"the gains file has no entry {quoted(bpm)}; {suggest(bpm, pickups.entries)}")
        order = pickups.column_order(table) if bpm is None else pickups[bpm].order
        own = columns_by_name(table, [bpm]).get(bpm) if bpm and not columns else None
        self._columns = own or button_columns(table, order, columns)

    def write(self, write: Callable[[str], object], advance: Callable[[], object]) -> Tally:
        """`advance` is called after each chunk."""
        tally = Tally()
        write(f"{_HEADER},bpm\n" if self._writes_names else f"{_HEADER}\n")
        for chunk in self._table.chunks(self._columns, self._label):
            text, status = self._fit(chunk)
            write(text)
            counts = np.bincount(status, minlength=len(Status)).tolist()
            tally.statuses += Counter(dict(zip(_STATUS_NAMES, counts, strict=True)))
            tally.unreadable += len(chunk.problems)
            if chunk.problems and tally.first_problem is None:
                tally.first_problem = str(self._table.error(*min(chunk.problems.items())))
            advance()
        if not tally.statuses:
            raise InputError(f"{self._table.path}: there are no rows of {quoted(self._bpm or '')}")
        return tally

    def _sole_name(self) -> str:
        entries = self._pickups.entries
        if self._pickups.shared and len(entries) > 1:
            raise InputError(f"the gains file has {len(entries)} entries; choose one with --bpm NAME")
        if self._pickups.shared and entries:
            return next(iter(entries))
        return self._pickups.sole_name(None, Path(self._table.path))

    def _fit(self, chunk: Chunk) -> tuple[str, Ints]:
        if not self._is_named:
            assert self._bpm is not None
            return _csv(*self._locate(self._pickups[self._bpm], chunk.values), None)
        names = np.array(chunk.labels or self._block_names(chunk), dtype=object)
        is_read = ~np.isin(chunk.lines, list(chunk.problems))
        table, status = np.full((4, len(names)), np.nan), np.full(len(names), Status.BAD_SIGNAL.value)
        groups: dict[str, list[int]] = {}
        for row in np.flatnonzero(is_read).tolist():
            groups.setdefault(names[row], []).append(row)
        for name, rows in groups.items():
            if self._bpm in (None, name):
                pickup = self._pickups.named_in(self._table, int(chunk.lines[rows[0]]), name)
                table[:, rows], status[rows] = self._locate(pickup, chunk.values[rows])
        if self._writes_names:
            cells = {name: text_cell(name) for name in set(names)}
            return _csv(table, status, [cells[name] for name in names])
        return _csv(table[:, names == self._bpm], status[names == self._bpm], None)

    def _block_names(self, chunk: Chunk) -> list[str]:
        names = []
        for line in chunk.lines.tolist():
            self._block = chunk.headings.get(line, self._block)
            names.append(self._block or "")
        return names

    def _locate(self, pickup: Pickup, values: Floats) -> tuple[Floats, Ints]:
        samples = pickup.locate(pickup.order.to_paper(values), linear=self._linear)
        return samples.table[_MEASUREMENTS], samples.status


def _csv(table: Floats, status: Ints, names: list[str] | None) -> tuple[str, Ints]:
    columns = [*table.tolist(), _STATUS_NAMES[status].tolist(), *([] if names is None else [names])]
    form = f"{_ROW}\n" if names is None else f"{_ROW},%s\n"
    return "".join([form % row for row in zip(*columns, strict=True)]), status
