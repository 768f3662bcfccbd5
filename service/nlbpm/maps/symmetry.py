"""Images of potentials of shape (y, x, button) on a grid that is centred on the origin."""

import numpy as np

from nlbpm.arrays import Floats

_MIRROR_IMAGES = ([2, 3, 0, 1], [1, 0, 3, 2])  # of each button, along each axis


def mirrored(potentials: Floats, axis: int) -> Floats:
    """Axis 0 exchanges up and down, and axis 1 left and right."""
    return np.flip(potentials, axis)[..., _MIRROR_IMAGES[axis]]


def turned(potentials: Floats) -> Floats:
    """A quarter turn anticlockwise; the grid must be square."""
    return np.rot90(potentials, -1)[..., [2, 0, 3, 1]]


def merged(one: Floats, other: Floats) -> Floats:
    """Each fills the other's gaps; the mean where both have a value."""
    return np.asarray((np.fmin(one, other) + np.fmax(one, other)) / 2)


def disagreement(one: Floats, other: Floats) -> float:
    """The typical relative difference where both have a value, of the button that differs most."""
    differences = np.fmax.reduce(np.abs(one - other) / np.fmax(one, other), axis=-1)
    return float(np.nanmedian(differences)) if np.isfinite(differences).any() else 0.0
