"""Make the rest of an imported map from the part that was given, by the BPM's symmetry.

Axes are numbered as those of the arrays: 0 is y and 1 is x.
"""

from typing import Literal

import numpy as np

from nlbpm.arrays import Complexes, Floats
from nlbpm.errors import InputError
from nlbpm.maps.gridding import centred
from nlbpm.maps.response import Grid
from nlbpm.maps.smoothing import NOISY, Smoothed, smooth
from nlbpm.maps.symmetry import disagreement, merged, mirrored, mirrored_points, turned, turned_points

Symmetry = Literal["reflection", "rotation"]
Axes = tuple[int, ...]
BOTH_AXES = (0, 1)

_ONE_SIDED = 0.25  # A map that reaches less far than this, beside its other side, is half of one.
_SEAM = 0.01  # the largest relative difference between a map and its image, where they meet
_SEAM_NOISE = 1.4  # the most that a measured map's images may raise its noise, as a factor
_REMEDY = "check --symmetry, or give all four buttons over the whole plane"


def one_sided_axes(x: Floats, y: Floats) -> Axes:
    """One for half of the plane, and both for a quadrant."""
    return tuple(
        axis for axis, z in enumerate((y, x)) if min(-z.min(), z.max()) < _ONE_SIDED * np.abs(z).max()
    )


def completed(grid: Grid, potentials: Floats, axes: Axes, symmetry: Symmetry) -> tuple[Grid, Floats]:
    """With its images along those axes, wherever it has NaN or ends."""
    if symmetry == "rotation":
        grid, potentials = centred(grid, potentials, BOTH_AXES, square=True)
        potentials = _joined(potentials, turned(turned(potentials)), symmetry)
        return grid, _joined(potentials, turned(potentials), symmetry)
    grid, potentials = centred(grid, potentials, axes)
    for axis in axes:
        potentials = _joined(potentials, mirrored(potentials, axis), symmetry)
    return grid, potentials


def _joined(potentials: Floats, image: Floats, symmetry: Symmetry) -> Floats:
    if (seam := disagreement(potentials, image)) > _SEAM:
        raise InputError(
            f"the map differs by {seam:.1%} from its image by {symmetry}, where they meet; {_REMEDY}"
        )
    return merged(potentials, image)


def smoothed_with_images(points: Complexes, values: Floats, axes: Axes, symmetry: Symmetry) -> Smoothed:
    """A part of the plane is smoothed together with its images, or its noise would leave a step where they meet."""
    own_noise = smooth(points, values).noise
    try:
        whole = smooth(*_with_images(points, values, axes, symmetry))
        if whole.noise < _SEAM_NOISE * own_noise + NOISY:
            return whole
    except InputError:
        pass
    raise InputError(f"the map does not go smoothly into its image by {symmetry}; {_REMEDY}")


def _with_images(
    points: Complexes, values: Floats, axes: Axes, symmetry: Symmetry
) -> tuple[Complexes, Floats]:
    """Each axis doubles the points."""
    for axis in axes:
        if symmetry == "reflection":
            image = mirrored_points(points, values, axis)
        elif axis == axes[-1]:  # A half turn makes the plane of a half,
            image = turned_points(*turned_points(points, values))
        else:  # and a quarter turn makes a half of a quadrant.
            image = turned_points(points, values)
        points, values = np.concatenate([points, image[0]]), np.concatenate([values, image[1]])
    return points, values
