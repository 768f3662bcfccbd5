"""A lattice model's dispersion at the BPMs, and its momentum compaction."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.config.model_table import read_model_table
from nlbpm.config.ring import Ring


@dataclass(frozen=True, eq=False)
class ModelDispersion:
    """NaN stands for what the model does not give."""

    at_bpms: Floats  # (BPMs, planes), in m
    momentum_compaction: float


def read_model_dispersion(ring: Ring, path: Path | None = None) -> ModelDispersion:
    """From this twiss table, or else from the ring file's if it has one."""
    if path is None and ring.file.optics and ring.file.optics.model:
        path = ring.path.parent / ring.file.optics.model
    if path is None:
        return ModelDispersion(np.full((len(ring.bpms), 2), np.nan), math.nan)
    table = read_model_table(path)
    rows = table.rows_of(ring.names)
    dispersion = np.column_stack([table.dispersion_x, table.dispersion_y])[rows]
    dispersion[rows < 0] = np.nan
    return ModelDispersion(dispersion, table.momentum_compaction)
