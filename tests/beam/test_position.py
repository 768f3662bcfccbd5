"""The fit's accuracy: against the round pipe's closed form, and against the paper's own method."""

from pathlib import Path

import numpy as np
import pytest

import nlbpm
from nlbpm.beam.position.fit import FitCode, RingFitter
from nlbpm.config.geometry import GeometryEntry, build_map
from nlbpm.maps.importing import import_points
from nlbpm.maps.presets import PRESETS
from support.oracle import oracle_fit, spread_over
from support.round_pipe import SIRIUS_RADIUS, disc, round_pipe_signals

MICRON = 1e-3
COUNTS, NOISE = 16384, 9.0  # a centred beam's signal, and its noise in one turn, at CESR


def in_counts(bpm, x, y):
    return bpm.signals(x, y) * (COUNTS / bpm.signals(0, 0).mean())


def distance(fit, x, y):
    return np.hypot(fit.x - x, fit.y - y)


def test_positions_match_the_closed_form_out_to_four_fifths_of_the_radius():
    reach = 0.8 * SIRIUS_RADIUS
    rim = reach * np.exp(1j * np.linspace(0, 2 * np.pi, 1441))
    x, y = np.concatenate([disc(np.random.default_rng(1), 20000, reach), [rim.real, rim.imag]], axis=1)
    fit = nlbpm.fit_position(nlbpm.load_map("sirius-ring"), 750 * round_pipe_signals(x, y))
    assert fit.valid.all()
    assert distance(fit, x, y).max() < MICRON
    np.testing.assert_allclose(fit.q, 750, rtol=1e-4)


@pytest.mark.parametrize("preset", PRESETS)
def test_clean_signals_give_back_their_position_all_over_the_trusted_region(preset):
    bpm = nlbpm.load_map(preset)
    for masked in (None, 0, 1, 2, 3):
        x, y = spread_over(bpm, np.random.default_rng(2), 20000, masked)
        fit = nlbpm.fit_position(bpm, bpm.signals(x, y), masked=masked)
        assert fit.valid.mean() > 0.9995  # One on the very edge may land a nanometre outside.
        assert np.nanmax(distance(fit, x, y)) < MICRON


