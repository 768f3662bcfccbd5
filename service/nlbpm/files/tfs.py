"""Read a TFS table, as MAD-X, MAD-NG and PTC write it, to text."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from nlbpm.errors import InputError
from nlbpm.files.text import StrPath, open_text

_CELL = re.compile(r""""[^"]*"|'[^']*'|\S+""")


@dataclass(frozen=True)
class TfsTable:
    """Names of parameters and columns are in capitals."""

    parameters: dict[str, str]
    header: list[str]
    header_line: int
    columns: dict[str, list[str]]  # of those that were asked for
    lines: list[int]  # each row's


def read_tfs(path: StrPath, wanted: Collection[str]) -> TfsTable:
    """Only the `wanted` columns are kept, as a full table has 250."""
    parameters: dict[str, str] = {}
    header: list[str] = []
    header_line = 0
    lines: list[int] = []
    places: dict[str, int] = {}
    columns: dict[str, list[str]] = {}
    with open_text(path) as stream:
        for line, raw in enumerate(stream, 1):
            text = raw.replace("\ufeff", "").strip(" \t\n\x1a\xa0")
            if not text or text[0] in "$#!":
                continue
            if text[0] == "@":
                if len(cells := _cells(text[1:])) > 2:
                    parameters[cells[0].upper()] = cells[2]
            elif text[0] == "*":
                header, header_line = text[1:].upper().split(), line
                places = {name: header.index(name) for name in wanted if name in header}
                if lines and places.keys() != columns.keys():
                    raise InputError(f"{path}, line {line}: a second table starts here; keep one in the file")
                columns = columns if lines else {name: [] for name in places}
            elif header:
                if len(cells := _cells(text)) != len(header):
                    raise InputError(
                        f"{path}, line {line}: the table has {len(header)} columns, but this row has {len(cells)}"
                    )
                lines.append(line)
                for name, place in places.items():
                    columns[name].append(cells[place])
    if not header:
        raise InputError(
            f"{path}: this is not a TFS table: no line starts with * and names the columns. "
            "A model is the twiss table of MAD-X, MAD-NG, PTC or elegant, and not the lattice file"
        )
    return TfsTable(parameters, header, header_line, columns, lines)


def _cells(text: str) -> list[str]:
    return [cell.strip("\"'").strip() for cell in _CELL.findall(text)]
