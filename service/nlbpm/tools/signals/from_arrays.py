"""Lay a binary file's arrays, or an SDDS file's pages, out as the columns of a table of signals."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.errors import InputError
from nlbpm.files.sdds import Page, SddsFile
from nlbpm.files.table.arrays import ArrayTable
from nlbpm.tools.array_files import ArrayFile
from nlbpm.tools.signals.blocks import NAME_KEY

_MOST_COLUMNS = 64  # of one array
_NAMES = re.compile(r"(.*/)?(bpm_?)?(names?|bpms?|monitors?|labels?)", re.IGNORECASE)
_LAYOUTS = "save four arrays A to D, or one of samples × 4; for several BPMs, add an axis and an array `names` for it"

_Column = tuple[str, NDArray[Any]]


def table_of_arrays(path: Path, file: ArrayFile) -> ArrayTable:
    arrays = {name: array for name, array in file.arrays.items() if array.size}
    numbers = {name: array for name, array in arrays.items() if array.dtype.kind != "U"}
    if any(array.ndim for array in numbers.values()):  # Lone numbers beside arrays are settings.
        numbers = {name: array for name, array in numbers.items() if array.ndim}
    texts = [array for name, array in arrays.items() if array.dtype.kind == "U" and _NAMES.fullmatch(name)]
    names = texts[0] if len(texts) == 1 and texts[0].ndim == 1 else None
    label_rows = names is not None and (
        len(set(names)) < len(names) or all(array.ndim == 1 for array in numbers.values())
    )
    if names is not None and all(array.shape == (len(names), 4) for array in numbers.values()):
        label_rows = label_rows or len(numbers) == 1
    bpms = [] if names is None or label_rows else names.tolist()

    shared = _shared_group(list(numbers))
    columns: list[_Column] = []
    for name, array in numbers.items():
        unit = f" ({file.units[name]})" if file.units.get(name) else ""
        parts = _columns(path, name.removeprefix(shared), array, bpms, is_alone=len(numbers) == 1)
        columns += [(heading + unit, column) for heading, column in parts]
    if len(columns) < 4:
        raise InputError(f"{path}: found no four buttons' signals among {file.contents()}; {_LAYOUTS}")
    if label_rows and names is not None:
        columns.append(("bpm", names))
    titles = [f"BPM: {text}" for text in texts if text.ndim == 0] if len(texts) == 1 else []
    header, values = zip(*columns, strict=True)
    return ArrayTable(path, header, values, has_order=False, titles=titles)


def table_of_pages(path: Path, file: SddsFile, is_one_bpm: bool) -> ArrayTable:
    """Pages follow one another, each under the name of its BPM if a parameter gives that."""
    first = file.pages[0]
    if "horPositionsConcentratedAndSorted" in first.arrays:
        raise InputError(f"{path} holds positions in the LHC's format, and not the buttons' signals")
    if not first.columns and len(file.pages) == 1:
        return table_of_arrays(path, ArrayFile(first.arrays, file.units))
    pages = [page.columns or page.arrays for page in file.pages]
    columns = {name: _plain(np.concatenate([np.ravel(page[name]) for page in pages])) for name in pages[0]}
    header = [f"{name} ({file.units[name]})" if name in file.units else name for name in columns]
    values = list(columns.values())
    titles = []
    if not any(NAME_KEY.fullmatch(name) for name in columns):
        names = _page_names(file.pages)
        if len(set(names)) > 1:
            header.append("bpm")
            values.append(np.repeat(names, [np.size(next(iter(page.values()))) for page in pages]))
        elif names:
            titles.append(f"BPM: {names[0]}")
        elif len(pages) > 1 and not is_one_bpm:
            raise InputError(
                f"{path}: its {len(pages)} pages may be different BPMs; name each in a parameter BPMName, "
                "or if they are all of one, give --bpm NAME"
            )
    return ArrayTable(path, header, values, has_order=True, titles=titles)


def _plain(column: NDArray[Any]) -> NDArray[Any]:
    return column.astype(str) if column.dtype.hasobject else column


def _page_names(pages: list[Page]) -> list[str]:
    keys = [key for key in pages[0].parameters if NAME_KEY.fullmatch(key)]
    changing = [
        key
        for key, value in pages[0].parameters.items()
        if isinstance(value, str)
        and not re.search("time|date|stamp", key, re.IGNORECASE)
        and any(page.parameters[key] != value for page in pages)
    ]
    chosen = [key for key in keys if key in changing] or changing or keys
    return [str(page.parameters[chosen[0]]).strip() for page in pages] if chosen else []


def _shared_group(names: list[str]) -> str:
    """The name that NumPy's file of one array is given here, in front of its fields."""
    return "array/" if all(name.startswith("array/") for name in names) else ""


def _columns(path: Path, name: str, array: NDArray[Any], bpms: list[str], is_alone: bool) -> list[_Column]:
    """An array of several axes gives a column for each BPM and button. Nothing is guessed from a tie."""
    if array.ndim < 2:
        return [(name, np.atleast_1d(array))]
    shape = " × ".join(map(str, array.shape))
    if len(bpms) in array.shape:
        axes = [axis for axis, size in enumerate(array.shape) if size == len(bpms)]
        if len(axes) > 1:
            raise InputError(
                f"{path}: {name} is {shape}, so which axis runs over the BPMs? Save an array for each"
            )
        return [
            column
            for bpm, part in zip(bpms, np.moveaxis(array, axes[0], 0), strict=True)
            for column in _columns(path, bpm if is_alone else f"{bpm}/{name}", part, [], is_alone)
        ]
    if array.shape == (4, 4):
        raise InputError(f"{path}: {name} is 4 × 4, so are its rows or its columns the buttons? {_LAYOUTS}")
    if array.ndim > 2 or min(array.shape) > _MOST_COLUMNS:
        return []
    across = array.shape.index(4) if 4 in array.shape else int(np.argmin(array.shape))
    return [(f"{name}/{at}", column) for at, column in enumerate(np.moveaxis(array, across, 0), 1)]
