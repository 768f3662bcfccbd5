"""A chamber's wall and the buttons on it. Points are complex numbers x + iy, in mm."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from nlbpm.arrays import Bools, Complexes, Floats
from nlbpm.errors import InputError

MAX_POLYGON_POINTS = 1000
MAX_ELONGATION = 20  # the bounding box's area over that of the square that just holds the free circle
_ELLIPSE_POINTS = 16384  # enough that the chords are within 2e-8 of the curve
_QUADRANTS = ("(-x, -y)", "(+x, -y)", "(-x, +y)", "(+x, +y)")


def _cross(a: Complexes | complex, b: Complexes | complex) -> Floats:
    return np.asarray((np.conj(a) * b).imag)


def _text(point: complex) -> str:
    return f"({point.real:.6g}, {point.imag:.6g})"


@dataclass(frozen=True, eq=False)
class Wall:
    """A closed line, anticlockwise, with its first point repeated. A place on it is a length along it."""

    points: Complexes
    smooth: bool  # whether the points only trace a curve, or are corners

    @cached_property
    def places(self) -> Floats:
        return np.concatenate([[0.0], np.cumsum(np.abs(np.diff(self.points)))])

    @property
    def perimeter(self) -> float:
        return float(self.places[-1])

    @cached_property
    def clearance(self) -> float:
        """The distance from the origin to the nearest wall."""
        return self.distance(0j)

    def distance(self, point: complex) -> float:
        start, side = self.points[:-1] - point, np.diff(self.points)
        return float(np.abs(start + side * np.clip((-start / side).real, 0, 1)).min())

    def at(self, place: ArrayLike) -> Complexes:
        wrapped = np.mod(place, self.perimeter)
        return np.asarray(np.interp(wrapped, self.places, self.points), dtype=np.complex128)

    def contains(self, x: Floats, y: float) -> Bools:
        """Which points of one horizontal line are inside."""
        start, end = self.points[:-1], self.points[1:]
        cut = (start.imag <= y) != (end.imag <= y)
        start, side = start[cut], (end - start)[cut]
        crossings = np.sort(start.real + (y - start.imag) * side.real / side.imag)
        return np.asarray(np.searchsorted(crossings, x) % 2 == 1)

    def hit(self, origin: complex, direction: complex) -> float:
        """The place where a ray from inside first meets the wall."""
        seen = (self.points - origin) / direction  # The ray is now the positive real axis.
        start, end = seen[:-1], seen[1:]
        sides = np.flatnonzero((start.imag <= 0) & (end.imag >= 0) & (start.imag < end.imag))
        fraction = start.imag[sides] / (start.imag[sides] - end.imag[sides])
        distances = (start[sides] + fraction * (end - start)[sides]).real
        first = np.argmin(np.where(distances > 0, distances, np.inf))
        return float(self.places[sides[first]] + fraction[first] * np.diff(self.places)[sides[first]])


def ellipse(width: float, height: float) -> Wall:
    angle = np.arange(_ELLIPSE_POINTS + 1) % _ELLIPSE_POINTS * (2 * np.pi / _ELLIPSE_POINTS)
    return _checked(Wall(width / 2 * np.cos(angle) + 1j * height / 2 * np.sin(angle), smooth=True))


def polygon(corners: Sequence[Sequence[float]]) -> Wall:
    """The corners go round either way; the first may be repeated at the end."""
    if len(corners) > MAX_POLYGON_POINTS:
        raise InputError(f"the polygon has {len(corners)} points; the limit is {MAX_POLYGON_POINTS}")
    points = np.array([complex(x, y) for x, y in corners])
    points = points[np.abs(points - np.roll(points, 1)) > 1e-9]
    if len(points) < 3:
        raise InputError("a polygon needs at least three different points")
    points = np.append(points, points[0])
    _refuse_crossings(points)
    if _cross(points[:-1], points[1:]).sum() < 0:
        points = points[::-1]
    return _checked(Wall(points, smooth=False))


def _refuse_crossings(points: Complexes) -> None:
    start, end = points[:-1], points[1:]
    # Every side as each other side sees it, which itself runs from 0 to 1.
    a, b = ((ends - start[:, None]) / (end - start)[:, None] for ends in (start, end))
    in_line = (np.abs(a.imag) < 1e-9) & (np.abs(b.imag) < 1e-9)
    shared = np.minimum(np.maximum(a.real, b.real), 1) - np.maximum(np.minimum(a.real, b.real), 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        cut = a.real + (b.real - a.real) * a.imag / (a.imag - b.imag)
    crossing = ~in_line & (a.imag * b.imag <= 0) & (cut >= -1e-9) & (cut <= 1 + 1e-9)
    first, second = np.indices(a.shape)
    apart = (second - first) % len(start)
    neighbours = (apart == 1) | (apart == len(start) - 1)
    faults = np.argwhere((apart > 0) & ((crossing & ~neighbours) | (in_line & (shared > 1e-9))))
    if len(faults):
        one, other = (f"from {_text(start[side])} to {_text(end[side])}" for side in faults[0])
        raise InputError(
            f"the polygon crosses itself: the side {one} meets the side {other}; "
            "list the points in their order round the wall"
        )


def _checked(wall: Wall) -> Wall:
    if not wall.contains(np.zeros(1), 0.0)[0] or wall.clearance == 0:
        raise InputError("the chamber must enclose (0, 0), from which positions are measured")
    width, height = np.ptp(wall.points.real), np.ptp(wall.points.imag)
    if width * height > MAX_ELONGATION * (2 * wall.clearance) ** 2:
        raise InputError(
            f"the chamber is {width:g} × {height:g} mm, but its wall is only {wall.clearance:g} mm from (0, 0); "
            "centre it on the beam, and cut a long slot short: the field does not reach down it"
        )
    return wall


@dataclass(frozen=True)
class Button:
    """A stretch of the wall, anticlockwise from the place `start`."""

    start: float
    length: float
    diameter: float | None = None  # None for a strip
    centre_x: float | None = None  # given if the diameter is a span in x, and not a length along the wall


def button_at_angle(wall: Wall, degrees: float, width: float, is_round: bool = False) -> Button:
    """Centred where the ray at that angle from +x meets the wall; the width is along the wall."""
    centre = wall.hit(0j, np.exp(1j * np.radians(degrees)))
    return Button((centre - width / 2) % wall.perimeter, width, diameter=width if is_round else None)


def button_at_x(wall: Wall, x: float, width: float, upper: bool, is_round: bool = False) -> Button:
    """On the upper or the lower wall; the width is the span in x."""
    edges = np.array([x + width / 2, x - width / 2])
    if not wall.contains(edges, 0.0).all() or min(wall.distance(edge) for edge in edges) < 1e-9:
        left, right = (wall.at(wall.hit(0j, way)).real for way in (-1, 1))
        raise InputError(
            f"a button from x = {edges[1]:g} to {edges[0]:g} mm misses the wall, "
            f"which runs from x = {left:g} to {right:g} mm"
        )
    if upper:  # Anticlockwise is leftward there.
        start, end = wall.hit(edges[0], 1j), wall.hit(edges[1], 1j)
    else:
        start, end = wall.hit(edges[1], -1j), wall.hit(edges[0], -1j)
    return Button(start, (end - start) % wall.perimeter, width if is_round else None, centre_x=x)


@dataclass(frozen=True, eq=False)
class Chamber:
    """A wall with four buttons in the paper's order."""

    wall: Wall
    buttons: tuple[Button, ...]

    def button_line(self, index: int) -> Complexes:
        button = self.buttons[index]
        return self.wall.at(button.start + np.linspace(0, button.length, 33))

    def weights(self, index: int, places: Floats) -> Floats:
        """How much of the wall's charge at each place is on the button: its length along the beam there.

        That is 1 all over a strip. On a round button it is the chord, over the largest diameter of the four.
        """
        button = self.buttons[index]
        along = (places - button.start) % self.wall.perimeter
        if button.diameter is None:
            return (along < button.length).astype(np.float64)
        if button.centre_x is None:
            from_centre = along - button.length / 2
        else:
            from_centre = self.wall.at(places).real - button.centre_x
        chord = np.sqrt(np.maximum(button.diameter**2 - 4 * from_centre**2, 0))
        largest = max(each.diameter or 0 for each in self.buttons)
        return np.where(along < button.length, chord / largest, 0)

    @cached_property
    def mirror_symmetric(self) -> bool:
        tolerance = 1e-7 * self.wall.clearance
        first, second, third, fourth = (self.button_line(index) for index in range(4))
        images = [-first, second.conj()[::-1], -third.conj()[::-1]]
        if any(np.abs(image - fourth).max() > tolerance for image in images):
            return False
        first_half = np.linspace(0.05, 0.5, 10)
        shapes = [
            # A mirror turns the way round the wall, so both halves of a button are taken together.
            np.sort(self.weights(index, button.start + button.length * np.r_[first_half, 1 - first_half]))
            for index, button in enumerate(self.buttons)
        ]
        if np.ptp(shapes, axis=0).max() > 1e-6:
            return False
        if self.wall.smooth:  # an ellipse
            return True
        upside_down = self.wall.points.conj()
        return all(self.wall.distance(corner) < tolerance for corner in [*upside_down, *-upside_down])


