"""A lattice model's twiss table, from MAD-X, MAD-NG, PTC or elegant, in one form."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted
from nlbpm.files.kinds import Kind, kind_of
from nlbpm.files.sdds import read_sdds
from nlbpm.files.text import StrPath
from nlbpm.files.tfs import TfsTable, read_tfs

# Each quantity's headings in a TFS table. MAD-X and PTC write each other's columns too, filled with zeros.
_TFS = {
    "s": ("S",),
    "length": ("L",),
    "k1l": ("K1L",),
    "beta_x": ("BETX", "BETA11"),
    "beta_y": ("BETY", "BETA22"),
    "alpha_x": ("ALFX", "ALFA11"),
    "alpha_y": ("ALFY", "ALFA22"),
    "phase_x": ("MUX", "MU1"),
    "phase_y": ("MUY", "MU2"),
    "dispersion_x": ("DX", "DISP1"),
    "dispersion_y": ("DY", "DISP3"),
}
_ELEGANT = {
    "s": "s",
    "beta_x": "betax",
    "beta_y": "betay",
    "alpha_x": "alphax",
    "alpha_y": "alphay",
    "phase_x": "psix",
    "phase_y": "psiy",
    "dispersion_x": "etax",
    "dispersion_y": "etay",
}
_REQUIRED = ("beta_x", "beta_y", "phase_x", "phase_y")
_SOUND_AT_BPMS = (*_REQUIRED, "alpha_x", "alpha_y")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?|[-+]?nan", re.ASCII | re.IGNORECASE)
_ROUNDING = 0.01  # of a turn: how far a printed tune may fall short of the last phase


@dataclass(frozen=True, eq=False)
class ModelTable:
    """Every row of the table, in its order. What the table lacks is NaN. The arrays are read-only."""

    path: StrPath
    names: tuple[str, ...]
    keywords: tuple[str, ...]  # in capitals, in the program's own words: QUADRUPOLE or KQUAD; "" if not given
    s: Floats  # m, at the element's exit unless the program was told otherwise; so are the optics
    length: Floats  # m
    k1l: Floats  # 1/m, positive where it focuses in x
    beta_x: Floats  # m
    beta_y: Floats
    alpha_x: Floats
    alpha_y: Floats
    phase_x: Floats  # rad
    phase_y: Floats
    dispersion_x: Floats  # m, by Δp/p
    dispersion_y: Floats
    tune_x: float  # with its whole part
    tune_y: float
    momentum_compaction: float
    circumference: float  # m
    places: tuple[str, ...]  # where the file has each row, such as "line 8"
    faults: Mapping[
        int, str
    ]  # by row: a β, α or phase that is no use. It is NaN, and an error only at a BPM.

    def rows_of(self, bpms: Sequence[str]) -> Ints:
        """Each BPM's row, by its name in any letter case, or −1. Raises for none at all, two, or a bad one."""
        wanted = {name.casefold() for name in bpms}
        found: dict[str, int] = {}
        for row, name in enumerate(self.names):
            if name.casefold() not in wanted:
                continue
            place = f"{self.path}, {self.places[row]}"
            if (first := found.setdefault(name.casefold(), row)) != row:
                raise InputError(
                    f"{place}: {quoted(name)} is also on {self.places[first]}; "
                    "give each BPM a name of its own in the lattice"
                )
            if row in self.faults:
                raise InputError(f"{place}: {self.faults[row]}")
        if not found:
            example = (self.monitors() or self.names)[-1]
            raise InputError(
                f"{self.path}: no row is named after a BPM of the ring; the table has names such as {quoted(example)}"
                + (f", the ring such as {quoted(bpms[0])}" if bpms else "")
            )
        return np.array([found.get(name.casefold(), -1) for name in bpms], np.int64)

    def monitors(self) -> list[str]:
        """The names of the elements that look like BPMs."""
        rows = zip(self.names, self.keywords, strict=True)
        return [name for name, keyword in rows if "MON" in keyword or "bpm" in name.casefold()]


