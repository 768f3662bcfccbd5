"""A table of recorded signals as a source for calibration: each BPM's raw samples, in the paper's order."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted, suggest
from nlbpm.files.table import Chunk, Table, open_table
from nlbpm.tools.bpms import BpmSet
from nlbpm.tools.signals.columns import button_columns, columns_by_name, name_column

MAX_SAMPLES = 8_000_000  # of all BPMs together


def read_signals(
    path: Path,
    bpms: BpmSet,
    warn: Callable[[str], None],
    *,
    bpm: str | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
) -> dict[str, Floats]:
    """Names come from a column, from the headings of columns or of blocks of rows, or else from `bpm`."""
    with open_table(path, decimal=decimal) as table:
        side_by_side = {} if columns else columns_by_name(table, [bpm] if bpm else list(bpms.ring))
        if side_by_side:
            wanted = [column for four in side_by_side.values() for column in four]
            rows = table.read(wanted, max_rows=MAX_SAMPLES // len(side_by_side), keep_bad=True)
            site = {name: rows.values[:, 4 * at : 4 * at + 4] for at, name in enumerate(side_by_side)}
        else:
            label = name_column(table)
            wanted = button_columns(table, bpms.column_order(table), columns)
            rows = table.read(wanted, max_rows=MAX_SAMPLES, label=label, keep_bad=True)
            site = {name: rows.values[group] for name, group in _groups(table, rows, bpms, bpm).items()}
            site = site or {bpms.sole_name(bpm, path): rows.values}
    problems = {line: why for line, why in rows.problems.items() if line not in rows.headings}
    if problems:
        line, why = min(problems.items())
        warn(f"left out {len(problems):,} unreadable rows; the first: {table.error(line, why)}")
    return {name: bpms[name].order.to_paper(values) for name, values in site.items()}


def _groups(table: Table, rows: Chunk, bpms: BpmSet, bpm: str | None) -> dict[str, Ints]:
    """Each named BPM's rows. Samples of several BPMs, taken for one's, would pass for motion."""
    first = table.first_heading
    if rows.labels:
        names = rows.labels
    elif first and (rows.headings or first in bpms.ring):
        blocks = [first, *rows.headings.values()]
        names = [blocks[block] for block in np.searchsorted(list(rows.headings), rows.lines)]
    elif rows.headings:
        line, heading = min(rows.headings.items())
        remedy = "head the first block with its BPM's name too, or start this line with #"
        raise table.error(line, f"{quoted(heading)} may start another BPM's rows; {remedy}")
    else:
        return {}

    groups: dict[str, list[int]] = {}
    for index, (name, line) in enumerate(zip(names, rows.lines.tolist(), strict=True)):
        if line not in rows.problems:
            if name not in groups and bpm is None:
                bpms.named_in(table, line, name)
            groups.setdefault(name, []).append(index)
    if bpm is not None and bpm not in groups:
        raise InputError(f"{table.path}: there are no rows of {quoted(bpm)}; {suggest(bpm, groups)}")
    return {name: np.array(group) for name, group in groups.items() if bpm in (None, name)}
