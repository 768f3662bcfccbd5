"""Tables of the coupling between buttons, which are numbered 1 to 4, or A to D, in the site's order."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.config.keys.ring import MOST_BPMS
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted
from nlbpm.files.table import Row, Table, heading_key, open_table
from nlbpm.files.table.units import signal_scale
from nlbpm.tools.bpms import BpmSet
from nlbpm.tools.signals.columns import name_column

_PAIR = re.compile(r"[usũ]?([1-4a-d])[-,]?([1-4a-d])(db)?")
_NOT_MEASURED = re.compile(r"-*|–|x|n/?a|nan", re.IGNORECASE)
_LAYOUTS = (
    "give a row for each BPM under the headings bpm, U12, U13, U14, U23, U24, U34; "
    "a row for each pair under bpm, from, to, value; or one 4 × 4 matrix"
)

_Cell = tuple[Row, int, int, int]  # a row, a column of it, and the two buttons whose coupling is there


def read_coupling_table(
    path: Path, bpms: BpmSet, in_db: bool | None, bpm: str | None = None, decimal: str | None = None
) -> dict[str, Floats]:
    """Each BPM's 4 × 4 voltage ratios in its own order, with NaN for what was not measured."""
    matrices: dict[str, Floats] = {}
    lines: dict[tuple[str, int, int], int] = {}
    with open_table(path, decimal=decimal) as table:
        label = name_column(table)
        cells = _cells(table)
        in_db = _is_in_db(table, sorted({column for _, column, _, _ in cells}), in_db)
        for row, column, i, j in cells:
            name = bpms.sole_name(bpm, path) if label is None else row.cells[label]
            if i == j or bpm not in (None, name):
                continue
            if name not in matrices:
                bpms.named_in(table, row.line, name)
                matrices[name] = np.full((4, 4), np.nan)
            if (name, i, j) in lines:
                first = lines[name, i, j]
                raise table.error(row.line, f"U{i + 1}{j + 1} of {name} is repeated from line {first}")
            lines[name, i, j] = row.line
            matrices[name][i, j] = _ratio(table, row, column, in_db)
    if not matrices:
        whose = f" of {quoted(bpm)}" if bpm else ""
        raise InputError(f"{path}: there are no couplings{whose}")
    return matrices


def _is_in_db(table: Table, columns: list[int], given: bool | None) -> bool:
    named = signal_scale(table, columns)
    if named is None and table.header and all(heading_key(table.header[at]).endswith("db") for at in columns):
        named = "db"
    if named not in ("db", "linear"):
        if given is None:
            raise InputError(f"{table.path}: say what the table holds, with --unit linear or --unit dB")
        return given
    if given not in (None, named == "db"):
        raise InputError(f"{table.path}: the table names another unit than --unit does; leave that out")
    return named == "db"


def _cells(table: Table) -> list[_Cell]:
    rows = []
    for row in table.rows():
        rows.append(row)
        if len(rows) > 16 * MOST_BPMS:
            raise table.error(row.line, f"more rows than {MOST_BPMS:,} BPMs, the limit, can have")
    found = [(column, _PAIR.fullmatch(heading_key(text))) for column, text in enumerate(table.header or ())]
    pairs = [(column, _button(pair[1]), _button(pair[2])) for column, pair in found if pair]
    if len(pairs) > 1:
        return [(row, *pair) for row in rows for pair in pairs]
    source, sink = table.find("from", "i"), table.find("to", "j")
    value = table.find("value", "coupling", "u", "s", "db")
    if source is not None and sink is not None and value is not None:
        return [(row, value, _button_in(table, row, source), _button_in(table, row, sink)) for row in rows]
    return _matrix_cells(table, rows)


def _matrix_cells(table: Table, rows: list[Row]) -> list[_Cell]:
    heads = table.header
    if len(rows) == 5 and not heads:
        heads, rows = rows[0].cells, rows[1:]
    # An upper triangle's last row is empty.
    if len(rows) not in (3, 4) or table.width not in (4, 5) or name_column(table) is not None:
        raise InputError(f"{table.path}: this is no table of couplings; {_LAYOUTS}")
    if heads:
        _check_in_order(table, heads[-4:])
    if table.width == 5:
        _check_in_order(table, [row.cells[0] for row in rows])
    return [(row, table.width - 4 + j, i, j) for i, row in enumerate(rows) for j in range(4)]


def _check_in_order(table: Table, labels: Sequence[str]) -> None:
    if [_button(heading_key(label)[-1:]) for label in labels] != list(range(len(labels))):
        raise InputError(f"{table.path}: a matrix's rows and columns must run from 1 to 4, or A to D")


def _button(mark: str) -> int:
    """From 0, or -1 for what is no button."""
    if len(mark) != 1:
        return -1
    return max("1234".find(mark), "abcd".find(mark))


def _button_in(table: Table, row: Row, column: int) -> int:
    if (button := _button(row.cells[column].casefold())) < 0:
        raise table.error(row.line, f"{quoted(row.cells[column])} is no button; write 1 to 4, or A to D")
    return button


def _ratio(table: Table, row: Row, column: int, in_db: bool) -> float:
    if _NOT_MEASURED.fullmatch(row.cells[column]):
        return math.nan
    value, text = table.number(row, column), row.cells[column]
    if value == 0:
        return math.nan
    if not math.isfinite(value):
        raise table.error(row.line, f"{text} is no coupling")
    if in_db and value > 0:
        remedy = "write a loss with its minus sign, or give --unit linear for voltage ratios"
        raise table.error(row.line, f"{text} dB is more than a passive coupling can be; {remedy}")
    if not in_db and value < 0:
        raise table.error(row.line, f"{text} is no voltage ratio; is it in dB? Then give --unit dB")
    return 10 ** (value / 20) if in_db else value