def read_model_table(path: StrPath) -> ModelTable:
    """Read a TFS table or elegant's SDDS file, compressed or not."""
    kind = kind_of(path)
    if kind not in (None, Kind.SDDS):
        what = kind.value.partition(";")[0]
        raise InputError(f"{path}: this is {what}; a model is a twiss table in TFS, or in elegant's SDDS")
    return _from_elegant(path) if kind else _from_tfs(path)


def _from_tfs(path: StrPath) -> ModelTable:
    headings = [heading for choices in _TFS.values() for heading in choices]
    table = read_tfs(path, ["NAME", "KEYWORD", "KIND", *headings])
    _check_header(table, f"{path}, line {table.header_line}")
    faults: dict[int, str] = {}
    columns = {}
    for quantity, choices in _TFS.items():
        present = [heading for heading in choices if heading in table.columns]
        filled = [heading for heading in present if any(_number(cell) for cell in table.columns[heading])]
        if present:
            heading = (filled or present)[0]
            columns[quantity] = _column(quantity, heading, table.columns[heading], faults)
    for plane in "xy":
        columns[f"phase_{plane}"] *= 2 * np.pi

    def parameter(*names: str) -> float:
        values = [_number(table.parameters[name]) for name in names if name in table.parameters]
        return next((value for value in values if math.isfinite(value)), math.nan)

    # All three differentiate by ΔE/pc, which is Δp/p times v/c. MAD-NG gives 1/γ² only as part of its slip factor.
    gamma = parameter("GAMMA")
    inverse_gamma_squared = gamma**-2 if gamma > 1 else parameter("ALFAP") - parameter("ETAP")
    if 0 < inverse_gamma_squared < 1:
        for quantity in columns.keys() & {"dispersion_x", "dispersion_y"}:
            columns[quantity] *= math.sqrt(1 - inverse_gamma_squared)
    return _assembled(
        path,
        table.columns["NAME"],
        table.columns.get("KEYWORD") or table.columns.get("KIND"),
        columns,
        tunes=(parameter("Q1"), parameter("Q2")),
        momentum_compaction=parameter("ALPHA_C", "ALFAP", "ALFA"),
        circumference=parameter("LENGTH"),
        places=[f"line {line}" for line in table.lines],
        faults=faults,
    )


def _check_header(table: TfsTable, place: str) -> None:
    required = [("NAME",), *(_TFS[quantity] for quantity in _REQUIRED)]
    if lacking := [choices for choices in required if not set(choices) & set(table.header)]:
        if {"BETA11", "MU1"} & set(table.header) and not {"BETX", "MUX"} & set(table.header):
            names = [choices[-1] for choices in lacking]
            remedy = "have MAD-NG or PTC write name, s, beta11, beta22, alfa11, alfa22, mu1 and mu2"
        else:
            names = [choices[0] for choices in lacking]
            remedy = "in MAD-X, use select, flag=twiss, column=name,s,betx,bety,alfx,alfy,mux,muy"
        raise InputError(f"{place}: the table lacks {', '.join(names)}; {remedy}")
    for heading in ("NAME", *(heading for quantity in _SOUND_AT_BPMS for heading in _TFS[quantity])):
        if table.header.count(heading) > 1:
            raise InputError(f"{place}: two columns are named {heading}")


