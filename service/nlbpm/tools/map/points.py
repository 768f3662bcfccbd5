"""Read the points of a site's own map from a text table, or from a NumPy, MATLAB, HDF5 or SDDS file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.config.button_order import ButtonOrder, parse_button_order
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted, suggest
from nlbpm.files.kinds import Kind, kind_of
from nlbpm.files.outline import OUTLINE_ADVICE
from nlbpm.files.sdds import read_sdds
from nlbpm.files.table import Columns, open_table
from nlbpm.files.table.arrays import ArrayTable
from nlbpm.files.table.units import Scale, length_unit, position_columns, signal_scale
from nlbpm.maps.archive import MAX_BYTES, Arrays
from nlbpm.maps.build import MAX_NODES
from nlbpm.tools.array_files import ArrayFile, read_array_file
from nlbpm.tools.signals.columns import button_columns
from nlbpm.tools.signals.from_arrays import table_of_pages

_POTENTIAL = ("v", "phi", "φ", "potential", "voltage", "u", "value")
_HOW = "x, y and one potential or four"


@dataclass(frozen=True)
class Points:
    columns: Floats  # x, y and one potential or four
    unit: str | None = None  # of x and y, if the file names it
    scale: Scale | None = None  # of the potentials, if the file or the user names it
    note: str | None = None


def read_points(
    path: Path,
    chosen: Sequence[str] | None = None,
    order: ButtonOrder | None = None,
    decimal: str | None = None,
    scale: Scale | None = None,
) -> Points:
    """`chosen` names the columns or the arrays, where the file does not show which they are."""
    order = order or parse_button_order("paper")
    if kind_of(path) is Kind.SDDS:
        return _from_table(table_of_pages(path, read_sdds(path), is_one_bpm=True), chosen, order, scale)
    if (file := read_array_file(path, MAX_BYTES)) is None:
        with open_table(path, decimal=decimal) as table:
            return _from_table(table, chosen, order, scale)
    try:
        points, names = _from_arrays(file, chosen)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    headings = [f"{name} ({file.units[name]})" if name in file.units else name for name in names]
    named = ArrayTable(path, headings, [np.empty(0)] * len(names), has_order=False)
    positions = range(min(len(names) - 1, 2))
    return replace(
        points,
        unit=length_unit(named, positions),
        scale=signal_scale(named, range(len(positions), len(names)), scale),
    )


def _from_table(
    table: Columns, chosen: Sequence[str] | None, order: ButtonOrder, scale: Scale | None
) -> Points:
    columns = [table.column(name) for name in chosen] if chosen else _find_columns(table, order)
    if len(columns) not in (3, 6) or len(set(columns)) < len(columns):
        raise InputError(f"--columns takes three or six different columns: {_HOW}")
    depth = [column for column in [table.find("z")] if column is not None and column not in columns]
    rows = table.read(columns + depth, max_rows=MAX_NODES, keep_bad=True)
    # An empty cell is how a spreadsheet says that a point is outside the wall.
    if problems := {line: why for line, why in rows.problems.items() if not why.endswith(" is empty")}:
        raise table.error(*min(problems.items()))
    values = rows.values[:, : len(columns)]
    if depth:
        _check_one_plane(table, values[:, :2], rows.values[:, -1])
    return Points(values, length_unit(table, columns[:2]), signal_scale(table, columns[2:], scale))


def _check_one_plane(table: Columns, positions: Floats, z: Floats) -> None:
    """Several planes would pass for one that was measured several times."""
    known = np.isfinite(positions).all(axis=1) & np.isfinite(z)
    if known.any() and np.ptp(z[known]) > 1e-3 * np.ptp(positions[known], axis=0).max():
        raise InputError(
            f"{table.path}: z runs from {z[known].min():g} to {z[known].max():g}, but a map is one plane; "
            "export the plane through the buttons, or the potential integrated along z"
        )


def _find_columns(table: Columns, order: ButtonOrder) -> list[int]:
    if table.width == 2:
        raise InputError(f"{table.path} {OUTLINE_ADVICE.format(name=Path(table.path).name)}")
    if not table.header and table.width in (3, 6):
        return list(range(table.width))
    if positions := position_columns(table):
        others = [column for column in range(table.width) if column not in (*positions, table.find("z"))]
        try:
            if not set(buttons := button_columns(table, order)) & set(positions):
                return [*positions, *buttons]
        except InputError:
            pass
        if (potential := table.find(*_POTENTIAL)) is not None:
            return [*positions, potential]
        if len(others) in (1, 4):
            return [*positions, *others]
    headed = f"headed {', '.join(table.header[:12])}" if table.header else "with no header"
    raise InputError(
        f"{table.path}: which of the {table.width} columns, {headed}, are {_HOW}? "
        "Give their headings or their numbers from 1, as in --columns 1,2,6"
    )


def _from_arrays(file: ArrayFile, chosen: Sequence[str] | None) -> tuple[Points, Sequence[str]]:
    """The points, and the arrays that they came from."""
    if "nlbpm_map_format" in file.arrays:
        raise InputError("this is a map file already; name it in a geometry as {map: FILE}")
    arrays = {
        name: np.squeeze(array)
        for name, array in file.arrays.items()
        if array.dtype.kind in "fiu" and array.size > 4
    }
    for name in chosen or ():
        if name not in arrays:
            raise InputError(
                f"there is no array of real numbers named {quoted(name)}; {suggest(name, arrays)}"
            )
    names = chosen or _in_order(arrays)
    parts = [arrays[name].astype(np.float64) for name in names]
    note = None
    if (
        len(parts) > 2
        and parts[0].ndim == parts[1].ndim == 1
        and parts[2].size >= parts[0].size * parts[1].size
    ):
        square = len(parts[0]) == len(parts[1])
        note = "The arrays are square; their rows are taken as y, as in meshgrid." if square else None
        across_first = not square and (len(parts[0]), len(parts[1])) in (
            parts[2].shape[:2],
            parts[2].shape[-2:],
        )
        parts[:2] = np.meshgrid(parts[0], parts[1], indexing="ij" if across_first else "xy")
    if parts:
        shape = parts[0].shape if len(parts) > 2 else (max(parts[0].shape),)
        columns = [_as_columns(part, shape) for part in parts]
        if all(part.size for part in columns) and sum(part.shape[1] for part in columns) in (3, 6):
            return Points(np.hstack(columns), note=note), names
    raise InputError(
        f"which arrays hold {_HOW}? Name them in that order with --columns; the file has {file.contents()}"
    )


def _in_order(arrays: Arrays) -> list[str]:
    """x and y by their names, or else the array that has two columns; then the rest."""
    first = [
        name
        for axis in "xy"
        for name in arrays
        if re.fullmatch(rf"(.*/)?{axis}(_(um|mm|cm|m))?", name.lower())
    ]
    first = first or [name for name, array in arrays.items() if array.ndim == 2 and min(array.shape) == 2]
    rest = sorted(arrays.keys() - set(first))
    if not first:
        return rest if len(rest) == 1 else []
    named = [name for name in rest if name.lower().rpartition("/")[2] in _POTENTIAL]
    return first + (named if len(named) == 1 else rest)


def _as_columns(array: Floats, shape: tuple[int, ...]) -> Floats:
    """One row for each point, from an array with its columns last or first; empty if it does not fit."""
    if array.shape[: len(shape)] == shape:
        return array.reshape(prod(shape), -1)
    return array.reshape(-1, prod(shape)).T if array.shape[1:] == shape else np.empty((0, 0))
