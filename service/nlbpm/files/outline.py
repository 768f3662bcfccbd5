"""Read a chamber's outline from a table of its corners."""

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.errors import InputError
from nlbpm.files.table import Table, open_table
from nlbpm.files.table.units import MILLIMETRES, length_unit, position_columns
from nlbpm.files.text import StrPath

_MOST_ROWS = 100_000
OUTLINE_ADVICE = (
    "has only x and y, so it seems to be a chamber's outline. Name it in a geometry file, "
    "as in `chamber: {{points: {name}}}`, beside the buttons, and give that to `nlbpm map build`"
)


def read_outline(path: StrPath) -> Floats:
    """(corners, 2), in mm, which is also the unit of a table that names none."""
    with open_table(path) as table:
        columns = _outline_columns(table)
        rows = table.read(columns, max_rows=_MOST_ROWS)
        unit = length_unit(table, columns) or "mm"
    if len(bad := rows.lines[~np.isfinite(rows.values).all(axis=1)]):
        raise table.error(int(bad[0]), "a corner needs a finite x and y")
    is_closed = len(rows.values) > 1 and (rows.values[0] == rows.values[-1]).all()
    return (rows.values[:-1] if is_closed else rows.values) * MILLIMETRES[unit]


def is_outline(path: StrPath) -> bool:
    """Whether a file is a table of x and y alone."""
    try:
        with open_table(path) as table:
            return table.width == 2 and not table.first_texts(0) and not table.first_texts(1)
    except InputError:
        return False


def _outline_columns(table: Table) -> list[int]:
    if columns := position_columns(table):
        return columns
    if table.width != 2:
        raise InputError(
            f"{table.path}: which of the {table.width} columns are the corners? Head them x and y"
        )
    return [0, 1]
