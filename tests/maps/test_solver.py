"""The field solver and the maps, against closed forms and published figures."""

import numpy as np
import pytest

import nlbpm
from nlbpm.maps import chamber as shapes
from nlbpm.maps.build import solve_map
from nlbpm.maps.solver import solve
from support.chambers import box_signals
from support.round_pipe import disc, round_pipe_signals


def round_chamber(angles=(225, 315, 135, 45), widths=(6, 6, 6, 6)):
    wall = shapes.ellipse(24, 24)
    return shapes.assemble(
        wall, [shapes.button_at_angle(wall, *place) for place in zip(angles, widths, strict=True)]
    )


def box_chamber():
    wall = shapes.polygon([[20, 10], [-20, 10], [-20, -10], [20, -10]])
    return shapes.assemble(
        wall, [shapes.button_at_x(wall, x, 8, up) for x in (7, -7) for up in (True, False)]
    )


@pytest.mark.parametrize(
    ("chamber", "exact"), [(round_chamber, round_pipe_signals), (box_chamber, box_signals)]
)
def test_the_solver_converges_at_second_order(chamber, exact):
    x, y = disc(np.random.default_rng(1), 50, 8)
    fields = [solve(chamber(), panels) for panels in (200, 400, 800)]
    errors = np.array([np.abs(field.potentials(x + 1j * y) / exact(x, y) - 1).max() for field in fields])
    assert np.log2(errors[:-1] / errors[1:]).min() > 1.8
    assert errors[-1] < 5e-4


@pytest.mark.parametrize(
    ("preset", "kx", "ky", "tolerance"),
    [
        ("sirius-ring", 8.574318, 8.574318, 1e-4),
        ("sirius-booster", 13.001393, 13.001393, 1e-4),
        ("soleil", 11.414, 11.430, 1e-3),
        ("cesr-arc", 26.2, 19.6, 0.015),
        ("cesr-ip", 28.7, 28.7, 1e-3),
    ],
)
def test_kx_and_ky_are_the_published_ones(preset, kx, ky, tolerance):
    bpm = nlbpm.load_map(preset)
    assert (bpm.kx, bpm.ky) == pytest.approx((kx, ky), rel=tolerance)
    assert bpm.mirror_symmetric


def test_values_and_slopes_between_the_nodes_match_the_closed_form():
    bpm, (x, y), h = nlbpm.load_map("sirius-ring"), disc(np.random.default_rng(2), 2000, 9.6), 1e-4
    np.testing.assert_allclose(bpm.signals(x, y), round_pipe_signals(x, y), rtol=1e-4)
    for slope, (dx, dy) in zip(bpm.gradient(x, y), ((h, 0), (0, h)), strict=True):
        exact = (round_pipe_signals(x + dx, y + dy) - round_pipe_signals(x - dx, y - dy)) / (2 * h)
        np.testing.assert_allclose(slope, exact, atol=3e-5)


def test_off_the_map_there_are_no_signals_and_no_trust():
    bpm, x = nlbpm.load_map("sirius-ring"), [9, 13, -1e300, np.inf, np.nan]
    assert np.isnan(bpm.signals(x, 9)).all()
    assert not bpm.trusted(x, 9).any()


def test_a_rectangle_gives_the_positions_of_its_fourier_series():
    x, y = disc(np.random.default_rng(3), 300, 8)
    fit = nlbpm.fit_position(solve_map(box_chamber()), box_signals(x, y))
    assert np.hypot(fit.x - x, fit.y - y).max() < 1e-3


def test_four_unlike_buttons_in_any_order_give_the_closed_forms_positions():
    bpm = solve_map(round_chamber((50, 200, 320, 125), (6, 5, 7, 4)))
    assert not bpm.mirror_symmetric
    x, y = disc(np.random.default_rng(4), 2000, 8)
    fit = nlbpm.fit_position(bpm, round_pipe_signals(x, y, width=(5, 7, 4, 6), angles=(200, 320, 125, 50)))
    assert np.hypot(fit.x - x, fit.y - y).max() < 1e-3


def test_the_trusted_region_ends_where_a_wide_chamber_goes_blind():
    bpm = nlbpm.load_map("cesr-arc")
    assert bpm.trusted([0, 15, 25, 33, 40], 0).tolist() == [True, True, True, False, False]
    assert bpm.trusted(0, [20, 24]).tolist() == [True, False]
