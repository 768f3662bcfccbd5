"""Gains of BPMs that are not their maps. The signals are closed forms, and owe nothing to the map."""

from functools import partial

import numpy as np
import pytest

import nlbpm
from support.calibration import trials
from support.chambers import ellipse_signals
from support.round_pipe import round_button_signals

NOT_THE_ARC = {
    "narrower buttons": partial(ellipse_signals, span=19.55),
    "wider buttons": partial(ellipse_signals, span=26.45),
    "a taller chamber": partial(ellipse_signals, height=51.5),
    "a smaller chamber": partial(ellipse_signals, width=87.3, height=48.5),
    "round buttons": partial(ellipse_signals, is_round=True),
}


@pytest.fixture(scope="module")
def arc():
    return nlbpm.load_map("cesr-arc")


def pulls(results, misses):
    return misses / [found.errors[1:] / found.gains[1:] for found in results]


@pytest.mark.parametrize("fault", NOT_THE_ARC)
def test_about_the_centre_gains_are_within_a_thousandth_and_the_difference_is_seen(arc, fault):
    results, misses = trials(arc, NOT_THE_ARC[fault], (0, 0), (5, 3), 4)
    assert np.abs(misses).max() < 1e-3
    assert all(found.shape.differs for found in results)


@pytest.mark.parametrize("orbit", [(10, 2), (7, 7), (15, 8)])
def test_about_any_orbit_the_errors_match_the_scatter(arc, orbit):
    found = [
        pulls(*trials(arc, exact, orbit, (5, 3), 12, seed, max_error=0.05))
        for seed, exact in enumerate(NOT_THE_ARC.values())
    ]
    rms = np.sqrt(np.mean(np.concatenate(found) ** 2, axis=0))
    assert ((rms > 1 / 1.3) & (rms < 1.3)).all(), rms


def test_round_buttons_in_a_round_pipe_with_a_map_of_strips():
    results, misses = trials(nlbpm.load_map("sirius-ring"), round_button_signals, (0, 0), (2.5, 2), 4)
    assert np.abs(misses).max() < 1e-3
    # A strip with the same second moment as a round button is √3/2 as wide.
    assert [found.shape.size for found in results] == pytest.approx([np.sqrt(3) / 2] * 4, abs=0.02)


def test_a_trusted_map_gives_narrower_errors_that_still_match_the_scatter(arc):
    (free,), _ = trials(arc, ellipse_signals, (10, 2), (5, 3), 1)
    results, misses = trials(arc, ellipse_signals, (10, 2), (5, 3), 30, trust_map=True)
    assert results[0].errors.max() < free.errors.max() / 4
    assert 1 / 1.3 < np.sqrt(np.mean(pulls(results, misses) ** 2)) < 1.3


def test_a_map_that_the_beam_contradicts_cannot_be_trusted(arc):
    (found,), _ = trials(arc, NOT_THE_ARC["narrower buttons"], (10, 2), (5, 3), 1, trust_map=True)
    assert "cannot be trusted" in found.refusal
    assert np.isnan(found.gains).all()
