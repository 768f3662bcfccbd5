"""A scan's results as a table for the terminal, and as CSV."""

import math
from collections.abc import Iterator

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.files.terminal import aligned, counted, some
from nlbpm.tools.scan.dispersion import Dispersion
from nlbpm.tools.scan.lines import Lines
from nlbpm.tools.scan.readings import MODES, PLANES, Readings, as_csv

_MICRONS = 1e3
_SIGNIFICANT = 3.0  # errors


def main_mode(lines: Lines) -> int:
    """The nonlinear one, unless a table had only linear positions."""
    return 0 if lines.counts[:, 0].any() else 1


def _with_error(value: float, error: float) -> str:
    """To the error's second digit."""
    if math.isnan(value):
        return ""
    if not error > 1e-6 * abs(value):
        return f"{value:.6g}"
    last = math.floor(math.log10(error)) - 1
    if -7 <= last <= 0:
        return f"{value:.{-last}f} +- {error:.{-last}f}"
    digits = max(math.floor(math.log10(abs(value) or error)) - last, 0)
    return f"{value:.{digits}e} +- {error:.1e}"


def _plain(value: float, digits: int) -> str:
    return "" if math.isnan(value) else f"{value:.{digits}f}"


def _columns(readings: Readings, lines: Lines, dispersion: Dispersion | None) -> dict[str, list[str]]:
    mode, columns = main_mode(lines), {"BPM": list(readings.bpms)}
    for plane, letter in enumerate(PLANES):
        at = np.s_[:, mode, plane]
        for knob in range(len(readings.knobs)):
            if dispersion and knob == 0:
                columns[f"D{letter}"] = list(map(_with_error, dispersion.measured[at], dispersion.errors[at]))
                if np.isfinite(dispersion.scales[at]).any():
                    columns[f"model D{letter}"] = [_plain(value, 4) for value in dispersion.model[:, plane]]
                    scales = dispersion.scales[at], dispersion.scale_errors[at]
                    columns[f"scale {letter}"] = list(map(_with_error, *scales))
            else:
                heading = (
                    f"slope {letter}" if len(readings.knobs) == 1 else f"slope {letter}, knob {knob + 1}"
                )
                columns[heading] = list(map(_with_error, lines.slopes[knob][at], lines.errors[knob][at]))
    for each, name in enumerate(MODES):
        for plane, letter in enumerate(PLANES):
            departures = _MICRONS * lines.departures[:, each, plane]
            columns[f"{name} {letter}"] = [_plain(value, 1) for value in departures]
    return columns


def _findings(readings: Readings, lines: Lines, dispersion: Dispersion | None) -> Iterator[str]:
    names, mode = np.array(readings.bpms), main_mode(lines)
    for each, name in enumerate(MODES):
        if np.isfinite(departures := lines.departures[:, each]).any():
            bpm, plane = np.unravel_index(np.nanargmax(departures), departures.shape)
            size = _MICRONS * departures[bpm, plane]
            yield f"Largest departure in {name} mode: {size:,.1f} um, in {PLANES[plane]} at {names[bpm]}."
    unfitted = np.isnan(lines.slopes[0, :, mode]).all(axis=1)
    partial = ~unfitted & (lines.counts[:, mode].max(axis=1) < len(lines.settings))
    if unfitted.any():
        yield f"Usable at too few settings for a slope: {some(names[unfitted].tolist())}."
    if partial.any():
        yield f"Usable at only some of the settings: {some(names[partial].tolist())}."
    if dispersion is None:
        return
    scales, errors = dispersion.scales[:, mode, 0], dispersion.scale_errors[:, mode, 0]
    if not np.isfinite(scales).any():
        yield "No scales: they need a model with dispersion at the BPMs, from optics.model or --model."
        return
    common = float(np.nanmedian(scales))
    yield (
        f"The median scale in x is {common:.4f}, over {counted(int(np.isfinite(scales).sum()), 'BPM')}. "
        "An error in the momentum compaction would change all of them alike."
    )
    if (backwards := scales < -_SIGNIFICANT * np.nan_to_num(errors)).any():
        yield f"Moving against the model's dispersion: {some(names[backwards].tolist())}."


def as_text(readings: Readings, lines: Lines, dispersion: Dispersion | None) -> str:
    count = int(np.isfinite(readings.settings).all(axis=1).sum())
    text = [f"{counted(count, 'reading')} at {len(lines.settings):,} settings."]
    for knob, (name, values) in enumerate(zip(readings.knobs, lines.settings.T, strict=True), 1):
        text.append(f"Knob {knob}, {name}, went from {values.min():.12g} to {values.max():.12g}.")
    what = "Slopes are in mm per unit of the knob"
    if dispersion:
        what = f"The momentum changed by {dispersion.momentum_range:.3%}. D is in m"
    text.append(f"{what}, in {MODES[main_mode(lines)]} mode.")
    text.append("Under a mode's name is its largest departure from a straight line, in um.")
    columns = _columns(readings, lines, dispersion)
    table = aligned([list(columns), *zip(*columns.values(), strict=True)])
    return "\n".join([*text, "", *table, "", *_findings(readings, lines, dispersion)])


def results_csv(readings: Readings, lines: Lines, dispersion: Dispersion | None) -> bytes:
    """A row for each BPM, mode and plane."""
    columns: dict[str, Floats] = {}
    for knob in range(len(readings.knobs)):
        number = str(knob + 1) if knob else ""
        columns |= {f"slope{number}": lines.slopes[knob], f"slope{number}_err": lines.errors[knob]}
    columns["departure"] = lines.departures
    if dispersion:
        columns |= {
            "dispersion": dispersion.measured,
            "dispersion_err": dispersion.errors,
            "model_dispersion": np.broadcast_to(dispersion.model[:, None], dispersion.measured.shape),
            "scale": dispersion.scales,
            "scale_err": dispersion.scale_errors,
        }
    rows = []
    for at in np.ndindex(lines.counts.shape):
        bpm, mode, plane = at
        numbers = [f"{values[at]:.9g}" for values in columns.values()]
        rows.append([readings.bpms[bpm], MODES[mode], PLANES[plane], lines.counts[at], *numbers])
    return as_csv(["bpm", "mode", "plane", "settings", *columns], rows)
