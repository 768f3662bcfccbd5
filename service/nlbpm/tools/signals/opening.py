"""Open a file of signals as a table, whatever kind of file it is."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import TextIO

from nlbpm.files.kinds import Kind, kind_of
from nlbpm.files.sdds import read_sdds
from nlbpm.files.table import Columns, Table
from nlbpm.files.table.waveforms import has_a_waveform_a_line, read_waveforms
from nlbpm.files.text import open_text
from nlbpm.tools.array_files import read_array_file
from nlbpm.tools.signals.from_arrays import table_of_arrays, table_of_pages

_SAMPLE_LINES = 64
_LONGEST_WAVEFORM = 50_000_000  # characters


@contextmanager
def open_signal_table(
    path: Path, columns: Sequence[str] | None, decimal: str | None, is_one_bpm: bool = True
) -> Iterator[Columns]:
    if kind_of(path) is Kind.SDDS:
        yield table_of_pages(path, read_sdds(path), is_one_bpm)
    elif arrays := read_array_file(path):
        yield table_of_arrays(path, arrays)
    else:
        with open_text(path) as stream:
            sample = _first_lines(stream)
            # Whoever numbers the columns sees columns in the file.
            are_numbered = bool(columns) and all(name.isdecimal() for name in columns or ())
            if not are_numbered and has_a_waveform_a_line(sample):
                yield read_waveforms(path, sample, chain(sample, stream), decimal)
            else:
                yield Table(stream, path, decimal, "".join(sample))


def _first_lines(stream: TextIO) -> list[str]:
    lines: list[str] = []
    while len(lines) < _SAMPLE_LINES and sum(map(len, lines)) < _LONGEST_WAVEFORM:
        if not (line := stream.readline(_LONGEST_WAVEFORM)):
            break
        lines.append(line)
    return lines
