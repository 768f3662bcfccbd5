"""Gains of BPMs that are not their maps. The signals are closed forms, and owe nothing to the map."""

from functools import partial

import numpy as np
import pytest
from scipy.io import loadmat

import nlbpm
from nlbpm.maps.importing import import_points
from support.calibration import trials
from support.chambers import box_signals, ellipse_signals
from support.geometries import PIPE, geometry
from support.round_pipe import round_button_signals, round_pipe_signals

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


@pytest.mark.parametrize(("centre", "span"), [(14, 19.55), (14, 26.45), (15, 23), (13, 21)])
def test_the_buttons_that_would_fit_are_the_true_ones(arc, centre, span):
    exact = partial(ellipse_signals, centre=centre, span=span)
    results, _ = trials(arc, exact, (0, 0), (14, 9), 5)
    # A shift of 1 mm is four standard deviations, so a single trial may not show it.
    size, shift = np.median([(found.shape.size, found.shape.shift) for found in results], axis=0)
    assert (14 - 23 * shift, 23 * size) == pytest.approx((centre, span), abs=0.4)


@pytest.mark.parametrize("orbit", [(0, 0), (10, 2)])
def test_a_bpm_that_is_its_map_is_not_said_to_differ(arc, orbit):
    results, _ = trials(arc, ellipse_signals, orbit, (5, 3), 10)
    assert not any(found.shape.differs for found in results)


def test_buttons_that_are_not_mirrored_give_their_gains_if_the_map_has_them():
    angles, widths = (215, 320, 125, 50), (5, 7, 4, 6)
    buttons = [{"angle": angle, "width": width} for angle, width in zip(angles, widths, strict=True)]
    exact = partial(round_pipe_signals, angles=angles, width=widths)
    results, misses = trials(geometry(chamber=PIPE, buttons=buttons), exact, (0, 0), (2.5, 2), 4)
    assert np.abs(misses).max() < 1e-3
    assert not any(found.shape.differs for found in results)


def test_one_misplaced_button_passes_for_gains_and_leaves_an_offset_of_its_own_size():
    pipe, exact = nlbpm.load_map("sirius-ring"), partial(round_pipe_signals, angles=(225, 315, 135, 45.48))
    (found,), misses = trials(pipe, exact, (0, 0), (2.5, 2), 1)
    assert not found.shape.differs
    assert np.abs(misses).max() == pytest.approx(0.0045, abs=0.0005)
    centred = nlbpm.fit_position(pipe, exact(0, 0) / np.append(1, 1 + misses))
    assert np.hypot(centred.x, centred.y) < 0.1  # what the button is off by, in mm


@pytest.mark.parametrize("normalised", [False, True])
def test_an_imported_map_need_not_be_exact_either(normalised):
    x, y = (z.ravel() for z in np.meshgrid(*[np.arange(-8, 8.1, 0.5)] * 2))
    phi = round_pipe_signals(x, y)
    if normalised:
        phi /= phi.sum(axis=1, keepdims=True)
    (found,), misses = trials(import_points(x, y, phi).map, round_button_signals, (0, 0), (2.5, 2), 1)
    assert np.abs(misses).max() < 1e-3
    assert found.shape.size == pytest.approx(np.sqrt(3) / 2, abs=0.02)


def test_soleils_own_map_gives_the_gains_of_a_bpm_with_a_rectangular_chamber(real_data):
    given = loadmat(real_data("soleil-map.mat"))
    bpm = import_points(*given["Pos_map"].T, given["Q_map"][:, [2, 3, 1, 0]]).map
    exact = partial(box_signals, width=70, height=25, centre=8, span=10, is_round=True)
    _, misses = trials(bpm, exact, (0, 0), (3, 2), 4)
    assert np.abs(misses).max() < 1e-3


def test_exchanged_planes_are_no_shape_to_allow_for(arc):
    (found,), _ = trials(arc, lambda x, y: ellipse_signals(x, y)[..., [0, 2, 1, 3]], (10, 2), (5, 3), 1)
    assert "button order" in found.refusal
