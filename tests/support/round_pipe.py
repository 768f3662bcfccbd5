"""The closed form for a round pipe with four buttons: Poisson's integral over each button's arc."""

import numpy as np

SIRIUS_RADIUS = 12.0


def round_pipe_signals(x, y, radius=SIRIUS_RADIUS, width=6.0, angles=(225, 315, 135, 45)):
    """φ in the paper's order, shape (..., 4), for Sirius's ring BPM unless told otherwise."""
    beam = (np.asarray(x) + 1j * np.asarray(y))[..., None] / radius
    arc = np.asarray(width) / radius
    start, end = (np.exp(1j * (np.radians(angles) + side * arc / 2)) for side in (-1, 1))
    return np.angle((end - beam) / (start - beam)) % (2 * np.pi) / np.pi - arc / (2 * np.pi)


def disc(rng, count, radius):
    """x and y of points spread evenly over a disc."""
    points = radius * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    return points.real, points.imag
