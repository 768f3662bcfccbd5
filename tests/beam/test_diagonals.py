"""Linear mode by the diagonals, as Sirius's electronics work it out."""

import numpy as np
import pytest

import nlbpm
from nlbpm.beam.position import RingFitter
from nlbpm.tools.map.summary import summary
from support.geometries import PIPE, geometry
from support.round_pipe import round_pipe_signals


@pytest.fixture(scope="module")
def sirius():
    return geometry(preset="sirius-ring", linear="Diagonals")


def test_every_way_to_a_linear_position_follows_the_geometrys_formula(sirius):
    signals, by_sum = round_pipe_signals(4, 2), nlbpm.load_map("sirius-ring")
    expected = [(3.534, 1.749), (3.902, 2.491)]
    _, ring = RingFitter([sirius, by_sum]).fit(np.array([signals] * 2), np.ones(2), np.full(2, -1, np.int8))
    for bpm, x, y, position in zip((sirius, by_sum), ring.x, ring.y, expected, strict=True):
        fit = nlbpm.fit_position(bpm, signals, linear=True)
        found = [nlbpm.linear_position(bpm, signals), (fit.x, fit.y), (x, y)]
        np.testing.assert_allclose(found, [position] * 3, atol=5e-4)
    assert "8.5743 mm, for the diagonals" in summary(sirius)


@pytest.mark.parametrize("masked", range(4))
def test_a_masked_button_reads_what_the_fit_expects_of_it(sirius, masked):
    signals = round_pipe_signals(4, 2)
    signals[masked] = np.nan
    fit = nlbpm.fit_position(sirius, signals, linear=True, masked=masked)
    assert (fit.x, fit.y) == pytest.approx((3.534, 1.749), abs=1e-3)


def test_the_errors_match_the_scatter(sirius):
    signals = 2e5 * round_pipe_signals(5, -3) + np.random.default_rng(0).normal(0, 9, (20000, 4))
    fit = nlbpm.fit_position(sirius, signals, 9, linear=True)
    assert (fit.x_err.mean(), fit.y_err.mean()) == pytest.approx((fit.x.std(), fit.y.std()), rel=0.02)


def test_a_diagonal_without_signal_has_no_position(sirius):
    assert np.isnan(nlbpm.linear_position(sirius, [[0, 1, 1, 0], [1, np.inf, 1, 1]])).all()


def test_the_maps_own_factors_give_a_slope_of_one_with_unlike_buttons_and_given_ones_stay():
    angles, widths = (200, 320, 125, 50), (5, 7, 4, 6)
    buttons = [{"angle": angle, "width": width} for angle, width in zip(angles, widths, strict=True)]
    by_sum = geometry(chamber=PIPE, buttons=buttons)
    bpm = by_sum.with_linear("diagonals")
    signals = round_pipe_signals([0, 1e-4, 0], [0, 0, 1e-4], width=widths, angles=angles)
    x, y = nlbpm.linear_position(bpm, signals)
    assert (x[1] - x[0], y[2] - y[0]) == pytest.approx((1e-4, 1e-4), rel=1e-4)
    assert bpm.ky != pytest.approx(by_sum.ky, rel=1e-3)
    given = by_sum.with_factors(kx=9).with_linear("diagonals")
    assert (given.kx, given.ky) == (9, bpm.ky)
