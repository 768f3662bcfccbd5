"""A lattice model's optics at the BPMs, from its twiss table."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from nlbpm.beam.optics.values import ModelOptics
from nlbpm.config.model_table import read_model_table
from nlbpm.files.text import StrPath


def read_model_optics(path: StrPath, names: Sequence[str]) -> ModelOptics:
    """The model at the BPMs of these names, in any letter case. One that the table lacks gets NaN."""
    table = read_model_table(path)
    rows = table.rows_of(names)
    columns = (getattr(table, field.name) for field in fields(ModelOptics))
    return ModelOptics(*(np.where(rows >= 0, column[rows], np.nan) for column in columns))
