"""A response map in figures."""

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.maps.linear import FORMULA_NAMES
from nlbpm.maps.resolution import noise_gain
from nlbpm.maps.response import POINT, ResponseMap

NOISE = 1e-3  # of a centred beam's signal, on each button
SUM_ONLY = (
    "This map is normalised to its sum, so q is only the sum of the four signals and varies with position."
)


def resolution(bpm: ResponseMap, x: Floats, y: Floats) -> Floats:
    """The rms error in µm along the worst direction, for NOISE."""
    return np.asarray(
        1e3 * NOISE * bpm.signals(0, 0).mean() * noise_gain(bpm.signals(x, y), *bpm.gradient(x, y))
    )


def reach(bpm: ResponseMap, direction: complex) -> float:
    """How far the trusted region goes from the origin in that direction, in mm."""
    grid = bpm.grid
    step = min(grid.dx, grid.dy) / 8
    distances = np.arange(
        step / 2, np.hypot(*np.multiply(bpm.potentials.shape[:2], (grid.dy, grid.dx))), step
    )
    trusted = bpm.trusted(distances * direction.real, distances * direction.imag)
    return float(distances[max(int(trusted.argmin()) - 1, 0)])


def summary(bpm: ResponseMap) -> str:
    rows, columns = bpm.potentials.shape[:2]
    left, right, down, up = (reach(bpm, direction) for direction in (-1, 1, -1j, 1j))
    formula = "" if bpm.linear == "sum" else f", for {FORMULA_NAMES[bpm.linear]}"
    lines = {
        "kx, ky": f"{bpm.kx:.4f}, {bpm.ky:.4f} mm{formula}",
        "trusted": f"x from {-left:.1f} to {right:.1f} mm and y from {-down:.1f} to {up:.1f} mm, along the axes",
        "resolution": f"{resolution(bpm, np.zeros(1), np.zeros(1))[0]:.1f} µm at the centre, for {NOISE:.1%} noise",
        "symmetry": "mirrored in both axes" if bpm.mirror_symmetric else "not mirrored in both axes",
        "grid": f"{columns} × {rows} points, {bpm.grid.dx:.4g} × {bpm.grid.dy:.4g} mm apart",
        "identity": bpm.identity,
    }
    if bpm.beam_size != POINT:
        lines["beam size"] = "{:g} × {:g} mm rms".format(*bpm.beam_size)
    return "\n".join([f"{name:12}{text}" for name, text in lines.items()] + [SUM_ONLY] * bpm.sum_normalised)
