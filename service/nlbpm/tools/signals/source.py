"""A file of recorded signals as a stream of rows, each with its BPM, for `fit` and `calibrate` alike."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted, suggest
from nlbpm.files.table import Chunk, Columns
from nlbpm.files.table.units import Scale, as_amplitudes, signal_scale
from nlbpm.tools.bpms import BpmSet
from nlbpm.tools.signals.blocks import Blocks
from nlbpm.tools.signals.columns import button_columns, name_column, side_by_side
from nlbpm.tools.signals.opening import open_signal_table

_DECIBELS = (-200.0, -1.0)  # Levels lie here, and no amplitudes do.


@dataclass(frozen=True)
class Reading:
    """What the user says about a file, where it does not show it."""

    bpm: str | None = None  # the one whose rows are wanted
    columns: Sequence[str] | None = None
    decimal: str | None = None
    scale: Scale | None = None


@dataclass(frozen=True)
class Rows:
    """Consecutive rows. One that could not be read keeps its place, filled with NaN."""

    values: Floats  # (rows, 4) amplitudes, in each BPM's own order
    groups: dict[str, Ints]  # each BPM's readable rows; the name is "" where the file gives none
    names: list[str] | None  # each row's BPM, where the file gives them
    problems: dict[int, str]  # why rows could not be read, by line


class Signals:
    """Names come from a column, from the headings of columns, or from the lines that head blocks of rows."""

    def __init__(self, table: Columns, bpms: BpmSet, reading: Reading, strict: bool) -> None:
        """Unless it is `strict`, a lone word in a table that names no BPM is a row that could not be read."""
        self.table, self._bpms, self._reading, self._strict = table, bpms, reading, strict
        self._known = {*bpms.ring, *bpms.entries, *filter(None, [reading.bpm])}
        self._label = name_column(table)
        is_one_set = reading.columns or self._label is not None
        self._sides = {} if is_one_set else side_by_side(table, bpms, reading.bpm)
        if self._sides:
            self._columns = list(chain(*self._sides.values()))
        else:
            order = bpms.column_order(table) if reading.bpm is None else bpms[reading.bpm].order
            self._columns = button_columns(table, order, reading.columns)
        self._scale = signal_scale(table, self._columns, reading.scale)
        self._blocks = Blocks(table, self._known, self._strict)
        self._chunks = self._read_chunks()
        self._has_blocks = self._label is None and not self._sides and self._finds_blocks()
        self._seen: dict[str, None] = {}

    @property
    def names_rows(self) -> bool:
        """Whether the file says of each row which BPM it is from."""
        return self._label is not None or len(self._sides) > 1 or self._has_blocks

    @property
    def sole_name(self) -> str | None:
        """The BPM that the whole file is about, if the user or the file says so."""
        titled = self._blocks.first if self._blocks.first in self._known else None
        return self._reading.bpm or next(iter(self._sides), titled)

    @property
    def remarks(self) -> dict[int, str]:
        """The lines of text among the rows so far that were taken to start no other BPM's block."""
        return self._blocks.remarks

    def __iter__(self) -> Iterator[Rows]:
        yield from self._side_by_side() if self._sides else map(self._rows, self._chunks)
        bpm = self._reading.bpm
        if bpm is not None and self.names_rows and bpm not in self._seen:
            raise InputError(
                f"{self.table.path}: there are no rows of {quoted(bpm)}; {suggest(bpm, self._seen)}"
            )

    def _read_chunks(self) -> Iterator[Chunk]:
        return self.table.chunks_to_closing_words(self._columns, self._label)

    def _finds_blocks(self) -> bool:
        """The output's header depends on it, so a file with a name above its first row is looked through."""
        first, bpm = self._blocks.first, self._reading.bpm
        if first is None:
            return False
        if first in self._bpms.ring and (self._blocks.is_headed_by_word or bpm is not None):
            return True
        start = next(self._chunks)
        self._chunks = chain([start], self._chunks)
        if self._has_second_block(self.table, iter([start])):
            return True
        if not Path(self.table.path).is_file():  # A pipe can be read only once.
            return False
        with open_signal_table(Path(self.table.path), self._reading.columns, self._reading.decimal) as again:
            return self._has_second_block(again, again.chunks(self._columns))

    def _has_second_block(self, table: Columns, chunks: Iterator[Chunk]) -> bool:
        blocks = Blocks(table, self._known, self._strict)
        runs = (run for chunk in chunks for run in blocks.split(chunk)[1])
        return any(name != blocks.first for _, name in runs)

    def _side_by_side(self) -> Iterator[Rows]:
        if self.table.can_be_read_again:  # Each BPM's waveforms may have a length of their own.
            parts = (
                (name, chunk, chunk.values)
                for name, four in self._sides.items()
                for chunk in self.table.chunks(four)
            )
        else:
            parts = (
                (name, chunk, chunk.values[:, 4 * at : 4 * at + 4])
                for chunk in self._chunks
                for at, name in enumerate(self._sides)
            )
        for name, chunk, values in parts:
            is_read = ~np.isin(chunk.lines, list(chunk.problems))
            names = [name] * len(values) if self.names_rows else None
            groups = {name if self.names_rows else "": np.flatnonzero(is_read)}
            yield Rows(self._amplitudes(values), groups, names, chunk.problems)

    def _rows(self, chunk: Chunk) -> Rows:
        if self._label is not None:
            return self._named(chunk, np.array(chunk.labels, object), np.ones(len(chunk.lines), bool))
        headings, runs = self._blocks.split(chunk)
        is_row = ~np.isin(chunk.lines, headings)
        starts, names = zip(*runs, strict=True)
        if self._has_blocks:
            run_of_row = np.searchsorted(starts, chunk.lines, side="right") - 1
            return self._named(chunk, np.array(names, object)[run_of_row], is_row)
        for line, name in runs:
            if name != self._blocks.first:
                remedy = "a pipe's blocks must show in its first megabyte, so give a file"
                raise self.table.error(line, f"the rows of {quoted(name or '')} start here; {remedy}")
        problems = {line: why for line, why in chunk.problems.items() if line not in headings}
        readable = np.flatnonzero(~np.isin(chunk.lines[is_row], list(problems)))
        return Rows(self._amplitudes(chunk.values[is_row]), {"": readable}, None, problems)

    def _named(self, chunk: Chunk, names: np.ndarray, shown: np.ndarray) -> Rows:
        self._seen |= dict.fromkeys(names[shown].tolist())
        if self._reading.bpm is not None:
            shown = shown & (names == self._reading.bpm)
        lines, row_names = chunk.lines[shown].tolist(), names[shown].tolist()
        groups: dict[str, list[int]] = {}
        for row, (line, name) in enumerate(zip(lines, row_names, strict=True)):
            if line not in chunk.problems:
                if name not in groups:
                    self._bpms.named_in(self.table, line, name)
                groups.setdefault(name, []).append(row)
        # A damaged row's label may be damaged too, so it is reported whichever BPM is wanted.
        reported = chunk.problems.keys() if self._label is not None else chunk.problems.keys() & set(lines)
        return Rows(
            self._amplitudes(chunk.values[shown]),
            {name: np.array(rows) for name, rows in groups.items()},
            row_names,
            {line: chunk.problems[line] for line in reported},
        )

    def _amplitudes(self, values: Floats) -> Floats:
        if self._scale is None and len(known := values[np.isfinite(values)]):
            setups = [self._bpms.shared] if self._bpms.shared else self._bpms.ring.values()
            lowest_pedestal = min(min(setup.pedestals) for setup in setups)
            if _DECIBELS[0] <= known.min() and known.max() <= _DECIBELS[1] and lowest_pedestal >= 0:
                raise InputError(
                    f"{self.table.path}: the signals run from {known.min():g} to {known.max():g}, so they "
                    "seem to be in dB; say so in their headings, or give --signal-unit dB or linear"
                )
            self._scale = "linear"
        return as_amplitudes(values, self._scale)


@contextmanager
def open_signals(path: Path, bpms: BpmSet, reading: Reading, strict: bool = False) -> Iterator[Signals]:
    with open_signal_table(path, reading.columns, reading.decimal, is_one_bpm=bool(reading.bpm)) as table:
        yield Signals(table, bpms, reading, strict)
