"""The paper's pictures of a scan: linearity, the grid and the dispersion. They need matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from nlbpm.arrays import Floats
from nlbpm.tools.scan.dispersion import Dispersion
from nlbpm.tools.scan.lines import Lines
from nlbpm.tools.scan.readings import MODES, PLANES, Readings
from nlbpm.tools.scan.report import main_mode

_STYLES: tuple[dict[str, Any], ...] = (
    {"color": "#1565b0", "linestyle": "-", "marker": "o", "markersize": 3},
    {"color": "#c8372d", "linestyle": "--", "marker": "s", "markersize": 3},
)
_FAINT = "#9aa1ab"
_USUAL_BPMS = 3
_GRID_LINES = 40  # Settings of a knob within a fortieth of its range lie on one line of the grid.
_MICRONS = 1e3


def _travel(lines: Lines) -> Floats:
    """(BPMs, PLANES)."""
    return np.asarray(np.nan_to_num(np.ptp(lines.fitted[:, :, main_mode(lines)], axis=0)))


def draw_scan(
    readings: Readings, lines: Lines, dispersion: Dispersion | None, places: Floats, bpms: Sequence[int]
) -> Figure:
    """Without `bpms`, those at which the beam moved most are shown."""
    if not bpms:
        travel = _travel(lines)
        size = travel.max(axis=1) if len(readings.knobs) == 1 else travel.prod(axis=1)
        bpms = sorted(np.argsort(-size)[:_USUAL_BPMS].tolist())
    figure = Figure(figsize=(max(4 * len(bpms), 8), 9 if dispersion else 7.5), layout="constrained")
    halves = figure.add_gridspec(2, 1, height_ratios=(1, 1) if dispersion else (2, 1))
    upper, lower = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    if len(readings.knobs) == 1:
        _draw_linearity(upper, readings, lines, bpms)
    else:
        for axes, bpm in zip(upper.subplots(1, len(bpms), squeeze=False)[0], bpms, strict=True):
            _draw_grid(axes, readings.bpms[bpm], lines, bpm)
    upper.axes[0].legend()
    if dispersion:
        _draw_dispersion(lower, dispersion, places, main_mode(lines))
    else:
        _draw_departures(lower.subplots(), lines, places)
    return figure


def _draw_linearity(figure: SubFigure, readings: Readings, lines: Lines, bpms: Sequence[int]) -> None:
    knob, panels = lines.settings[:, 0], figure.subplots(2, len(bpms), sharex=True, squeeze=False)
    for (top, bottom), bpm in zip(panels.T, bpms, strict=True):
        plane = int(_travel(lines)[bpm].argmax())
        means, fitted = lines.means[:, bpm, :, plane], lines.fitted[:, bpm, :, plane]
        for mode, name in enumerate(MODES):
            top.plot(knob, means[:, mode], label=name, **_STYLES[mode])
            bottom.plot(knob, _MICRONS * (means - fitted)[:, mode], **_STYLES[mode])
        top.set_title(readings.bpms[bpm], parse_math=False)
        top.set_ylabel(f"{PLANES[plane]} (mm)")
        bottom.locator_params(axis="x", nbins=4)
        bottom.set_ylabel("off its line (µm)")
        bottom.set_xlabel(readings.knobs[0], parse_math=False)


def _draw_grid(axes: Axes, name: str, lines: Lines, bpm: int) -> None:
    shares = (lines.settings - lines.settings.min(axis=0)) / np.ptp(lines.settings, axis=0)
    for mode, mode_name in enumerate(MODES):
        points, gap = [], np.full((1, 2), np.nan)
        for held in (0, 1):
            order = np.argsort(shares[:, held])
            for line in np.split(order, np.flatnonzero(np.diff(shares[order, held]) > 1 / _GRID_LINES) + 1):
                points += [lines.means[line[np.argsort(shares[line, 1 - held])], bpm, mode], gap]
        axes.plot(*np.vstack(points).T, label=mode_name, linewidth=1, **_STYLES[mode])
    axes.set_title(name, parse_math=False)
    axes.set(xlabel="x (mm)", ylabel="y (mm)")


def _draw_departures(axes: Axes, lines: Lines, places: Floats) -> None:
    for mode in range(len(MODES)):
        axes.plot(places, _MICRONS * np.fmax(*lines.departures[:, mode].T), linewidth=0.7, **_STYLES[mode])
    axes.set(xlabel="s", ylabel="largest departure (µm)", ylim=(0, None))


def _draw_dispersion(figure: SubFigure, dispersion: Dispersion, places: Floats, mode: int) -> None:
    top, bottom = figure.subplots(2, 1, sharex=True)
    top.plot(places, dispersion.model[:, 0], color=_FAINT, label="model")
    for plane, colour in enumerate((_STYLES[0]["color"], "#2e8b57")):
        at, style = np.s_[:, mode, plane], {"fmt": "o", "markersize": 3, "color": colour}
        top.errorbar(places, dispersion.measured[at], dispersion.errors[at], label=PLANES[plane], **style)
        bottom.errorbar(places, dispersion.scales[at], dispersion.scale_errors[at], **style)
    bottom.axhline(1, color=_FAINT)
    top.set_ylabel("dispersion (m)")
    top.legend(ncols=3)
    bottom.set(xlabel="s", ylabel="scale")
