"""Solve Laplace's equation in a chamber, with each button in turn at 1 V.

The potential is that of a dipole layer on the wall, constant on each straight panel: a panel contributes its
strength times the angle that it subtends. Such a layer jumps where the wall's voltage does, so the buttons' edges
cost no accuracy, and one factorisation serves all four buttons.

In a uniform chamber the wall's charge is the same all along the beam. A round button collects it over its chord, so
it is the same problem with a voltage in proportion to that chord.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nlbpm.arrays import Complexes, Floats
from nlbpm.errors import InputError
from nlbpm.maps.chamber import Chamber
from nlbpm.maps.response import Grid
from nlbpm.maps.symmetry import merged, mirrored

PANELS = (1200, 3000)  # fewest and most
PANELS_PER_CLEARANCE = 100
# The error goes as the chamber's size over the square of the count. This keeps round buttons within 1 µm.
PANELS_PER_ROOT_MM = 240
LARGEST_CHANGE = 2e-3
CELLS_TO_WALL = 64
FAINTEST = 1e-3  # of the centred sum: down a slot or in a corner, less than this is mostly the solver's error
_PANEL_PARTS = 16
_POINTS_AT_ONCE = 32  # keeps the temporary arrays in the processor's cache


@dataclass(frozen=True, eq=False)
class Field:
    ends: Complexes  # of the panels; the first is repeated
    strengths: Floats  # (panels, 4)

    def potentials(self, points: Complexes) -> Floats:
        """φ, shape (n, 4), at points inside the wall."""
        return np.concatenate([_angles(self.ends, part) @ self.strengths for part in _parts(points)])


def _parts(points: Complexes) -> list[Complexes]:
    return [points[first : first + _POINTS_AT_ONCE] for first in range(0, len(points), _POINTS_AT_ONCE)]


def _angles(ends: Complexes, points: Complexes) -> Floats:
    """(points, panels): the angle that each panel subtends."""
    rays = ends - points[:, None]
    return np.asarray(np.angle(rays[:, 1:] * rays[:, :-1].conj()))


def _mesh(chamber: Chamber, panels: int) -> Floats:
    """The places of the panels' ends, which include every corner and every edge of a button."""
    wall = chamber.wall
    breaks = [(b.start + part) % wall.perimeter for b in chamber.buttons for part in (0, b.length)]
    if not wall.smooth:
        breaks += wall.places[:-1].tolist()
    breaks.sort()
    places = []
    for start, end in pairwise([*breaks, breaks[0] + wall.perimeter]):
        count = int(np.ceil(panels * (end - start) / wall.perimeter - 1e-6))
        if count and not wall.smooth:
            count += panels // (4 * len(breaks))
        fractions = np.arange(count) / max(count, 1)
        if not wall.smooth:  # The layer's strength is singular at a corner.
            fractions = fractions**3 * (10 - 15 * fractions + 6 * fractions**2)
        places.append(start + (end - start) * fractions)
    return np.concatenate([*places, [breaks[0] + wall.perimeter]])


def solve(chamber: Chamber, panels: int) -> Field:
    places = _mesh(chamber, panels)
    ends = chamber.wall.at(places)
    # A round button's chord falls steeply at its edges, so each panel gets a mean and not its middle's value.
    within = places[:-1, None] + np.diff(places)[:, None] * (np.arange(_PANEL_PARTS) + 0.5) / _PANEL_PARTS
    volts = np.stack([chamber.weights(button, within).mean(axis=1) for button in range(4)], axis=-1)
    matrix = np.concatenate([_angles(ends, part) for part in _parts((ends[:-1] + ends[1:]) / 2)])
    np.fill_diagonal(matrix, np.pi)
    return Field(ends, np.linalg.solve(matrix, volts).astype(np.float64))


def _converged_field(chamber: Chamber) -> Field:
    wall = chamber.wall
    wanted = PANELS_PER_CLEARANCE * wall.perimeter / wall.clearance
    if any(button.diameter for button in chamber.buttons):
        wanted = max(wanted, PANELS_PER_ROOT_MM * np.sqrt(wall.clearance))
    panels = int(np.clip(wanted, *PANELS))
    field = solve(chamber, panels)
    probes = np.asarray(wall.clearance / 2 * np.exp(2j * np.pi * np.arange(12) / 12), dtype=np.complex128)
    coarse = solve(chamber, panels // 2)
    change = np.abs(coarse.potentials(probes) / field.potentials(probes) - 1).max()
    if not change < LARGEST_CHANGE:
        raise InputError(
            f"the field solver cannot resolve this wall (halving its mesh changes the signals by {change:.1%}); "
            "leave out fins and gaps that are very thin"
        )
    return field


def _nodes_across(values: Floats, step: float) -> Floats:
    # The outermost nodes of a mirrored chamber must mirror each other, whatever the rounding.
    first, last = np.ceil(values.min() / step - 0.01), np.floor(values.max() / step + 0.01)
    return np.asarray(step * np.arange(first, last + 1))


def sample(chamber: Chamber) -> tuple[Grid, Floats]:
    """The potentials on a square grid that has a node at the origin; NaN outside the wall."""
    wall = chamber.wall
    step = wall.clearance / CELLS_TO_WALL
    x, y = _nodes_across(wall.points.real, step), _nodes_across(wall.points.imag, step)
    field = _converged_field(chamber)
    inset = 0.7 * np.abs(np.diff(field.ends)).max()  # Any closer to the wall, single panels show.
    around = [(dx, dy) for dx in (-inset, inset) for dy in (-inset, inset)]
    wanted = np.array([np.all([wall.contains(x + dx, row + dy) for dx, dy in around], axis=0) for row in y])
    points = x + 1j * y[:, None]
    if chamber.mirror_symmetric:
        wanted &= (points.real >= 0) & (points.imag >= 0)
    potentials = np.full((*points.shape, 4), np.nan)
    potentials[wanted] = field.potentials(points[wanted])
    sums = potentials.sum(axis=-1)
    potentials[sums < FAINTEST * sums[points == 0]] = np.nan
    if chamber.mirror_symmetric:
        for axis in (0, 1):
            potentials = merged(potentials, mirrored(potentials, axis))
    return Grid(float(x[0]), float(y[0]), step, step), potentials
