"""Geometry files: each way to write one, and what is said of a wrong one."""

import re

import numpy as np
import pytest

import nlbpm

PIPE = "chamber: {shape: circle, radius: 12}\n"
BUTTONS = "buttons: {x: 8, width: 6}\n"


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "bpm.yaml").write_text(text, encoding)
        return nlbpm.load_map(tmp_path / "bpm.yaml")

    return load


def polygon(points):
    return f"chamber:\n  shape: polygon\n  points: {np.asarray(points).tolist()}\n"


def four(*angles):
    return f"buttons: [{', '.join(f'{{angle: {angle}, width: 6}}' for angle in angles)}]\n"


def test_a_preset_in_any_case_and_encoding_with_its_own_factors(load):
    bpm = load("format: 1\r\npreset: Sirius-Ring\r\nkx: 8.5e0\r\n", "utf-16")
    assert (bpm.kx, bpm.ky) == (8.5, nlbpm.load_map("sirius-ring").ky)


def test_four_buttons_listed_are_the_same_as_one_mirrored(load):
    listed = load(PIPE + four(135, -45, 45, 225))
    assert listed.mirror_symmetric
    np.testing.assert_allclose(listed.potentials, nlbpm.load_map("sirius-ring").potentials, atol=1e-9)


def test_a_polygon_may_go_clockwise_and_repeat_its_first_point(load):
    lower = [[42, -2.6241], [15, -12.5], [-15, -12.5], [-42, -2.6241]]
    places = ", ".join(
        f"{{x: {x}, width: 8.86, wall: {wall}}}" for x in (8, -8) for wall in ("upper", "lower")
    )
    bpm = load(polygon([*lower, *-np.array(lower), lower[0]]) + f"buttons: [{places}]")
    assert (bpm.kx, bpm.ky) == pytest.approx((11.414, 11.430), rel=1e-3)


CIRCLE = 12 * np.exp(2j * np.pi * np.arange(1001) / 1001)
FAULTS = {
    "line 3: chamber.points: the polygon crosses itself": polygon(
        [[20, 10], [-20, -10], [-20, 10], [20, -10]]
    )
    + BUTTONS,
    "meets the side": polygon([[20, 10], [-20, 10], [-30, 10], [-25, 10], [-20, -10], [20, -10]]) + BUTTONS,
    "at least three different points": polygon([[1, 1], [1, 1], [2, 2]]) + BUTTONS,
    "1001 points; the limit is 1000": polygon(np.c_[CIRCLE.real, CIRCLE.imag].round(4)) + BUTTONS,
    "must enclose (0, 0)": polygon([[0, 0], [40, 0], [40, 20], [0, 20]]) + BUTTONS,
    "cut a long slot short": "chamber: {shape: ellipse, width: 900, height: 20}\n" + BUTTONS,
    "line 2: buttons: the buttons at": PIPE + "buttons: {x: 2, width: 6}",
    "overlap": PIPE + "buttons: {angle: 45, width: 600}",
    "from x = 8 to 14 mm misses the wall": PIPE + "buttons: {x: 11, width: 6}",
    "is on an axis": PIPE + four(0, 90, 180, 270),
    "no button is in the quadrant (+x, -y)": PIPE + four(20, 70, 135, 225),
    "list four buttons, not 3": PIPE + four(45, 135, 225),
    "all lengths are in mm": PIPE + "buttons: {angle: 45, width: 0.006}",
    "either angle or x": PIPE + "buttons: {angle: 45, x: 3, width: 6}",
    "either diameter, for a round button, or width": PIPE + "buttons: {angle: 45, width: 6, diameter: 6}",
    "give either diameter": PIPE + "buttons: {angle: 45}",
    "needs wall: upper": PIPE + f"buttons: [{'{x: 5, width: 2}, ' * 4}]",
    "so width does not belong": "chamber: {shape: circle, radius: 12, width: 3}\n" + BUTTONS,
    "did you mean 'radius'": "chamber: {shape: circle, radios: 12}\n" + BUTTONS,
    "chamber.radius": "chamber: {shape: circle, radius: -12}\n" + BUTTONS,
    "this one has chamber": PIPE,
    "this one has preset and map": "preset: soleil\nmap: a.npz",
    "nlbpm map build a.yaml": "map: a.yaml",
    "a.npz cannot be read": "map: a.npz",
    "this is a ring file": "geometries: {}",
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_wrong_geometry_gets_its_file_and_its_cause(load, words):
    with pytest.raises(nlbpm.InputError, match=rf"(?s)bpm\.yaml.*{re.escape(words)}"):
        load(FAULTS[words])
