"""A phase is valid only where its own plane's line stands above the noise."""

import numpy as np
import pytest

from nlbpm.beam.optics.solver import TurnRecord
from support.turns import TUNES, line, orbit, random_phasors, records, rms, solver, wrapped


def of_positions(x, y):
    """Records without the cost of signals and fits, for tests that need thousands."""
    ones = np.ones((x.shape[1], 4))
    return [TurnRecord(ones, *pair, ones[:, 0]) for pair in zip(x, y, strict=True)]


def is_blank(mode):
    return not mode.valid.any() and np.isnan(mode.tune) and np.isnan(mode.phase).all()


@pytest.mark.parametrize(("bpms", "turns"), [(1, 32), (1, 100), (1, 1024), (6, 256)])
@pytest.mark.parametrize("driven", [(None, None), TUNES])
def test_noise_alone_gives_no_phase(bpms, turns, driven):
    rng, ring = np.random.default_rng(turns), solver(bpms)
    for _ in range(150):
        shared = rng.normal(size=(2, 1, turns))  # as from a jittering beam, which no averaging removes
        data = of_positions(*(0.01 * shared + rng.normal(0, 0.002, (2, bpms, turns))))
        assert all(map(is_blank, ring.from_turns(data, False, driven)))


@pytest.mark.parametrize("sigma", [1e-6, 1e6])
@pytest.mark.parametrize(("method", "linear"), [("positions", False), ("buttons", False), ("buttons", True)])
def test_the_stated_noise_changes_neither_validity_nor_errors(sigma, method, linear):
    rng = np.random.default_rng(1)
    ax = random_phasors(rng, 100, 0.02, 0.04)
    x0, y0 = orbit(rng, 100, 1.0)
    data = records(x0 + line(ax, TUNES[0], 512), y0 + np.zeros(512), rng)
    x_mode, y_mode = solver(100, sigma=sigma, method=method).from_turns(data, linear)
    assert is_blank(y_mode)
    assert rms(wrapped(x_mode.phase - np.angle(ax)) / x_mode.phase_err) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("lifetime", [np.inf, 150])
@pytest.mark.parametrize(
    ("tune", "nominal_y"),
    [
        pytest.param(0.31, 0.32, id="coupled into the band"),
        pytest.param(0.31, 0.68, id="its mirror image in the band"),
        pytest.param(0.2873, 0.32, id="leaking into the band"),
        pytest.param(0.31, 0.62, id="second harmonic"),
        pytest.param(0.556, 0.66, id="third harmonic"),
    ],
)
def test_the_other_planes_line_is_not_taken_for_this_ones(tune, nominal_y, lifetime, noisy):
    rng = np.random.default_rng(2)
    for bpms, turns in [(1, 300), (8, 1100)]:
        x0, y0 = orbit(rng, bpms, 4.0)
        ax, envelope = random_phasors(rng, bpms, 1, 2), np.exp(-np.arange(turns) / lifetime)
        x = line(ax, tune, turns, envelope)
        y = line(0.2j * ax, tune, turns, envelope) + 0.03 * x**2 + 0.01 * x**3
        data = records(x0 + x, y0 + y, rng if noisy else None)
        for driven in (None, nominal_y):
            x_mode, y_mode = solver(bpms, (tune, nominal_y)).from_turns(data, False, (None, driven))
            assert x_mode.valid.all()
            assert is_blank(y_mode)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("turns", [300, 1024, 1100])
def test_a_line_outside_the_band_gives_no_tune_inside_it(turns, noisy):
    rng, ring = np.random.default_rng(3), solver(3)
    turn = np.arange(turns)
    for envelope in (1.0, np.exp(-turn / 100), (turn > turns / 3) & (turn < 2 * turns / 3)):
        for tune in TUNES[0] + 0.031 + np.array([0, 0.5, 1.3, 2.5, 4, 9]) / turns:
            x = line(random_phasors(rng, 3, 1, 2), tune, turns, envelope)
            x, y = np.array([x, 0 * x]) + noisy * rng.normal(0, 0.005, (2, 3, turns))
            assert is_blank(ring.from_turns(of_positions(x, y))[0])


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("method", ["positions", "buttons"])
def test_a_changing_current_or_a_drifting_orbit_is_no_line(method, noisy):
    rng, turn = np.random.default_rng(4), np.arange(1024)
    x0, y0 = orbit(rng, 5)
    for current, drift in [
        (1.0, 0 * turn),
        (np.exp(-turn / 300), 0 * turn),
        (np.where(turn < 400, 1.0, 0.4), 0 * turn),
        (1 + 0.1 * np.cos(2 * np.pi * TUNES[0] * turn), 0 * turn),
        (1.0, np.exp(-turn / 200)),
        (1.0, turn > 500),
    ]:
        data = records(x0 + drift, y0 - drift, rng if noisy else None, current=current)
        assert all(map(is_blank, solver(5, method=method).from_turns(data)))


def test_a_shaker_that_is_off_does_not_borrow_a_free_oscillation_nearby():
    rng = np.random.default_rng(5)
    data = records(line(random_phasors(rng, 4, 1, 2), TUNES[0], 1024), 0.0, rng)
    assert is_blank(solver(4).from_turns(data, False, (TUNES[0] + 0.003, None))[0])


def test_a_weak_line_is_found_beside_the_other_planes_stronger_one():
    rng = np.random.default_rng(6)
    ax, ay = random_phasors(rng, 30, 1, 2), random_phasors(rng, 30, 0.02, 0.04)
    x = line(ax, 0.31, 1024)
    y_mode = solver(30, (0.31, 0.32)).from_turns(records(x, 0.1 * x + line(ay, 0.32, 1024), rng))[1]
    assert y_mode.tune == pytest.approx(0.32, abs=1e-5)
    assert rms(wrapped(y_mode.phase - np.angle(ay)) / y_mode.phase_err) < 1.4


def test_each_bpm_must_see_the_line_itself():
    rng = np.random.default_rng(7)
    error = 0.01 * np.sqrt(2.44 / 1024)
    sizes = np.where(np.arange(400) % 2, 0, 12 * error)
    x = line(sizes * random_phasors(rng, 400, 1, 1), TUNES[0], 1024)
    mode = solver(400).from_turns(
        of_positions(*(np.array([x, 0 * x]) + rng.normal(0, 0.01, (2, 400, 1024))))
    )[0]
    assert mode.valid.tolist() == (sizes > 0).tolist()
