"""Recorded signals to a CSV of positions, a chunk at a time."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted, suggest
from nlbpm.files.spreadsheet import text_cell
from nlbpm.pipeline.positions import Column
from nlbpm.pipeline.status import Status
from nlbpm.tools.bpms import BpmSet
from nlbpm.tools.signals.source import Rows, Signals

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
    """Fits one BPM's rows, or, where the file names a BPM for each row and no `bpm` is chosen, everyone's."""

    def __init__(self, signals: Signals, bpms: BpmSet, bpm: str | None, linear: bool) -> None:
        self._signals, self._bpms, self._linear = signals, bpms, linear
        self._writes_names = signals.names_rows and bpm is None
        self._bpm = "" if self._writes_names else signals.sole_name or self._only_bpm()
        if self._bpm:
            self._check_has_gains(self._bpm)

    def write(self, write: Callable[[str], object], advance: Callable[[], object]) -> Tally:
        """`advance` is called after each chunk."""
        tally = Tally()
        header = f"{_HEADER},bpm\n" if self._writes_names else f"{_HEADER}\n"
        for rows in self._signals:
            table, status = self._locate(rows)
            if len(status):
                write(header + _csv(table, status, rows.names if self._writes_names else None))
                header = ""
            counts = np.bincount(status, minlength=len(Status)).tolist()
            tally.statuses += Counter(dict(zip(_STATUS_NAMES, counts, strict=True)))
            tally.unreadable += len(rows.problems)
            if rows.problems and tally.first_problem is None:
                tally.first_problem = str(self._signals.table.error(*min(rows.problems.items())))
            advance()
        if not tally.statuses:
            raise InputError(f"{self._signals.table.path}: there are no rows of signals")
        return tally

    def _only_bpm(self) -> str:
        entries = self._bpms.entries
        if self._bpms.shared and len(entries) > 1:
            raise InputError(f"the gains file has {len(entries)} entries; choose one with --bpm NAME")
        if self._bpms.shared and entries:
            return next(iter(entries))
        return self._bpms.sole_name(None, Path(self._signals.table.path))

    def _check_has_gains(self, name: str) -> None:
        entries = self._bpms.entries
        if self._bpms.shared and entries and name not in entries:
            raise InputError(f"the gains file has no entry {quoted(name)}; {suggest(name, entries)}")

    def _locate(self, rows: Rows) -> tuple[Floats, Ints]:
        count = len(rows.values)
        table, status = np.full((4, count), np.nan), np.full(count, Status.BAD_SIGNAL.value)
        for name, group in rows.groups.items():
            setup = self._bpms[name or self._bpm]
            samples = setup.locate(setup.order.to_paper(rows.values[group]), linear=self._linear)
            table[:, group], status[group] = samples.table[_MEASUREMENTS], samples.status
        return table, status


def _csv(table: Floats, status: Ints, names: list[str] | None) -> str:
    columns = [*table.tolist(), _STATUS_NAMES[status].tolist()]
    form = f"{_ROW}\n"
    if names is not None:
        cells = {name: text_cell(name) for name in set(names)}
        columns.append([cells[name] for name in names])
        form = f"{_ROW},%s\n"
    return "".join([form % row for row in zip(*columns, strict=True)])
