"""Exact signals of chambers that are not round, in the paper's order. Nothing here uses nlbpm's solver."""

import numpy as np
from scipy.special import ellipj, ellipk, j1


def box_signals(x, y, width=40, height=20, centre=7, span=8, is_round=False):
    """The Fourier series for a rectangle with buttons on its long walls."""
    x, y = (np.asarray(z, dtype=float)[..., None] for z in (x, y))
    k = np.pi / width * np.arange(1, 200)
    spectrum = np.pi / 2 * j1(k * span / 2) if is_round else np.sin(k * span / 2)
    phi = []
    for right, up in ((-1, -1), (1, -1), (-1, 1), (1, 1)):
        size = 4 / (k * width) * np.sin(k * (right * centre + width / 2)) * spectrum
        phi.append(
            np.sin(k * (x + width / 2)) * np.sinh(k * (height / 2 + up * y)) / np.sinh(k * height) @ size
        )
    return np.stack(phi, axis=-1)


def ellipse_signals(x, y, width=90, height=50, centre=14, span=23, is_round=False):
    """Schwarz's mapping of an ellipse on to a disc, and Poisson's integral there. Buttons are placed by x."""
    a, b = width / 2, height / 2
    nome, n = ((a - b) / (a + b)) ** 2, np.arange(20)
    m = (2 * nome**0.25 * np.sum(nome ** (n * (n + 1))) / (2 * np.sum(nome ** (n * n)) - 1)) ** 4

    def on_disc(z):
        u = 2 * ellipk(m) / np.pi * np.arcsin(z / np.sqrt(a * a - b * b) + 0j)
        (s, c, d, _), (s1, c1, d1, _) = ellipj(u.real, m), ellipj(u.imag, 1 - m)
        return m**0.25 * (s * d1 + 1j * c * d * s1 * c1) / (c1**2 + m * s**2 * s1**2)

    # A round button is a staircase of narrow strips, each with the mean of its chord.
    edges = np.cos(np.linspace(0, np.pi, 101 if is_round else 2))
    chords = np.diff(edges * np.sqrt(1 - edges**2) + np.arcsin(edges)) / (2 * np.diff(edges))
    wall_x = centre + span / 2 * edges
    wall = on_disc(wall_x + 1j * b * np.sqrt(1 - (wall_x / a) ** 2))
    beam = on_disc(np.asarray(x) + 1j * np.asarray(y))[..., None]
    phi = []
    for image in (-beam, beam.conj(), -beam.conj(), beam):
        seen = np.angle((wall[1:] - image) / (wall[:-1] - image)) % (2 * np.pi)
        strips = seen / np.pi - np.angle(wall[1:] / wall[:-1]) / (2 * np.pi)
        phi.append(strips @ chords if is_round else strips[..., 0])
    return np.stack(phi, axis=-1)


def gaussian_beam(signals, x, y, size):
    """Point beams' signals summed over a Gaussian of that rms size in x and y, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    weights = weights / weights.sum()
    return sum(
        across * up * signals(x + size[0] * u, y + size[1] * v)
        for u, across in zip(nodes, weights, strict=True)
        for v, up in zip(nodes, weights, strict=True)
    )
