"""Images of potentials of shape (y, x, button) on a grid that is centred on the origin."""

import numpy as np

from nlbpm.arrays import Complexes, Floats

_MIRROR_IMAGES = ([2, 3, 0, 1], [1, 0, 3, 2])  # of each button, along each axis
_BEFORE_A_TURN = [2, 0, 3, 1]  # the button that a quarter turn brings to each place


def mirrored(potentials: Floats, axis: int) -> Floats:
    """Axis 0 exchanges up and down, and axis 1 left and right."""
    return np.flip(potentials, axis)[..., _MIRROR_IMAGES[axis]]


def turned(potentials: Floats) -> Floats:
    """A quarter turn anticlockwise; the grid must be square."""
    return np.rot90(potentials, -1)[..., _BEFORE_A_TURN]


def mirrored_points(points: Complexes, values: Floats, axis: int) -> tuple[Complexes, Floats]:
    """The same as `mirrored`, for values of shape (n, 4) at points x + iy."""
    images = (points.conj(), -points.conj())
    return images[axis], values[:, _MIRROR_IMAGES[axis]]


def turned_points(points: Complexes, values: Floats) -> tuple[Complexes, Floats]:
    return np.asarray(1j * points), values[:, _BEFORE_A_TURN]


def merged(one: Floats, other: Floats) -> Floats:
    """Each fills the other's gaps; the mean where both have a value."""
    return np.asarray((np.fmin(one, other) + np.fmax(one, other)) / 2)


def disagreement(one: Floats, other: Floats) -> float:
    """The typical relative difference where both have a value, of the button that differs most."""
    differences = np.fmax.reduce(np.abs(one - other) / np.fmax(one, other), axis=-1)
    return float(np.nanmedian(differences)) if np.isfinite(differences).any() else 0.0
