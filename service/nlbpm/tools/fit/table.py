"""Recorded signals to a CSV of positions, a chunk at a time."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted, suggest
from nlbpm.files.spreadsheet import text_cell
from nlbpm.files.table import Chunk, Table
from nlbpm.pipeline.positions import Column
from nlbpm.pipeline.status import Status
from nlbpm.tools.bpms import BpmSet, BpmSetup
from nlbpm.tools.signals.columns import button_columns, columns_by_name, name_column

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
        self, table: Table, bpms: BpmSet, bpm: str | None, columns: Sequence[str] | None, linear: bool
    ) -> None:
        self._table, self._pickups, self._bpm, self._linear = table, bpms, bpm, linear
        self._chosen = bpm
        self._label = name_column(table)
        self._block = table.first_heading if table.first_heading in bpms.ring else None
        self._is_named = self._label is not None or self._block is not None
        self._writes_names = self._is_named and bpm is None
        if not self._is_named and bpm is None:
            bpm = self._bpm = self._sole_name()
        if bpm is not None and bpms.shared and bpms.entries and bpm not in bpms.entries:
            raise InputError(f"the gains file has no entry {quoted(bpm)}; {suggest(bpm, bpms.entries)}")
        order = bpms.column_order(table) if bpm is None else bpms[bpm].order
        own = columns_by_name(table, [bpm]).get(bpm) if bpm and not columns else None
        self._columns = own or button_columns(table, order, columns)

    def write(self, write: Callable[[str], object], advance: Callable[[], object]) -> Tally:
        """`advance` is called after each chunk."""
        tally = Tally()
        write(f"{_HEADER},bpm\n" if self._writes_names else f"{_HEADER}\n")
        for number, chunk in enumerate(self._table.chunks(self._columns, self._label)):
            self._notice_blocks(chunk, is_first=number == 0)
            text, status = self._fit(chunk)
            write(text)
            counts = np.bincount(status, minlength=len(Status)).tolist()
            tally.statuses += Counter(dict(zip(_STATUS_NAMES, counts, strict=True)))
            problems = [item for item in chunk.problems.items() if item[0] not in self._block_lines(chunk)]
            tally.unreadable += len(problems)
            if problems and tally.first_problem is None:
                tally.first_problem = str(self._table.error(*min(problems)))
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

    def _notice_blocks(self, chunk: Chunk, is_first: bool) -> None:
        """With a geometry, a line of one word is a bad row, unless the chosen BPM is found to head a block.

        Rows under several headings are never all given to a chosen BPM that none of them names.
        """
        if self._is_named:
            return
        if (
            is_first
            and self._chosen
            and self._chosen in (self._table.first_heading, *chunk.headings.values())
        ):
            self._is_named, self._block = True, self._table.first_heading
        for line, heading in () if self._is_named else chunk.headings.items():
            if heading == self._chosen or heading in self._pickups.ring:
                remedy = (
                    "give a ring file that has these BPMs, and head the first block with its BPM's name too"
                )
                raise self._table.error(
                    line, f"the rows above {quoted(heading)} may be another BPM's; {remedy}"
                )
        if not self._is_named and self._chosen and (first := self._table.first_heading) and chunk.headings:
            line, heading = min(chunk.headings.items())
            hint = suggest(self._chosen, [first, *chunk.headings.values()])
            raise self._table.error(
                line,
                f"{quoted(heading)} may start another BPM's rows, and no block so far is headed "
                f"{quoted(self._chosen)}; {hint} (if this line heads no block, start it with #)",
            )

    def _block_lines(self, chunk: Chunk) -> Collection[int]:
        """The lines that head a BPM's block, and so are no rows."""
        return chunk.headings if self._is_named and self._label is None else ()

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
                setup = self._pickups.named_in(self._table, int(chunk.lines[rows[0]]), name)
                table[:, rows], status[rows] = self._locate(setup, chunk.values[rows])
        shown = ~np.isin(chunk.lines, list(self._block_lines(chunk)))
        if self._writes_names:
            cells = {name: text_cell(name) for name in set(names)}
            return _csv(table[:, shown], status[shown], [cells[name] for name in names[shown]])
        shown &= names == self._bpm
        return _csv(table[:, shown], status[shown], None)

    def _block_names(self, chunk: Chunk) -> list[str]:
        names = []
        for line in chunk.lines.tolist():
            self._block = chunk.headings.get(line, self._block)
            names.append(self._block or "")
        return names

    def _locate(self, setup: BpmSetup, values: Floats) -> tuple[Floats, Ints]:
        samples = setup.locate(setup.order.to_paper(values), linear=self._linear)
        return samples.table[_MEASUREMENTS], samples.status


def _csv(table: Floats, status: Ints, names: list[str] | None) -> tuple[str, Ints]:
    columns = [*table.tolist(), _STATUS_NAMES[status].tolist(), *([] if names is None else [names])]
    form = f"{_ROW}\n" if names is None else f"{_ROW},%s\n"
    return "".join([form % row for row in zip(*columns, strict=True)]), status
