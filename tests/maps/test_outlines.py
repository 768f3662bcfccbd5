import numpy as np
import pytest

import nlbpm
from nlbpm.maps.chamber import Wall
from nlbpm.maps.importing import import_points
from nlbpm.maps.outlines import trusted_outlines
from support.round_pipe import round_pipe_signals


def with_a_hole():
    x, y = (z.ravel() for z in np.meshgrid(*[np.arange(-8, 8.1, 0.25)] * 2))
    kept = np.hypot(x - 4, y) > 0.3
    return import_points(x[kept], y[kept], round_pipe_signals(x[kept], y[kept])).map


@pytest.mark.parametrize(
    ("make", "masked", "count"),
    [
        (lambda: nlbpm.load_map("cesr-arc"), None, 1),
        (lambda: nlbpm.load_map("soleil"), 2, 1),
        (with_a_hole, None, 2),
    ],
)
def test_the_lines_enclose_what_is_trusted_to_within_a_cell(make, masked, count):
    bpm = make()
    lines = trusted_outlines(bpm, masked)
    assert len(lines) == count
    assert all(len(line) < 100 and (line[0] == line[-1]).all() for line in lines)
    walls = [Wall(line[:, 0] + 1j * line[:, 1], smooth=False) for line in lines]
    x = np.linspace(-44, 44, 401)
    for y in np.linspace(-24, 24, 97):
        enclosed = sum(wall.contains(x, y) for wall in walls) == 1
        for differing in x[enclosed != bpm.trusted(x, y, masked)]:
            assert min(wall.distance(complex(differing, y)) for wall in walls) < bpm.grid.dx
