"""The dispersion from a scan of the RF frequency, and each BPM's scale from the model's."""

from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.errors import InputError
from nlbpm.tools.scan.lines import Lines, fit_lines
from nlbpm.tools.scan.readings import Readings

_LEAST_DISPERSION = 0.1  # of the model's largest; below it a scale would be mostly the model's error
_LARGEST_MOMENTUM_RANGE = 0.2
_METRES_A_MM = 1e-3


@dataclass(frozen=True, eq=False)
class Dispersion:
    """Arrays are (BPMs, MODES, PLANES), but for the model's, which is (BPMs, PLANES). Dispersion is in m."""

    measured: Floats
    errors: Floats
    model: Floats
    scales: Floats  # what a BPM reads for a true motion of 1; NaN where the model has little dispersion
    scale_errors: Floats
    momentum_range: float


def _tangents(readings: Readings, at: float) -> Lines:
    """Of parabolas, unless cubics, whose slopes are noisier, show that these are biased by more than that noise."""
    parabolas, cubics = fit_lines(readings, at, 2), fit_lines(readings, at, 3)
    bias, noise = (cubics.slopes - parabolas.slopes)[0, ..., 0], cubics.errors[0, ..., 0]
    known = np.isfinite(bias) & np.isfinite(noise)
    return cubics if np.sum(bias[known] ** 2) > 2 * np.sum(noise[known] ** 2) else parabolas


def find_dispersion(
    readings: Readings, compaction: float, frequency: float | None, model: Floats
) -> Dispersion:
    """The first knob is the RF frequency, or an offset from `frequency`. Δp/p = −(Δf/f) / α.

    The orbit is not quite linear in the momentum, so the slope is taken at the nominal frequency.
    """
    knob = readings.settings[np.isfinite(readings.settings[:, 0]), 0]
    middle = (knob.max() + knob.min()) / 2
    nominal = frequency or abs(middle)
    if np.ptp(knob) > _LARGEST_MOMENTUM_RANGE * abs(compaction) * nominal:
        raise InputError(
            f"an RF frequency from {knob.min():.12g} to {knob.max():.12g} would change the momentum by over "
            f"{_LARGEST_MOMENTUM_RANGE:.0%}; if the knob is an offset, give --rf-frequency in the knob's unit"
        )
    is_offset = abs(middle) < nominal / 2
    lines = _tangents(readings, float(np.clip(0 if is_offset else nominal, knob.min(), knob.max())))
    factor = -compaction * nominal * _METRES_A_MM
    measured, errors = factor * lines.slopes[0], abs(factor) * lines.errors[0]
    size = np.nan_to_num(np.abs(model))
    expected = np.where(size > _LEAST_DISPERSION * size.max(), model, np.nan)[:, None, :]
    momentum_range = float(np.ptp(knob) / abs(compaction * nominal))
    return Dispersion(measured, errors, model, measured / expected, errors / np.abs(expected), momentum_range)
