"""Round buttons, against closed forms."""

from functools import partial

import numpy as np
import pytest

import nlbpm
from support.chambers import box_signals, ellipse_signals
from support.geometries import ARC, BOX, PIPE, geometry
from support.round_pipe import round_button_signals

MICRON = 1e-3


def worst_error(bpm, exact, radius):
    beams = np.outer(np.linspace(0, radius, 9), np.exp(1j * np.radians(np.arange(0, 360, 3))))
    fit = nlbpm.fit_position(bpm, exact(beams.real, beams.imag))
    return np.abs(fit.x + 1j * fit.y - beams).max()


@pytest.mark.parametrize(
    ("chamber", "buttons", "exact", "radius"),
    [
        (PIPE, {"angle": 45, "diameter": 6}, round_button_signals, 9.6),
        (
            {"shape": "circle", "radius": 50},
            {"angle": 45, "diameter": 25},
            partial(round_button_signals, radius=50, diameter=25),
            40,
        ),
        (BOX, {"x": 7, "diameter": 8}, partial(box_signals, is_round=True), 8),
        (ARC, {"x": 14, "diameter": 23}, partial(ellipse_signals, is_round=True), 20),
    ],
)
def test_positions_are_within_a_micron_out_to_four_fifths_of_the_aperture(chamber, buttons, exact, radius):
    bpm = geometry(chamber=chamber, buttons=buttons)
    assert bpm.mirror_symmetric
    assert worst_error(bpm, exact, radius) < MICRON
    np.testing.assert_allclose(bpm.signals(2, 1), exact(2, 1), rtol=1e-4)


def test_a_strip_as_wide_as_the_button_is_another_map():
    assert worst_error(nlbpm.load_map("sirius-ring"), round_button_signals, 9.6) == pytest.approx(
        0.24, abs=0.005
    )


def test_a_larger_button_collects_more_in_both_directions():
    angles, diameters = (225, 315, 135, 45), (6, 5, 7, 4)
    buttons = [{"angle": angle, "diameter": size} for angle, size in zip(angles, diameters, strict=True)]
    bpm = geometry(chamber=PIPE, buttons=buttons)
    assert worst_error(bpm, partial(round_button_signals, diameter=diameters), 8) < MICRON


def test_one_round_button_among_strips_is_not_mirrored():
    strips = [{"angle": angle, "width": 6} for angle in (135, 225, 315)]
    assert not geometry(chamber=PIPE, buttons=[{"angle": 45, "diameter": 6}, *strips]).mirror_symmetric
