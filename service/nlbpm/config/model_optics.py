"""Read a lattice model's optics at the BPMs from a MAD-X TFS table."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from nlbpm.beam.optics.values import ModelOptics
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted
from nlbpm.files.text import StrPath, open_text

# In the order of ModelOptics. Nothing that is served needs α, so a table may lack it.
_NUMBERS = ("BETX", "BETY", "ALFX", "ALFY", "MUX", "MUY")
_REQUIRED = ("NAME", "BETX", "BETY", "MUX", "MUY")
_CELL = re.compile(r""""[^"]*"|'[^']*'|\S+""")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?|[-+]?nan", re.ASCII | re.IGNORECASE)


def read_model_optics(path: StrPath, names: Sequence[str]) -> ModelOptics:
    """The model at the BPMs of these names, in any letter case. One that the table lacks gets NaN."""
    wanted = {name.casefold() for name in names}
    found: dict[str, tuple[int, list[float]]] = {}
    example = None
    with open_text(path) as stream:
        for line, row in _rows(stream, path):
            name = row["NAME"].casefold()
            example = row["NAME"] if example is None or "bpm" in name else example
            if name not in wanted:
                continue
            place = f"{path}, line {line}"
            if name in found:
                raise InputError(
                    f"{place}: {quoted(row['NAME'])} is also on line {found[name][0]}; "
                    "give each BPM a name of its own in the lattice"
                )
            found[name] = line, [_number(row.get(column, "nan"), column, place) for column in _NUMBERS]
    if example is None:
        raise InputError(f"{path}: the table has no rows")
    if not found:
        raise InputError(
            f"{path}: no row is named after a BPM of the ring; the table has names such as {quoted(example)}"
            + (f", the ring such as {quoted(names[0])}" if names else "")
        )
    missing = 0, [math.nan] * len(_NUMBERS)
    columns = np.array([found.get(name.casefold(), missing)[1] for name in names]).T
    columns[-2:] *= 2 * np.pi
    return ModelOptics(*columns)


def _rows(lines: Iterable[str], path: StrPath) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line, and its cells by column."""
    header: list[str] | None = None
    for line, raw in enumerate(lines, 1):
        text = raw.replace("\ufeff", "").strip(" \t\n\x1a\xa0")
        if not text or text[0] in "@$#!":
            continue
        if text[0] == "*":
            header = text[1:].upper().split()
            _check_header(header, f"{path}, line {line}")
        elif header is not None:
            cells = [cell.strip("\"'").strip() for cell in _CELL.findall(text)]
            if len(cells) != len(header):
                raise InputError(
                    f"{path}, line {line}: the table has {len(header)} columns, but this row has {len(cells)}"
                )
            yield line, dict(zip(header, cells, strict=True))
    if header is None:
        raise InputError(f"{path}: this is not a TFS table: no line starts with * and names the columns")


def _check_header(header: list[str], place: str) -> None:
    if lacking := [column for column in _REQUIRED if column not in header]:
        raise InputError(
            f"{place}: the table lacks {', '.join(lacking)}; "
            "in MAD-X, use select, flag=twiss, column=name,betx,bety,alfx,alfy,mux,muy"
        )
    for column in ("NAME", *_NUMBERS):
        if header.count(column) > 1:
            raise InputError(f"{place}: two columns are named {column}")


def _number(cell: str, column: str, place: str) -> float:
    value = float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else math.inf
    if math.isinf(value):
        hint = "; the decimal mark in a TFS table is a point" if "," in cell else ""
        raise InputError(f"{place}: {quoted(cell)} in column {column} is not a finite number{hint}")
    if column.startswith("BET") and value <= 0:
        raise InputError(f"{place}: {column} is {cell}, but β must be positive")
    return value
