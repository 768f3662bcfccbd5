"""The closed form for a round pipe with four buttons: Poisson's integral over each button's arc."""

import numpy as np

SIRIUS_RADIUS = 12.0


def round_pipe_signals(x, y, radius=SIRIUS_RADIUS, width=6.0, angles=(225, 315, 135, 45)):
    """φ in the paper's order, shape (..., 4), for Sirius's ring BPM unless told otherwise."""
    beam = (np.asarray(x) + 1j * np.asarray(y))[..., None] / radius
    arc = np.asarray(width) / radius
    start, end = (np.exp(1j * (np.radians(angles) + side * arc / 2)) for side in (-1, 1))
    return np.angle((end - beam) / (start - beam)) % (2 * np.pi) / np.pi - arc / (2 * np.pi)


def round_button_signals(x, y, radius=SIRIUS_RADIUS, diameter=6.0, angles=(225, 315, 135, 45)):
    """The same for round buttons: a Gauss-Chebyshev sum of Poisson's kernel, each point weighed by its chord."""
    beam = (np.asarray(x) + 1j * np.asarray(y))[..., None, None] / radius
    nodes = np.pi * np.arange(1, 41) / 41
    arc = np.broadcast_to(diameter, 4) / radius
    wall = np.exp(1j * (np.radians(angles)[:, None] + arc[:, None] / 2 * np.cos(nodes)))
    kernel = (1 - np.abs(beam) ** 2) / np.abs(wall - beam) ** 2
    return kernel @ np.sin(nodes) ** 2 * arc**2 / (4 * 41 * arc.max())


def disc(rng, count, radius):
    """x and y of points spread evenly over a disc."""
    points = radius * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    return points.real, points.imag
