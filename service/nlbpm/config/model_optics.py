"""A lattice model's optics at the BPMs, from its twiss table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.beam.optics.values import MODEL_COLUMNS, ModelOptics, Quadrupoles
from nlbpm.config.model_table import ModelTable, read_model_table
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted, suggest
from nlbpm.files.text import StrPath


def read_model_optics(
    path: StrPath, names: Sequence[str], exciters: Sequence[str | None] = (None, None)
) -> ModelOptics:
    """The model at the BPMs of these names, in any letter case. One that the table lacks gets NaN.

    The table may start anywhere in the ring. `exciters` names the element that shakes each plane.
    """
    table = read_model_table(path)
    rows = table.rows_of(names)
    columns: dict[str, Any] = {
        name: np.where(rows >= 0, getattr(table, name)[rows], np.nan) for name in MODEL_COLUMNS
    }
    laps = _laps(rows)
    tunes = table.tune_x, table.tune_y
    if np.isfinite(tunes).all():
        columns["phase_x"] += 2 * np.pi * table.tune_x * laps
        columns["phase_y"] += 2 * np.pi * table.tune_y * laps
        stretches = None
    else:
        stretches = laps
    x, y = (_exciter_phase(table, name, plane, rows, laps) for plane, name in enumerate(exciters))
    return ModelOptics(
        **columns, tunes=tunes, stretches=stretches, quadrupoles=_quadrupoles(table), exciter_phases=(x, y)
    )


def _laps(rows: Ints) -> Ints:
    """How often the table's end is passed on the way to each BPM. Neighbours listed out of order pass none."""
    known = rows >= 0
    rank = np.argsort(np.argsort(rows[known]))
    steps = np.diff(rank, prepend=rank[0])
    passes = np.zeros(len(rows), np.int64)
    passes[known] = (2 * steps <= -len(rank)).astype(np.int64) - (2 * steps > len(rank))
    return np.cumsum(passes)


def _exciter_phase(table: ModelTable, name: str | None, plane: int, rows: Ints, laps: Ints) -> float:
    if name is None:
        return np.nan
    found = [row for row, each in enumerate(table.names) if each.casefold() == name.casefold()]
    if not found:
        hint = suggest(name, table.names)
        raise InputError(f"{table.path}: no row is named after the exciter, {quoted(name)}; {hint}")
    if len(found) > 1:
        raise InputError(f"{table.path}: {len(found)} rows are named after the exciter, {quoted(name)}")
    phase = float((table.phase_x, table.phase_y)[plane][found[0]])
    if not np.isfinite(phase):
        raise InputError(f"{table.path}, {table.places[found[0]]}: the exciter's phase is not a number")
    if not laps.any():
        return phase
    tune = (table.tune_x, table.tune_y)[plane]
    if np.isnan(tune):
        raise InputError(
            f"{table.path}: the table starts at another BPM than the ring file, so the exciter needs its Q1 and Q2"
        )
    is_past_the_end = found[0] < rows[rows >= 0][0]
    return phase + 2 * np.pi * tune * int(is_past_the_end)


def _quadrupoles(table: ModelTable) -> Quadrupoles | None:
    """Each focusing element as a thin lens at its middle; the table has the optics at its exit."""
    strength = np.abs(table.k1l)
    if np.isnan(strength).all():
        # A table without strengths still says where the quadrupoles are. One of a FODO cell has |K1L|·β near 2.
        is_quadrupole = np.array(["QUAD" in keyword for keyword in table.keywords])
        strength = is_quadrupole * 2 / np.sqrt(table.beta_x * table.beta_y)
    beta, phase = np.array([table.beta_x, table.beta_y]), np.array([table.phase_x, table.phase_y])
    lenses = (strength > 0) & np.isfinite(beta + phase).all(axis=0)
    if not lenses.any():
        return None
    middle: Floats = phase - np.nan_to_num(table.length) / (2 * beta)
    return Quadrupoles(middle[:, lenses], (strength * beta)[:, lenses])
