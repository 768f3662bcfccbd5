"""Read the points of a site's own map from a text table, a NumPy .npz file or a MATLAB file."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.config.button_order import ButtonOrder, parse_button_order
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted, suggest
from nlbpm.files.table import Table, open_table
from nlbpm.maps.archive import MAX_BYTES, Arrays, is_archive, read_arrays
from nlbpm.maps.build import MAX_NODES
from nlbpm.tools.signals.columns import button_columns

MILLIMETRES = {"um": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3, "in": 25.4}
_UNIT = r"([uµμ]m|mm|cm|m|in)"
_POTENTIAL = ("v", "phi", "φ", "potential", "voltage", "u")
_HOW = "x, y and one potential or four"


@dataclass(frozen=True)
class Points:
    columns: Floats  # x, y and one potential or four
    unit: str | None = None  # of x and y, if the file names it
    note: str | None = None


def read_points(
    path: Path,
    chosen: Sequence[str] | None = None,
    order: ButtonOrder | None = None,
    decimal: str | None = None,
) -> Points:
    """`chosen` names the columns or the arrays, where the file does not show which they are."""
    if path.suffix.lower() == ".mat":
        arrays = _read_matlab(path)
    elif path.is_file() and is_archive(path) and path.suffix.lower() != ".xlsx":
        arrays = read_arrays(path)
    else:
        with open_table(path, decimal=decimal) as table:
            return _from_table(table, chosen, order or parse_button_order("paper"))
    try:
        return _from_arrays(arrays, chosen)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_table(table: Table, chosen: Sequence[str] | None, order: ButtonOrder) -> Points:
    columns = [table.column(name) for name in chosen] if chosen else _find_columns(table, order)
    if len(columns) not in (3, 6) or len(set(columns)) < len(columns):
        raise InputError(f"--columns takes three or six different columns: {_HOW}")
    rows = table.read(columns, max_rows=MAX_NODES, keep_bad=True)
    # An empty cell is how a spreadsheet says that a point is outside the wall.
    if problems := {line: why for line, why in rows.problems.items() if not why.endswith(" is empty")}:
        raise table.error(*min(problems.items()))
    units = {_unit(table, column) for column in columns[:2]} - {None}
    if len(units) > 1:
        raise InputError(f"{table.path}: x and y are in different units; write both in one")
    return Points(rows.values, units.pop() if units else None)


def _find_columns(table: Table, order: ButtonOrder) -> list[int]:
    if not table.header and table.width in (3, 6):
        return list(range(table.width))
    x, y = (
        table.find(name, *(f"{name}{joint}{unit}" for unit in MILLIMETRES for joint in ("", "/")))
        for name in "xy"
    )
    if x is not None and y is not None:
        others = [column for column in range(table.width) if column not in (x, y)]
        try:
            return [x, y, *button_columns(table, order)]
        except InputError:
            if (potential := table.find(*_POTENTIAL)) is not None:
                return [x, y, potential]
        if len(others) in (1, 4):
            return [x, y, *others]
    headed = f"headed {', '.join(table.header[:12])}" if table.header else "with no header"
    raise InputError(
        f"{table.path}: which of the {table.width} columns, {headed}, are {_HOW}? "
        "Give their headings or their numbers from 1, as in --columns 1,2,6"
    )


def _unit(table: Table, column: int) -> str | None:
    """From a heading such as `x (cm)` or `x_cm`, or from a line of units above the data, as POISSON writes."""
    found = (
        re.fullmatch(rf"[xy]\W*{_UNIT}\W*|.*[\W_]{_UNIT}\W*", table.header[column], re.IGNORECASE)
        if table.header
        else None
    )
    if not found and table.titles:
        cells = re.split(r"\s*[,;\t]\s*|\s+", table.titles[-1].lstrip("#%! "))
        if column < len(cells) <= table.width:
            found = re.fullmatch(rf"\W*{_UNIT}\W*", cells[column], re.IGNORECASE)
    return re.sub("[µμ]", "u", found[found.lastindex or 1].lower()) if found else None


def _read_matlab(path: Path) -> Arrays:
    from scipy.io import loadmat, whosmat

    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    with warnings.catch_warnings(action="ignore"):
        try:
            plain = {
                name: shape
                for name, shape, kind in whosmat(str(path))
                if re.fullmatch(r"double|single|u?int\d+", kind)
            }
            if 8 * sum(map(prod, plain.values())) > MAX_BYTES:
                raise ValueError(f"unpacked, it is larger than the limit of {MAX_BYTES // 10**6} MB")
            found = loadmat(str(path), variable_names=list(plain))
            return {name: np.asarray(found[name]) for name in plain}
        except NotImplementedError:
            raise InputError(f"{path} is a MATLAB 7.3 file; save it again with save(..., '-v7')") from None
        except Exception as error:  # SciPy's reader raises whatever the damage leads to.
            raise InputError(f"{path} cannot be read as a MATLAB file: {error}") from None


def _from_arrays(arrays: Arrays, chosen: Sequence[str] | None) -> Points:
    if "nlbpm_map_format" in arrays:
        raise InputError("this is a map file already; name it in a geometry as {map: FILE}")
    arrays = {
        name: np.squeeze(array)
        for name, array in arrays.items()
        if array.dtype.kind in "fiu" and array.size > 4
    }
    for name in chosen or ():
        if name not in arrays:
            raise InputError(
                f"there is no array of real numbers named {quoted(name)}; {suggest(name, arrays)}"
            )
    parts = [arrays[name].astype(np.float64) for name in chosen or _in_order(arrays)]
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
            return Points(np.hstack(columns), note=note)
    held = ", ".join(
        f"{name} ({' × '.join(map(str, array.shape))})" for name, array in list(arrays.items())[:12]
    )
    raise InputError(
        f"which arrays hold {_HOW}? Name them in that order with --columns; the file has {held or 'none'}"
    )


def _in_order(arrays: Arrays) -> list[str]:
    """x and y by their names, or else the array that has two columns; then the rest."""
    first = [name for axis in "xy" for name in arrays if name.lower() == axis]
    first = first or [name for name, array in arrays.items() if array.ndim == 2 and min(array.shape) == 2]
    rest = sorted(arrays.keys() - set(first))
    if not first:
        return rest if len(rest) == 1 else []
    named = [name for name in rest if name.lower() in _POTENTIAL]
    return first + (named if len(named) == 1 else rest)


def _as_columns(array: Floats, shape: tuple[int, ...]) -> Floats:
    """One row for each point, from an array with its columns last or first; empty if it does not fit."""
    if array.shape[: len(shape)] == shape:
        return array.reshape(prod(shape), -1)
    return array.reshape(-1, prod(shape)).T if array.shape[1:] == shape else np.empty((0, 0))