def assemble(wall: Wall, buttons: Sequence[Button]) -> Chamber:
    """Check four buttons, given in any order, and put them in the paper's."""
    centres = [complex(wall.at(button.start + button.length / 2)) for button in buttons]
    quadrants = [int(centre.real > 0) + 2 * int(centre.imag > 0) for centre in centres]
    for centre in centres:
        if min(abs(centre.real), abs(centre.imag)) < 1e-9 * wall.clearance:
            raise InputError(
                f"the button at {_text(complex(np.round(centre, 6)) + 0)} is on an axis, but each quadrant needs "
                "one; for an upright cross, describe the BPM turned by 45° and give it that roll"
            )
    for one, other in combinations(range(4), 2):
        gap = (buttons[other].start - buttons[one].start) % wall.perimeter
        if gap < buttons[one].length - 1e-9 or wall.perimeter - gap < buttons[other].length - 1e-9:
            raise InputError(
                f"the buttons at {_text(centres[one])} and {_text(centres[other])} overlap; "
                "make them narrower or move them apart"
            )
    for quadrant, name in enumerate(_QUADRANTS):
        if quadrant not in quadrants:
            raise InputError(f"no button is in the quadrant {name}; each quadrant needs one")
    if min(button.length for button in buttons) < 1e-3 * wall.clearance:
        raise InputError("a button is under a thousandth of the chamber's size; all lengths are in mm")
    return Chamber(wall, tuple(buttons[quadrants.index(quadrant)] for quadrant in range(4)))
