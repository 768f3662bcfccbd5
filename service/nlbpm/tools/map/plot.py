"""One picture of a response map. It needs matplotlib, from the extra `plot`."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from nlbpm.arrays import Floats
from nlbpm.beam.position.fit import fit_position, linear_position
from nlbpm.maps.linear import FORMULA_NAMES
from nlbpm.maps.response import ResponseMap
from nlbpm.maps.trust import WORST_RESOLUTION
from nlbpm.tools.map.summary import NOISE, reach, resolution

_INK, _FAINT, _BUTTON, _LINEAR, _FIT = "#22272e", "#c4c9d0", "#e08a00", "#c8372d", "#1565b0"
_MOST_NODES = 400  # along an axis


def draw_map(bpm: ResponseMap, title: str) -> Figure:
    low, high = bpm.outline.min(axis=0), bpm.outline.max(axis=0)
    margin = 0.12 * (high - low).min()
    width, height = high - low + 2 * margin
    panel = min(5.0, 4.2 * width / height)  # inches wide
    figure = Figure(
        figsize=(2 * max(panel, 3.6) + 1.9, 2 * panel * height / width + 1.75), layout="compressed"
    )
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    figure.suptitle(f"{title}:  kx = {bpm.kx:.2f} mm,  ky = {bpm.ky:.2f} mm", parse_math=False)
    for axes in panels.flat:
        _draw_chamber(axes, bpm)
        axes.set(
            xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin), aspect="equal"
        )
        axes.set(xlabel="x (mm)", ylabel="y (mm)")
        axes.label_outer()
    x, y = np.meshgrid(*np.linspace(low, high, _MOST_NODES).T)
    _draw_potential(panels[0, 0], bpm, x, y)
    _draw_resolution(panels[0, 1], bpm, x, y)
    _draw_grids(panels[1, 0], panels[1, 1], bpm, x, y)
    return figure


def _draw_chamber(axes: Axes, bpm: ResponseMap) -> None:
    style = "-" if bpm.button_outlines else ":"  # An imported map knows only where its points end.
    axes.plot(*bpm.outline.T, style, color=_INK, linewidth=1.2, zorder=3)
    for line in bpm.button_outlines:
        axes.plot(*line.T, color=_BUTTON, linewidth=4, solid_capstyle="butt", zorder=4)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_potential(axes: Axes, bpm: ResponseMap, x: Floats, y: Floats) -> None:
    phi = bpm.signals(x, y)[..., 3]
    levels = [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5]
    axes.contourf(
        x, y, phi, [-1, *levels, 2], colors=colormaps["Blues"](np.linspace(0, 0.6, len(levels) + 1))
    )
    lines = axes.contour(x, y, phi, levels, colors=_INK, linewidths=0.5)
    axes.clabel(lines, fmt="%g", fontsize=7)
    for number, line in enumerate(bpm.button_outlines, 1):
        middle = len(line) // 2
        along = line[middle + 1] - line[middle - 1]
        outward = 9 * np.array([along[1], -along[0]]) / np.hypot(*along)
        axes.annotate(
            str(number), line[middle], outward, textcoords="offset points", ha="center", va="center"
        )
    share = "share of the sum" if bpm.sum_normalised else "potential φ"
    axes.set_title(f"Button 4's {share}", fontsize=11)


def _draw_resolution(axes: Axes, bpm: ResponseMap, x: Floats, y: Floats) -> None:
    errors, trusted = resolution(bpm, x, y), bpm.trusted(x, y)
    best = float(np.nanmin(errors[trusted]))
    scale = LogNorm(best, 2 * WORST_RESOLUTION * best)
    image = axes.pcolormesh(x, y, errors, norm=scale, cmap="YlGnBu", rasterized=True)
    axes.contour(x, y, trusted, [0.5], colors=_LINEAR, linewidths=1.3)
    bar = axes.figure.colorbar(
        image,
        axes.inset_axes((1.03, 0.05, 0.035, 0.9)),
        extend="max",
        ticks=LogLocator(subs=(1, 2, 5)),
        format="%g",
    )
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    bar.set_label(f"µm for {NOISE:.1%} noise")
    axes.set_title("Resolution, and the trusted region (red)", fontsize=11)


def _draw_grids(left: Axes, right: Axes, bpm: ResponseMap, x: Floats, y: Floats) -> None:
    """A square grid of beams inside the trusted region, as each mode reports it."""
    ticks = MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(0, min(reach(bpm, 1), reach(bpm, 1j)))
    step = float(ticks[1] - ticks[0])
    columns, rows = (step * np.arange(np.ceil(z.min() / step), z.max() / step) for z in (x, y))
    upright, level = np.meshgrid(columns, y[:, 0]), np.meshgrid(rows, x[0])[::-1]
    beam_x, beam_y = (np.hstack(parts) for parts in zip(upright, level, strict=True))
    outside = ~bpm.trusted(beam_x, beam_y)
    beam_x[outside] = beam_y[outside] = np.nan
    signals = bpm.signals(beam_x, beam_y)
    fit = fit_position(bpm, signals)
    left.plot(beam_x, beam_y, color=_FAINT, linewidth=0.7)
    left.plot(*linear_position(bpm, signals), color=_LINEAR, linewidth=0.8)
    right.plot(fit.x, fit.y, color=_FIT, linewidth=0.8)
    left.set_title(f"A {step:g} mm grid by {FORMULA_NAMES[bpm.linear]}", fontsize=11)
    right.set_title("The same grid by the fit", fontsize=11)