def _from_elegant(path: StrPath) -> ModelTable:
    file = read_sdds(path)
    page = file.pages[0]
    required = ["ElementName", *(_ELEGANT[quantity] for quantity in _REQUIRED)]
    if lacking := [heading for heading in required if heading not in page.columns]:
        raise InputError(
            f"{path}: this SDDS file lacks the columns {', '.join(lacking)}; give the file of elegant's &twiss_output"
        )
    if any(not np.array_equal(other.columns["psix"], page.columns["psix"]) for other in file.pages[1:]):
        raise InputError(
            f"{path}: its {len(file.pages)} pages have different optics; keep one, with sddsconvert -keepPages=N"
        )
    for quantity, heading in _ELEGANT.items():
        expected = {"s": "m", "beta": "m", "phase": "rad", "dispersion": "m"}.get(quantity.split("_")[0])
        if expected and (unit := file.units.get(heading, expected)) != expected:
            raise InputError(
                f"{path}: {heading} is in {unit}; convert it to {expected}, as elegant writes it"
            )
    faults: dict[int, str] = {}
    columns = {
        quantity: _column(quantity, heading, page.columns[heading].tolist(), faults)
        for quantity, heading in _ELEGANT.items()
        if heading in page.columns
    }
    names = [str(name) for name in page.columns["ElementName"]]
    # Unless rows have been taken out, as they are where only BPMs are left, one element ends where the next starts.
    is_whole = names[:1] == ["_BEG_"] and "s" in columns
    if is_whole:
        columns["length"] = np.diff(columns["s"], prepend=columns["s"][0])
    keywords = page.columns.get("ElementType")
    return _assembled(
        path,
        names,
        None if keywords is None else [str(keyword) for keyword in keywords],
        columns,
        tunes=(_number(page.parameters.get("nux", "nan")), _number(page.parameters.get("nuy", "nan"))),
        momentum_compaction=_number(page.parameters.get("alphac", "nan")),
        circumference=float(np.ptp(columns["s"])) if is_whole else math.nan,
        places=[f"row {row}" for row in range(1, len(names) + 1)],
        faults=faults,
    )


def _number(cell: Any) -> float:
    """Infinite for what is not a number."""
    text = str(cell)
    return float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else math.inf


def _column(quantity: str, heading: str, cells: Sequence[Any], faults: dict[int, str]) -> Floats:
    values = np.array([_number(cell) for cell in cells], float)
    bad = np.isinf(values) | (quantity.startswith("beta") & (values <= 0))
    for row in np.flatnonzero(bad).tolist() if quantity in _SOUND_AT_BPMS else ():
        cell = str(cells[row])
        if math.isinf(values[row]):
            hint = "; the decimal mark in a TFS table is a point" if "," in cell else ""
            faults.setdefault(row, f"{quoted(cell)} in column {heading} is not a finite number{hint}")
        else:
            faults.setdefault(row, f"{heading} is {cell}, but β must be positive")
    return np.where(bad, np.nan, values)


def _assembled(
    path: StrPath,
    names: Sequence[str],
    keywords: Sequence[str] | None,
    columns: dict[str, Floats],
    *,
    tunes: tuple[float, float],
    momentum_compaction: float,
    circumference: float,
    places: Sequence[str],
    faults: dict[int, str],
) -> ModelTable:
    if not names:
        raise InputError(f"{path}: the table has no rows")
    arrays = {quantity: columns.get(quantity, np.full(len(names), np.nan)) for quantity in _TFS}
    for array in arrays.values():
        array.flags.writeable = False
    return ModelTable(
        path=path,
        names=tuple(names),
        keywords=tuple(keyword.upper() for keyword in keywords or [""] * len(names)),
        **arrays,
        tune_x=_whole_tune(tunes[0], arrays["phase_x"], f"{path}: in x"),
        tune_y=_whole_tune(tunes[1], arrays["phase_y"], f"{path}: in y"),
        momentum_compaction=momentum_compaction,
        circumference=circumference,
        places=tuple(places),
        faults=faults,
    )


def _whole_tune(tune: float, phases: Floats, place: str) -> float:
    """PTC gives only a tune's fraction; the whole part is the least that has room for the table's phases."""
    known = phases[np.isfinite(phases)]
    if not (0 < tune < math.inf and len(known)):
        return math.nan
    turns = float(np.ptp(known)) / (2 * np.pi)
    if tune < 1:
        return tune + max(math.ceil(turns - tune - _ROUNDING), 0)
    if math.pi * tune < turns < 2 * math.pi * (tune + _ROUNDING):
        raise InputError(
            f"{place}, the phase advances by {turns:.4g} turns though the tune is {tune:g}; "
            "a TFS table's phases are in turns, so divide them by 2π"
        )
    return tune