@pytest.mark.parametrize("preset", PRESETS)
def test_the_fit_finds_the_global_minimum_with_noise_and_gain_errors(preset):
    bpm, rng = nlbpm.load_map(preset), np.random.default_rng(3)
    x, y = spread_over(bpm, rng, 500)
    gains = 1 + 0.05 * np.where(
        rng.random((500, 1)) < 0.5, rng.choice([-1, 1], (500, 4)), rng.uniform(-1, 1, (500, 4))
    )
    signals = in_counts(bpm, x, y) * gains + rng.normal(0, NOISE, (500, 4))
    fit, oracle = nlbpm.fit_position(bpm, signals, NOISE), oracle_fit(bpm, signals, NOISE)
    np.testing.assert_array_equal(fit.valid, bpm.trusted(oracle.x, oracle.y))
    valid = fit.valid
    assert valid.mean() > 0.85
    assert distance(fit, oracle.x, oracle.y)[valid].max() < MICRON
    np.testing.assert_allclose(fit.q[valid], oracle.q[valid], rtol=1e-4)
    np.testing.assert_allclose(fit.chi2[valid], oracle.chi2[valid], rtol=1e-3, atol=1e-2)
    residual = NOISE * np.sqrt(oracle.chi2) / signals.mean(axis=-1)
    np.testing.assert_allclose(fit.residual[valid], residual[valid], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("geometry", ["soleil", "normalised", "small buttons"])
def test_in_badly_conditioned_maps_every_beam_is_placed_or_else_outside_the_trusted_region(geometry):
    bpm = nlbpm.load_map("soleil")
    if geometry == "normalised":
        x, y = (values[::2, ::2].ravel() for values in bpm.grid.nodes(bpm.potentials.shape))
        phi = bpm.potentials[::2, ::2].reshape(-1, 4)
        bpm = import_points(x, y, phi / phi.sum(axis=1, keepdims=True)).map
    elif geometry == "small buttons":
        entry = {"chamber": {"shape": "circle", "radius": 100}, "buttons": {"angle": 20, "width": 3}}
        bpm = build_map(GeometryEntry.model_validate(entry), Path())
    x, y = bpm.grid.nodes(bpm.potentials.shape)
    x, y = x + 0.37 * bpm.grid.dx, y + 0.21 * bpm.grid.dy
    fit = nlbpm.fit_position(bpm, bpm.signals(x, y))
    np.testing.assert_array_equal(fit.valid, bpm.trusted(x, y))
    assert np.nanmax(distance(fit, x, y)) < MICRON


def test_linear_mode_bends_near_10_mm_and_fails_past_20_while_the_fit_stays_straight():
    bpm = nlbpm.load_map("cesr-arc")
    x = np.array([2.0, 5, 10, 15, 20, 25, 29])
    signals = bpm.signals(x, 0)
    linear, _ = nlbpm.linear_position(bpm, signals)
    shortfall = dict(zip(x, 1 - linear / x, strict=True))
    assert shortfall[2] < 0.005
    assert 0.03 < shortfall[10] < 0.1
    assert shortfall[20] > 0.2
    assert linear[-1] - linear[-3] < 3  # The beam moved by 9 mm.
    assert distance(nlbpm.fit_position(bpm, signals), x, 0).max() < MICRON


@pytest.mark.parametrize(("x", "y"), [(0, 0), (20, 0), (-15, 12)])
@pytest.mark.parametrize(("masked", "linear"), [(None, False), (1, False), (None, True)])
def test_the_errors_match_the_scatter(x, y, masked, linear):
    bpm = nlbpm.load_map("cesr-arc")
    signals = in_counts(bpm, x, y) + np.random.default_rng(4).normal(0, NOISE, (20000, 4))
    fit = nlbpm.fit_position(bpm, signals, NOISE, masked=masked, linear=linear)
    assert fit.x_err.mean() == pytest.approx(fit.x.std(), rel=0.02)
    assert fit.y_err.mean() == pytest.approx(fit.y.std(), rel=0.02)
    if not linear:
        assert fit.chi2.mean() == pytest.approx(1 if masked is None else 0, abs=0.04)


def test_linear_mode_is_difference_over_sum_and_its_chi2_says_how_wrong_that_is():
    bpm = nlbpm.load_map("sirius-ring").with_factors(8.5, 8.6)
    signals = 1e5 * round_pipe_signals([0.1, 3, -5], [0.1, -2, 4])
    s1, s2, s3, s4 = signals.T
    x, y = 8.5 * (s2 + s4 - s1 - s3) / signals.sum(axis=1), 8.6 * (s3 + s4 - s1 - s2) / signals.sum(axis=1)
    fit = nlbpm.fit_position(bpm, signals, NOISE, linear=True)
    np.testing.assert_allclose([fit.x, fit.y], [x, y], rtol=1e-12)
    np.testing.assert_allclose(nlbpm.linear_position(bpm, signals), [x, y], rtol=1e-12)
    phi = round_pipe_signals(x, y)
    q = np.vecdot(phi, signals) / np.vecdot(phi, phi)
    np.testing.assert_allclose(fit.q, q, rtol=1e-4)
    np.testing.assert_allclose(
        fit.chi2, ((q[:, None] * phi - signals) ** 2).sum(axis=1) / NOISE**2, rtol=1e-2
    )


@pytest.mark.parametrize("masked", range(4))
def test_three_buttons_match_the_closed_form_whatever_the_fourth_reads(masked):
    x, y = disc(np.random.default_rng(5), 400, 5)
    signals = round_pipe_signals(x, y)
    signals[:, masked] = np.resize([0, np.nan, -3, np.inf, 1e9], 400)
    bpm = nlbpm.load_map("sirius-ring")
    assert distance(nlbpm.fit_position(bpm, signals, masked=masked), x, y).max() < MICRON
    linear = nlbpm.fit_position(bpm, signals, masked=masked, linear=True)
    assert distance(linear, *nlbpm.linear_position(bpm, round_pipe_signals(x, y))).max() < MICRON


def test_three_noisy_buttons_match_the_oracle():
    bpm, rng = nlbpm.load_map("cesr-arc"), np.random.default_rng(6)
    signals = in_counts(bpm, *spread_over(bpm, rng, 150, 2)) + rng.normal(0, NOISE, (150, 4))
    fit, oracle = nlbpm.fit_position(bpm, signals, NOISE, masked=2), oracle_fit(bpm, signals, NOISE, masked=2)
    np.testing.assert_array_equal(fit.valid, bpm.trusted(oracle.x, oracle.y, 2))
    assert np.nanmax(distance(fit, oracle.x, oracle.y)) < MICRON


@pytest.mark.parametrize("preset", ["cesr-arc", "soleil"])
def test_where_three_buttons_do_not_fix_the_position_the_fit_says_so(preset):
    bpm = nlbpm.load_map(preset)
    x, y = spread_over(bpm, np.random.default_rng(7), 5000)
    blind = ~bpm.trusted(x, y, masked=3)
    assert ((x > 0) | (y > 0))[blind].mean() > 0.8  # on the missing button's two sides
    assert blind.mean() > 0.05
    fit = nlbpm.fit_position(bpm, bpm.signals(x, y), masked=3)
    assert (fit.code[blind] == FitCode.OUT_OF_RANGE).all()


def test_a_ring_of_mixed_geometries_masks_and_noise_gives_what_each_bpm_gives_alone():
    rng = np.random.default_rng(8)
    kinds = [nlbpm.load_map(name) for name in ("cesr-arc", "soleil", "sirius-ring")]
    kinds.append(kinds[0].with_factors(kx=25))
    maps = [kinds[index] for index in rng.choice(4, 300, p=[0.7, 0.1, 0.1, 0.1])]
    signals = np.array([in_counts(bpm, *rng.uniform(-5, 5, 2)) for bpm in maps]) * rng.uniform(
        0.95, 1.05, (300, 4)
    )
    signals[::17, 1] = np.nan
    sigma, masked = rng.uniform(2, 20, 300), rng.choice([-1] * 12 + [0, 1, 2, 3], 300).astype(np.int8)
    fitter = RingFitter(maps)
    both = fitter.fit(signals, sigma, masked)
    fitter.fit(signals[::-1], sigma, masked)  # A later frame leaves the results alone.
    for linear, ring in zip((False, True), both, strict=True):
        alone = [
            nlbpm.fit_position(bpm, row, noise, linear=linear, masked=None if mask < 0 else mask)
            for bpm, row, noise, mask in zip(maps, signals, sigma, masked, strict=True)
        ]
        assert 0.9 < ring.valid.mean() < 1
        for name in ("x", "y", "q", "chi2", "residual", "x_err", "y_err", "code"):
            expected = [getattr(fit, name) for fit in alone]
            np.testing.assert_allclose(getattr(ring, name), expected, rtol=1e-9, atol=1e-7, err_msg=name)
