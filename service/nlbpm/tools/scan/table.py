"""A scan from a table: a column for each knob, and each BPM's positions or its raw signals."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.errors import InputError
from nlbpm.files.table import Chunk, Table, heading_key, open_table
from nlbpm.pipeline.positions import Column
from nlbpm.tools.bpms import BpmSet, BpmSetup
from nlbpm.tools.scan.readings import MODES, PLANES, Readings, position_heading
from nlbpm.tools.signals.columns import button_columns, columns_by_name, name_column

_MOST_NUMBERS = 40_000_000
_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "nm": 1e-6}
Places = dict[tuple[int, int], int]  # the column of each (mode, plane) that a table has


class ScanTable:
    """`unit` is that of positions whose heading names none."""

    def __init__(self, table: Table, bpms: BpmSet, knobs: Sequence[str], unit: str) -> None:
        assert bpms.source is not None
        self._table, self._bpms, self._ring, self._unit = table, bpms, bpms.source, unit
        self._knobs = [table.column(knob) for knob in knobs]
        self._knob_names = tuple(
            table.header[at] if table.header else f"column {at + 1}" for at in self._knobs
        )
        self._columns_of: dict[str, list[int]] = {}
        for column, heading in enumerate(table.header or ()):
            if column not in self._knobs:
                self._columns_of.setdefault(self._key(heading), []).append(column)
        self.problem: str | None = None

    def read(self, columns: Sequence[str] | None) -> Readings:
        if (label := name_column(self._table)) is not None:
            return self._read_named_rows(label, columns)
        if columns:
            raise InputError(
                f"{self._table.path}: --columns needs a column headed bpm, which names each row's"
            )
        return self._read_side_by_side()

    def _key(self, heading: str) -> str:
        """12W:X, RING:12W:X and `12w x (mm)` are one."""
        return re.sub(r"[:.]", "", heading_key(heading.strip().removeprefix(self._ring.prefix)))

    def _position_columns(self, bpm: str) -> Places:
        """A plain X or Y is in the ring file's mode."""
        places: Places = {}
        for mode, plane in np.ndindex(2, 2):
            headings = [position_heading(bpm, MODES[mode], PLANES[plane])]
            if MODES[mode] == self._ring.file.mode:
                headings.append(f"{bpm}:{PLANES[plane]}")
            for heading in headings:
                found = self._columns_of.get(self._key(heading), [])
                if len(found) > 1:
                    raise InputError(
                        f"{self._table.path}: {len(found)} columns could be {heading.lstrip(':')}"
                    )
                if found:
                    places.setdefault((mode, plane), found[0])
        return places

    def _rows(self, wanted: list[int], label: int | None = None) -> tuple[Floats, Chunk]:
        """The values are put in the table's own columns."""
        if both := set(wanted) & set(self._knobs):
            raise InputError(f"{self._table.path}: column {min(both) + 1} cannot be both a knob and a button")
        wanted = [*self._knobs, *wanted]
        rows = self._table.read(
            wanted, max_rows=_MOST_NUMBERS // self._table.width, label=label, keep_bad=True
        )
        if rows.problems:
            first = self._table.error(*min(rows.problems.items()))
            self.problem = f"left out {len(rows.problems):,} unreadable rows; the first: {first}"
        values = np.full((len(rows.lines), self._table.width), np.nan)
        values[:, wanted] = rows.values
        return values, rows

    def _given(self, values: Floats, places: Places) -> Floats:
        positions = np.full((len(values), 2, 2), np.nan)
        for (mode, plane), column in places.items():
            heading = (self._table.header or ())[column].strip()
            unit = match[1].strip() if (match := re.search(r"[(\[](.*)[)\]]$", heading)) else self._unit
            if unit.lower() not in _MILLIMETRES:
                raise InputError(f"{self._table.path}: the unit of {heading!r} is not m, cm, mm, um or nm")
            positions[:, mode, plane] = values[:, column] * _MILLIMETRES[unit.lower()]
        return positions

    def _read_side_by_side(self) -> Readings:
        names = self._ring.names
        buttons = columns_by_name(self._table, names)
        places = {
            name: own for name in names if name not in buttons and (own := self._position_columns(name))
        }
        if not buttons and not places:
            raise InputError(
                f"{self._table.path}: no column is a BPM's; head positions as {names[0]}:X and {names[0]}:Y, "
                f"signals as {names[0]}:1 to {names[0]}:4, or name each row's BPM in a column headed bpm"
            )
        wanted = [column for own in places.values() for column in own.values()]
        values, _ = self._rows(wanted + [column for four in buttons.values() for column in four])
        positions = np.full((len(values), len(names), 2, 2), np.nan)
        for bpm, name in enumerate(names):
            if name in buttons:
                positions[:, bpm] = _fitted(self._bpms[name], values[:, buttons[name]])
            elif name in places:
                positions[:, bpm] = self._given(values, places[name])
        return Readings(self._knob_names, tuple(names), values[:, self._knobs], positions)

    def _read_named_rows(self, label: int, columns: Sequence[str] | None) -> Readings:
        names, places = self._ring.names, {} if columns else self._position_columns("")
        buttons = [] if places else button_columns(self._table, self._bpms.column_order(self._table), columns)
        values, rows = self._rows(buttons or list(places.values()), label)
        # The nth row of each BPM at one setting makes one reading.
        seen: Counter[tuple[str, bytes]] = Counter()
        readings: dict[tuple[bytes, int], int] = {}
        rows_of: dict[str, dict[int, int]] = {}
        for row, (name, line) in enumerate(zip(rows.labels, rows.lines.tolist(), strict=True)):
            if line not in rows.problems:
                if name not in rows_of:
                    self._bpms.named_in(self._table, line, name)
                setting = values[row, self._knobs].tobytes()
                seen[name, setting] += 1
                reading = readings.setdefault((setting, seen[name, setting]), len(readings))
                rows_of.setdefault(name, {})[reading] = row
        settings = np.array([np.frombuffer(setting) for setting, _ in readings]).reshape(-1, len(self._knobs))
        positions = np.full((len(readings), len(names), 2, 2), np.nan)
        for name, own_rows in rows_of.items():
            own = values[list(own_rows.values())]
            found = self._given(own, places) if places else _fitted(self._bpms[name], own[:, buttons])
            positions[list(own_rows), names.index(name)] = found
        return Readings(self._knob_names, tuple(names), settings, positions)


def _fitted(setup: BpmSetup, raw: Floats) -> Floats:
    modes = [setup.locate(setup.order.to_paper(raw), linear=mode == "linear") for mode in MODES]
    return np.array([[samples[Column.X], samples[Column.Y]] for samples in modes]).transpose(2, 0, 1)


def read_scan_table(
    path: Path,
    bpms: BpmSet,
    knobs: Sequence[str],
    warn: Callable[[str], None],
    *,
    unit: str = "mm",
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
) -> Readings:
    with open_table(path, decimal=decimal) as table:
        scan = ScanTable(table, bpms, knobs, unit)
        readings = scan.read(columns)
    if scan.problem:
        warn(scan.problem)
    return readings
