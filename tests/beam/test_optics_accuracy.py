"""The optics against pyAT, real LHC motion and the noise limit. Signals come from the closed form."""

import numpy as np
import pytest

import nlbpm
from support.lattice import fodo_lattice
from support.lhc import lhc_motion, plain_phases
from support.turns import (
    CHARGE,
    NOISE,
    TUNES,
    line,
    orbit,
    pipe,
    pipe_without_sum,
    random_phasors,
    records,
    records_of_signals,
    rms,
    solver,
    wrapped,
)

TURNS = 1024
ADVANCE_LIMIT = 1e-3
TUNE_LIMIT = 1e-5
SCATTER_LIMIT = 1.3
OMC3_LIMIT = 1.9e-3
METHODS = ["positions", "buttons"]


def tracked(lattice, amplitudes, rng, **options):
    x, y = lattice.track(TURNS, amplitudes)
    x0, y0 = orbit(rng, len(x))
    return records(x + x0, y + y0, rng, **options)


def advance_error(modes, lattice):
    errors = wrapped([mode.advance for mode in modes] - lattice.advance.T)[:, 1:]
    return np.max([rms(plane) for plane in errors])


@pytest.mark.parametrize("method", METHODS)
def test_advances_tunes_and_beta_are_pyats_half_way_to_the_wall(method):
    lattice = fodo_lattice()
    data = tracked(lattice, (0.6, 0.6), np.random.default_rng(1))
    modes = solver(100, (10.55, 10.64), model=lattice.model, method=method).from_turns(data)
    assert advance_error(modes, lattice) < ADVANCE_LIMIT
    for plane, mode in enumerate(modes):
        assert mode.valid.all()
        assert abs(mode.tune - lattice.tunes[plane]) < TUNE_LIMIT
        assert rms(mode.advance_error[1:]) < ADVANCE_LIMIT
        assert rms(mode.beta / lattice.beta[:, plane] - 1) < 0.01
        assert np.isnan(mode.advance[0])
        assert np.all((mode.advance[1:] >= 0) & (mode.advance[1:] < 2 * np.pi))


def test_a_gradient_error_shows_as_pyats_phase_and_beta_beating():
    design, machine = fodo_lattice(), fodo_lattice(gradient_error=0.005)
    data = tracked(machine, (1.5, 1.5), np.random.default_rng(2))
    for plane, mode in enumerate(solver(100, model=design.model).from_turns(data)):
        beating = wrapped(machine.advance - design.advance)[1:, plane]
        assert rms(beating) > 10 * ADVANCE_LIMIT
        assert rms(mode.advance_error[1:] - beating) < ADVANCE_LIMIT
        assert rms(design.beta[:, plane] / machine.beta[:, plane] - 1) > 0.02
        assert rms(mode.beta / machine.beta[:, plane] - 1) < 0.005


# The paper's fit is of first order in the motion, so it is given a smaller one, with less noise to match.
@pytest.mark.parametrize(("method", "size"), [("positions", 1.0), ("buttons", 0.3)])
def test_normalised_coupling_is_pyats_with_a_skew_quadrupole(method, size):
    design, machine = fodo_lattice(40), fodo_lattice(40, skew=0.005)
    data = tracked(machine, (size, size), np.random.default_rng(3), noise=size * NOISE)
    x_mode, y_mode = solver(40, model=design.model, method=method).from_turns(data)
    for measured, (row, column) in [
        (x_mode.cbar12, (0, 1)),
        (y_mode.cbar12, (0, 1)),
        (x_mode.cbar22, (1, 1)),
        (y_mode.cbar11, (0, 0)),
    ]:
        truth = machine.cbar[:, row, column]
        assert rms(truth) > 0.015
        assert rms(measured - truth) < 0.002
    assert np.isnan([x_mode.cbar11, y_mode.cbar22]).all()


@pytest.mark.parametrize("method", METHODS)
def test_scatter_is_near_the_noise_limit_and_is_what_the_error_bars_say(method):
    rng = np.random.default_rng(4)
    truth = [random_phasors(rng, 300, 0.1, 0.3) for _ in TUNES]
    x0, y0 = orbit(rng, 300)
    data = records(x0 + line(truth[0], TUNES[0], TURNS), y0 + line(truth[1], TUNES[1], TURNS), rng)
    still = nlbpm.fit_position(pipe(), CHARGE * pipe().signals(x0[:, 0], y0[:, 0]), NOISE)
    modes = solver(300, method=method).from_turns(data)
    for mode, phasors, noise in zip(modes, truth, (still.x_err, still.y_err), strict=True):
        error = wrapped(mode.phase - np.angle(phasors))
        limit = noise / np.abs(phasors) * np.sqrt(2 / TURNS)
        assert rms(error / limit) < SCATTER_LIMIT
        assert rms(error / mode.phase_err) == pytest.approx(1, abs=0.15)


