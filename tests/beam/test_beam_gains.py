import numpy as np
import pytest

import nlbpm
from nlbpm.errors import InputError
from support.round_pipe import round_pipe_signals

COUNTS, NOISE = 16384, 9.0  # CESR's
GAINS = np.array([1.0, 0.95, 1.06, 1.02])


@pytest.fixture(scope="module")
def arc():
    return nlbpm.load_map("cesr-arc")


def turns(phi, rng, size=(5, 3), gains=GAINS, count=1024):
    x, y = (
        amplitude * np.cos(2 * np.pi * (tune * np.arange(count) + rng.random()))
        for amplitude, tune in zip(size, (0.556, 0.637), strict=True)
    )
    return COUNTS / phi(0, 0).mean() * gains * phi(x, y) + rng.normal(0, NOISE, (count, 4))


@pytest.mark.parametrize(("size", "limit"), [((5, 3), 0.001), ((1, 0.6), 0.005)])
def test_gains_are_within_the_limit_and_their_errors_match_the_scatter(arc, size, limit):
    rng, pulls = np.random.default_rng(0), []
    for _ in range(80):
        gains = rng.normal(1, 0.037, 4)
        found = nlbpm.gains_from_beam(arc, turns(arc.signals, rng, size, gains))
        assert found.gains[0] == 1
        np.testing.assert_allclose(found.gains, gains / gains[0], rtol=limit)
        pulls.append((found.gains - gains / gains[0])[1:] / found.errors[1:])
    # Three standard errors of 80 trials.
    np.testing.assert_allclose(np.std(pulls, axis=0), 1, atol=0.24)
    np.testing.assert_allclose(np.mean(pulls, axis=0), 0, atol=0.34)


def test_signals_from_the_closed_form_give_their_gains():
    signals = turns(round_pipe_signals, np.random.default_rng(1))
    found = nlbpm.gains_from_beam(nlbpm.load_map("sirius-ring"), signals)
    np.testing.assert_allclose(found.gains, GAINS, rtol=3e-4)


@pytest.mark.parametrize("size", [(0, 0), (0.1, 0.1), (5, 0), (0, 3)])
def test_too_little_motion_in_either_plane_is_refused(arc, size):
    found = nlbpm.gains_from_beam(arc, turns(arc.signals, np.random.default_rng(2), size))
    assert "moved too little" in found.refusal
    assert not found.valid
    assert np.isnan(found.gains).all()


def test_motion_along_a_line_is_refused(arc):
    rng = np.random.default_rng(3)
    along = rng.uniform(-1, 1, 1024)
    signals = 1e5 * GAINS * arc.signals(2 * along, 1.5 * along) + rng.normal(0, NOISE, (1024, 4))
    found = nlbpm.gains_from_beam(arc, signals)
    assert not found.valid or (np.abs(found.gains - GAINS) <= 4 * found.errors).all()


def test_glitches_beside_a_beam_at_rest_do_not_pass_for_motion(arc):
    signals = turns(arc.signals, np.random.default_rng(4), (0, 0))
    signals[[100, 700]] *= [[1.2, 1, 1, 0.9], [1, 1.1, 0.8, 1]]
    assert not nlbpm.gains_from_beam(arc, signals).valid


def test_bad_samples_and_a_lost_beam_are_left_out(arc):
    rng = np.random.default_rng(5)
    signals = turns(arc.signals, rng, count=1500)
    signals[1200:] = rng.normal(20, NOISE, (300, 4))
    signals[10, 1], signals[20, 2], signals[30:1200:50, 3] = np.nan, np.inf, 9000
    found = nlbpm.gains_from_beam(arc, signals)
    np.testing.assert_allclose(found.gains, GAINS, rtol=1e-3)
    assert not found.used[[10, 20, 30, *range(1200, 1500)]].any()


def test_a_wrong_order_is_refused(arc):
    signals = turns(arc.signals, np.random.default_rng(6))
    assert not nlbpm.gains_from_beam(arc, signals[:, [3, 2, 0, 1]]).valid


def test_a_wrong_map_is_refused(arc):
    signals = turns(arc.signals, np.random.default_rng(7), (12, 6))
    found = nlbpm.gains_from_beam(nlbpm.load_map("cesr-ip"), signals)
    assert "geometry" in found.refusal


@pytest.mark.parametrize("signals", [np.zeros((0, 4)), np.zeros((100, 4)), np.full((100, 4), np.nan)])
def test_no_beam_is_refused_without_raising(arc, signals):
    assert "usable beam" in nlbpm.gains_from_beam(arc, signals).refusal


@pytest.mark.parametrize("signals", [np.ones(4), np.ones((4, 100)), np.ones((20, 4), complex)])
def test_a_wrong_shape_or_type_is_an_error(arc, signals):
    with pytest.raises(InputError, match=r"shape \(n, 4\)"):
        nlbpm.gains_from_beam(arc, signals)
