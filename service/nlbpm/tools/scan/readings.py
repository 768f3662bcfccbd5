"""What a scan measured, and the table that it is saved as."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Floats

MODES = ("nonlinear", "linear")
PLANES = ("x", "y")


@dataclass(frozen=True, eq=False)
class Readings:
    knobs: tuple[str, ...]
    bpms: tuple[str, ...]
    settings: Floats  # (readings, knobs)
    positions: Floats  # (readings, BPMs, MODES, PLANES), in mm on the ring's axes; NaN where not usable


def position_heading(bpm: str, mode: str, plane: str) -> str:
    """As the IOC names that PV."""
    return f"{bpm}:{mode.upper()}_{plane.upper()}"


def as_csv(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([headings, *rows])
    return text.getvalue().encode()


def readings_csv(readings: Readings) -> bytes:
    headings = [
        position_heading(bpm, mode, plane) for bpm in readings.bpms for mode in MODES for plane in PLANES
    ]
    positions = readings.positions.reshape(len(readings.settings), -1).round(7)
    return as_csv([*readings.knobs, *headings], np.hstack([readings.settings, positions]).tolist())