def test_error_bars_of_a_lone_bpm_include_the_uncertainty_of_its_tune():
    rng, one = np.random.default_rng(5), solver(1)
    truth = random_phasors(rng, 150, 0.3, 0.3)
    modes = [one.from_turns([record])[0] for record in records(3 + line(truth, TUNES[0], 512), 2.0, rng)]
    pulls = [wrapped(m.phase - np.angle(a)) / m.phase_err for m, a in zip(modes, truth, strict=True)]
    assert rms(pulls) == pytest.approx(1, abs=0.2)


def test_omc3s_case_of_32_microns_on_1_to_2_mm():
    rng = np.random.default_rng(6)
    truth = [random_phasors(rng, 300, 1, 2) for _ in TUNES]
    x, y = (line(phasors, tune, TURNS) for phasors, tune in zip(truth, (0.28, 0.31), strict=True))
    x0, y0 = orbit(rng, 300)
    x, y = np.array([x0 + x + 0.01 * y, y0 + y + 0.01 * x]) + rng.normal(0, 0.032, (2, *x.shape))
    modes = solver(300, (0.28, 0.31)).from_turns(records(x, y))
    for mode, phasors, tune in zip(modes, truth, (0.28, 0.31), strict=True):
        assert abs(mode.tune - tune) < 1e-6
        assert rms(wrapped(mode.phase - np.angle(phasors))) < OMC3_LIMIT
        assert rms(wrapped(mode.advance[1:] - np.diff(np.angle(phasors)))) < OMC3_LIMIT


def test_positions_beat_buttons_at_large_amplitude():
    lattice = fodo_lattice(skew=0.002)
    data = tracked(lattice, (2.5, 2.5), np.random.default_rng(7))
    default, buttons = solver(100).from_turns(data), solver(100, method="buttons").from_turns(data)
    assert advance_error(default, lattice) < min(ADVANCE_LIMIT, advance_error(buttons, lattice) / 3)


@pytest.mark.parametrize("method", METHODS)
def test_a_map_without_its_sum_gives_the_same_optics(method):
    lattice, bpm = fodo_lattice(40, skew=0.002), pipe_without_sum()
    data = tracked(lattice, (0.6, 0.6), np.random.default_rng(8), noise=3, bpm=bpm)
    modes = solver(40, bpm=bpm, model=lattice.model, method=method).from_turns(data)
    assert advance_error(modes, lattice) < ADVANCE_LIMIT
    assert rms(modes[0].beta / lattice.beta[:, 0] - 1) < 0.01


@pytest.mark.parametrize("source", [*METHODS, "lock-in"])
def test_under_the_arc_buttons_the_old_phase_goes_wrong_and_the_new_one_does_not(source):
    arc, rng = nlbpm.load_map("cesr-arc"), np.random.default_rng(9)
    x0, y0 = np.linspace(15, 20, 24), np.tile([-8.0, -5.0, 5.0, 8.0], 6)
    ax = random_phasors(rng, 24, 1, 1)
    ay = 0.1j * ax
    charge = 16384 / arc.signals(0, 0)[0]
    signals = charge * arc.signals(
        x0[:, None] + line(ax, TUNES[0], 1000), y0[:, None] + line(ay, TUNES[0], 1000)
    )
    signals += rng.normal(0, NOISE, signals.shape)
    ring = solver(24, bpm=arc, method="buttons" if source == "buttons" else "positions")

    def phase_error(linear):
        if source == "lock-in":
            phasors = 2 * np.mean(signals * np.exp(-2j * np.pi * TUNES[0] * np.arange(1000))[:, None], axis=1)
            mode = ring.from_lockin(0, phasors, x0, y0, charge, -1, NOISE / np.sqrt(500), linear, TUNES[0])
        else:
            mode = ring.from_turns(records_of_signals(signals, arc), linear)[0]
        assert mode.valid.all()
        return rms(wrapped(mode.phase - np.angle(ax)))

    assert phase_error(linear=True) > 0.1
    assert phase_error(linear=False) < 2e-3


def test_lhc_motion_on_a_large_orbit_gives_its_tunes_and_phases(real_data):
    motion = lhc_motion(real_data("lhc-250-turns.sdds"))
    count = motion.shape[1]
    x0, y0 = orbit(np.random.default_rng(10), count)
    modes = solver(count, (62.28, 60.31)).from_turns(records(x0 + motion[0], y0 + motion[1]))
    for mode, positions, tune in zip(modes, motion, (0.270, 0.322), strict=True):
        assert mode.tune == pytest.approx(tune, abs=2e-5)
        assert mode.valid.mean() > 0.95
        difference = wrapped(mode.phase - plain_phases(positions, mode.tune))[mode.valid]
        assert np.median(np.abs(difference)) < 5e-3
        assert rms(difference / mode.phase_err[mode.valid]) < 0.6
