"""The trusted region as lines to draw."""

import numpy as np

from nlbpm.arrays import Bools, Floats
from nlbpm.maps.response import ResponseMap

_STRAIGHT = 0.6  # cells: a line that departs no further from its chord is drawn as that chord


def trusted_outlines(bpm: ResponseMap, masked: int | None = None) -> list[Floats]:
    """Closed lines of shape (n, 2), in mm: the region's edge first, and then any holes. They are right to a cell."""
    grid = bpm.grid
    x, y = grid.nodes(bpm.tables.cells.shape)
    loops = _loops(bpm.trusted(x + grid.dx / 2, y + grid.dy / 2, masked))
    lines = [np.vstack([_simplified(loop), loop[:1]]) for loop in sorted(loops, key=len, reverse=True)]
    return [line * (grid.dx, grid.dy) + (grid.x0, grid.y0) for line in lines]


def _loops(inside: Bools) -> list[Floats]:
    """The middles of the cells' sides that part inside from outside, in order round each boundary."""
    padded = np.pad(inside, 1)
    following: dict[complex, list[complex]] = {}
    # For the cell below, to the right, above and to the left: where the side starts, going anticlockwise.
    for outward, start in ((-1j, 0), (1, 1), (1j, 1 + 1j), (-1, 1j)):
        neighbours = np.roll(padded, (-int(outward.imag), -int(outward.real)), axis=(0, 1))[1:-1, 1:-1]
        for row, column in np.argwhere(inside & ~neighbours):
            corner = complex(column, row) + start
            following.setdefault(corner, []).append(corner + 1j * outward)
    loops = []
    for corner, onward in following.items():
        while onward:
            path = [corner, onward.pop()]
            while path[-1] != corner:
                path.append(following[path[-1]].pop())
            middles = (np.array(path[:-1]) + path[1:]) / 2
            loops.append(np.stack([middles.real, middles.imag], axis=-1))
    return loops


def _simplified(line: Floats) -> Floats:
    """Douglas and Peucker's method."""
    chord, offsets = line[-1] - line[0], line - line[0]
    distances = np.abs(chord[0] * offsets[:, 1] - chord[1] * offsets[:, 0]) / np.hypot(*chord)
    furthest = int(distances.argmax())
    if distances[furthest] <= _STRAIGHT:
        return line[[0, -1]]
    return np.vstack([_simplified(line[: furthest + 1])[:-1], _simplified(line[furthest:])])
