"""Text with a waveform on each line, as caget and camonitor print it: name, time, count, values, alarm."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted
from nlbpm.files.table.arrays import ArrayTable
from nlbpm.files.table.columns import Chunk
from nlbpm.files.table.dialect import Dialect, find_delimiter, find_dialect, is_number
from nlbpm.files.table.lines import filled, is_comment, number_places, setting
from nlbpm.files.text import StrPath

MAX_VALUES = 32_000_000
_LONG = 32  # values; a line with more is no row of a table of four lines
_STAMP = re.compile(r"(\d{4}-\d\d-\d\d|\d\d:\d\d:\d\d[.,]?\d*|[ T])+|<undefined>")
_SEVERITIES = ("NO_ALARM", "MINOR", "MAJOR", "INVALID")
_NOT_READ = re.compile(r"\*\*\*|not connected|not found|timed out", re.IGNORECASE)


@dataclass(frozen=True)
class _Line:
    name: str | None
    cells: list[str]  # the numbers, with their count if there is one
    is_invalid: bool

    @property
    def is_counted(self) -> bool:
        spellings = (Dialect(None, mark, grouped=True).number(self.cells[0]) for mark in ".,")
        return len(self.cells) > 2 and len(self.cells) - 1 in spellings


class WaveformTable(ArrayTable):
    """Each name is a column. The waveforms of a name that comes again follow one another."""

    def __init__(self, path: StrPath, waveforms: dict[str, dict[int, Floats]], titles: Sequence[str]) -> None:
        columns = [np.concatenate(list(by_line.values())) for by_line in waveforms.values()]
        super().__init__(path, list(waveforms), columns, has_order=True, titles=titles)
        self._waveforms = list(waveforms.values())

    def chunks(self, columns: Sequence[int], label: int | None = None) -> Iterator[Chunk]:
        # A lost update would pair each later waveform with those of another trigger.
        arrivals = sorted((line, column) for column in columns for line in self._waveforms[column])
        for start in range(0, len(arrivals), len(columns)):
            together = arrivals[start : start + len(columns)]
            place = f"{self.path}, line {together[0][0]}"
            if missing := set(columns) - {column for _, column in together}:
                raise InputError(f"{place}: the update that starts here lacks {self._name(min(missing))}")
            if len({len(self._waveforms[column][line]) for line, column in together}) > 1:
                raise InputError(f"{place}: the waveforms that start here differ in length")
        return super().chunks(columns, label)


def has_a_waveform_a_line(sample: Sequence[str]) -> bool:
    """Judged by a file's first lines."""
    cutter = _cutter(sample)
    lines = [line for text in sample if (line := _parsed(text, cutter))]
    if len(lines) < 2:
        return False
    names = {line.name for line in lines}
    if 2 * sum(line.is_counted for line in lines) > len(lines) and (None not in names or len(lines) == 4):
        return True
    if len(lines) == 4 and all(len(line.cells) > _LONG for line in lines):
        return names == {None} or len(names) == 4
    if None in names or len(names) < 4:
        return False
    are_scalars = all(len(line.cells) == 1 for line in lines)
    return are_scalars or {str(name)[-1].upper() for name in names} == set("ABCD")


def read_waveforms(
    path: StrPath, sample: Sequence[str], lines: Iterable[str], decimal: str | None
) -> WaveformTable:
    """`lines` are all of the file's, and `sample` its first."""
    cutter = _cutter(sample)
    parsed = [(at, line) for at, text in enumerate(sample, 1) if (line := _parsed(text, cutter))]
    dialect = find_dialect(
        cutter.delimiter, [(at, line.cells[:200]) for at, line in parsed], str(path), decimal
    )
    are_counted = 2 * sum(line.is_counted for _, line in parsed) > len(parsed)
    waveforms: dict[str, dict[int, Floats]] = {}
    count = 0
    for at, text in enumerate(lines, 1):
        if (line := _parsed(text, cutter)) is None:
            continue
        place = f"{path}, line {at}"
        if are_counted and len(line.cells) > 1 and not line.is_counted:
            raise InputError(
                f"{place}: the count is {quoted(line.cells[0])}, but {len(line.cells) - 1} values follow"
            )
        values = _numbers(line.cells[1:] if are_counted and line.is_counted else line.cells, dialect, place)
        count += len(values)
        if count > MAX_VALUES:
            raise InputError(f"{path}: there are more values than the limit of {MAX_VALUES:,}")
        name = line.name or str(len(waveforms) + 1)
        waveforms.setdefault(name, {})[at] = values * np.nan if line.is_invalid else values
    return WaveformTable(path, waveforms, [text.strip() for text in sample[: parsed[0][0] - 1]])


def _cutter(sample: Sequence[str]) -> Dialect:
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE)):
        return Dialect(declared[1])
    return Dialect(find_delimiter([text[:2000] for text in sample if not is_comment(text)]))


def _parsed(text: str, cutter: Dialect) -> _Line | None:
    """None for a line that has no waveform."""
    if is_comment(text) or _NOT_READ.search(text[:200]):
        return None
    # caproto-get and NumPy put brackets round the values.
    cells = cutter.split(re.sub(r"(?<=\s)\[|\]\s*$|\ufeff", "", text).strip("\n\x1a"))
    cells = cells[: filled(cells)]
    name = cells.pop(0) if cells and not is_number(cells[0]) else None
    while name and cells and _STAMP.fullmatch(cells[0]):
        cells.pop(0)
    is_invalid = cells[-1:] == ["INVALID"]
    if len(cells) > 2 and cells[-1] in _SEVERITIES:
        del cells[-2:]
    start = cells[:20]
    if not start or start[0] in (":", "=") or 2 * len(number_places(start)) <= len(start):
        return None
    is_title = len(cells) == 1 and (name is None or setting(text) is not None)
    return None if is_title else _Line(name and name.rstrip(":"), cells, is_invalid)


def _numbers(cells: list[str], dialect: Dialect, place: str) -> Floats:
    values = [dialect.number(cell) for cell in cells]
    if None in values:
        raise InputError(f"{place}: {quoted(cells[values.index(None)])} is not a number")
    return np.array(values, np.float64)
