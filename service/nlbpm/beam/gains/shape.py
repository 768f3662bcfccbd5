"""Say what the fitted deformations mean on a drawing: the size and the place of buttons that would fit the beam."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.beam.gains.deformations import deformations_of
from nlbpm.maps.chamber import Button, Chamber, Wall
from nlbpm.maps.response import ResponseMap
from nlbpm.maps.solver import solve

SIGNIFICANT = 3.0  # standard deviations
_PANELS = 300


@dataclass(frozen=True)
class Shape:
    """The buttons with which the map's chamber would give the beam's signals.

    Signals have no scale, so smaller buttons cannot be told from a larger chamber.

    Attributes:
        size: Their width or diameter over the map's.
        size_error: One standard deviation of that.
        shift: How far they are from the map's, along the wall toward the vertical axis, in button widths. It is 0
            unless the beam shows a shift by three standard deviations.
        shift_error: One standard deviation of that.
        differs: Whether the BPM differs from its map, in any way, by more than noise explains.
    """

    size: float
    size_error: float
    shift: float
    shift_error: float
    differs: bool


def describe_shape(bpm: ResponseMap, amounts: Floats, covariance: Floats, differs: bool) -> Shape:
    """From the amounts of the deformations, and their covariance."""
    units = deformations_of(bpm)
    # On the disc first. Buttons of almost no width are as far as the first deformation can go.
    width = np.sqrt(max(1 + units.width_unit * amounts[0], 0.01))
    on_disc = np.array([width - 1, units.angle_unit * amounts[1]])
    per_amount = np.diag([units.width_unit / (2 * width), units.angle_unit])

    # The wall is stretched unevenly on to the disc, so a button that moves also grows there, and one that grows moves.
    taper = _taper(bpm)
    to_wall = np.linalg.inv([[1, taper], [taper / 4, 1]])
    growth, shift = to_wall @ on_disc
    slopes = to_wall @ per_amount
    (growth_variance, shared), (_, shift_variance) = slopes @ covariance[:2, :2] @ slopes.T

    if abs(shift) < SIGNIFICANT * np.sqrt(shift_variance):
        # The simplest correction that fits: the buttons stay where they are.
        growth -= shared / shift_variance * shift
        growth_variance -= shared**2 / shift_variance
        shift = 0.0
    size_error, shift_error = np.sqrt(np.abs([growth_variance, shift_variance])).tolist()
    return Shape(float(1 + growth), size_error, float(shift), shift_error, differs)


_TAPERS: WeakKeyDictionary[ResponseMap, float] = WeakKeyDictionary()


def _taper(bpm: ResponseMap) -> float:
    """By what fraction a centred beam's image charge grows denser across a button, toward the vertical axis.

    That density is the stretch of the wall on to the disc. An imported map has no wall to work it out from.
    """
    if not (bpm.button_outlines and bpm.mirror_symmetric):
        return 0.0
    if bpm not in _TAPERS:
        wall = Wall(np.asarray(bpm.outline @ [1, 1j], dtype=np.complex128), smooth=True)
        edges = bpm.button_outlines[3][[0, -1]] @ [1, 1j]
        start, end = (wall.hit(0j, edge) for edge in edges)
        quarter = (end - start) % wall.perimeter / 4
        quarters = tuple(Button(start + number * quarter, quarter) for number in range(4))
        charges = solve(Chamber(wall, quarters), _PANELS).potentials(np.zeros(1, complex))[0]
        # The middles of the first and the last quarter are three quarters of the button apart.
        _TAPERS[bpm] = float((charges[3] - charges[0]) / charges.mean() / 0.75)
    return _TAPERS[bpm]
