"""Worst position error against radius in Sirius's ring BPM, with its closed form as the truth.

It prints a table and draws docs/images/accuracy.png.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import nlbpm
from sirius import RADIUS, exact_signals, polynomial_position

PICTURE = Path(__file__).parent.parent / "docs" / "images" / "accuracy.png"
RADII = np.arange(1, 221) / 20  # mm
COLOURS = "#c8372d", "#e08a00", "#1565b0"


def worst_errors():
    """For each method, in µm, the worst error within each radius; NaN once the fit flags any beam."""
    bpm = nlbpm.load_map("sirius-ring")
    beams = RADII[:, None] * np.exp(1j * np.radians(np.arange(0, 360, 0.25)))
    signals = exact_signals(beams).reshape(-1, 4)
    fit = nlbpm.fit_position(bpm, signals)
    methods = {
        "Difference over sum": nlbpm.linear_position(bpm, signals),
        "Sirius's 15-term polynomial": polynomial_position(signals),
        "nlbpm's fit": (fit.x, fit.y),
    }
    return {
        name: 1e3 * np.maximum.accumulate(np.abs((x + 1j * y).reshape(beams.shape) - beams).max(axis=1))
        for name, (x, y) in methods.items()
    }


def draw(errors, path):
    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    axes = figure.subplots()
    for (name, error), colour in zip(errors.items(), COLOURS, strict=True):
        axes.semilogy(RADII, error, color=colour, linewidth=2)
        at = np.searchsorted(RADII, 8.5)
        axes.annotate(
            name, (RADII[at], error[at]), (-8, 4), textcoords="offset points", ha="right", color=colour
        )
    edge = RADII[np.isfinite(errors["nlbpm's fit"])].max()
    axes.axvspan(edge, RADII[-1], color="0.93", zorder=0)
    axes.text(
        (edge + RADII[-1]) / 2, 0.3, "the fit\nflags\nbeams", ha="center", va="center", color="0.35", size=9
    )
    axes.set_yticks(10.0 ** np.arange(-2, 5), ["10 nm", "100 nm", "1 µm", "10 µm", "100 µm", "1 mm", "10 mm"])
    axes.set(
        xlim=(0, RADII[-1]),
        ylim=(3e-3, 1e4),
        xlabel="Distance from the centre (mm)",
        ylabel="Worst error within it",
    )
    axes.set_title(f"A round pipe of {RADIUS:g} mm radius, against its closed form", size=11)
    axes.minorticks_off()
    axes.grid(axis="y", color="0.88")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=PICTURE, help="the picture to write")
    path, errors = parser.parse_args().output, worst_errors()
    shown = np.array([2, 4, 6, 8, 9.6])
    print(f"{'Worst error in µm within':30}" + "".join(f"{radius:>7g} mm" for radius in shown))
    for name, error in errors.items():
        print(f"{name:30}" + "".join(f"{value:10.4g}" for value in np.interp(shown, RADII, error)))
    draw(errors, path)


if __name__ == "__main__":
    main()
