"""The phase fit, and lock-in readings of a ring, against the round pipe's closed form."""

import numpy as np
import pytest

import nlbpm
from nlbpm.errors import InputError
from support.lattice import fodo_lattice
from support.round_pipe import disc, round_pipe_signals
from support.turns import CHARGE, pipe, pipe_without_sum, random_phasors, rms, solver, wrapped


def lock_in(x, y, ax, ay):
    """Cᵢ as electronics would find them over one period of a motion that is scaled down to be linear."""
    turn = np.exp(2j * np.pi * np.arange(8) / 8).reshape(8, *[1] * np.ndim(x))
    signals = CHARGE * round_pipe_signals(x + 1e-3 * (ax * turn).real, y + 1e-3 * (ay * turn).real)
    return 2e3 * np.mean(signals * turn.conj()[..., None], axis=0)


def shaken(count, seed=0, radius=7):
    rng = np.random.default_rng(seed)
    x, y = disc(rng, count, radius)
    ax, ay = random_phasors(rng, count, 0.2, 0.5), random_phasors(rng, count, 0.01, 0.1)
    return rng, x, y, ax, ay, lock_in(x, y, ax, ay)


def closed_orbit(x, y, bpm=None):
    return nlbpm.fit_position(bpm or pipe(), CHARGE * round_pipe_signals(x, y))


def complex_noise(rng, shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize("bpm", [pipe, pipe_without_sum])
@pytest.mark.parametrize("masked", [None, 1])
def test_amplitudes_are_right_across_the_pipe(bpm, masked):
    _, x, y, ax, ay, phasors = shaken(200)
    if masked is not None:
        phasors[:, masked] = np.nan
    motion = nlbpm.fit_oscillation(bpm(), closed_orbit(x, y, bpm()), phasors, masked=masked)
    np.testing.assert_allclose([motion.ax, motion.ay], [ax, ay], atol=2e-4)


@pytest.mark.parametrize("shape", [(), (0,), (3,), (2, 3)])
def test_any_leading_shape_will_do(shape):
    x = np.full(shape, 4.0)
    phasors = lock_in(x, -x, 0.3j, 0.1)
    for fit in (closed_orbit(x, -x), closed_orbit(4.0, -4.0)):
        motion = nlbpm.fit_oscillation(pipe(), fit, phasors)
        assert {np.shape(value) for value in vars(motion).values()} == {shape}
        np.testing.assert_allclose(motion.ax, 0.3j, atol=1e-4)


@pytest.mark.parametrize(("bpm", "freedom"), [(pipe, 4), (pipe_without_sum, 2)])
@pytest.mark.parametrize("jitter", [0.0, 0.02])
def test_errors_and_chi2_match_the_scatter(bpm, freedom, jitter):
    rng, x, y, ax, ay, phasors = shaken(4000)
    phasors += np.hypot(2.0, jitter * np.abs(phasors)) * complex_noise(rng, phasors.shape)
    motion = nlbpm.fit_oscillation(bpm(), closed_orbit(x, y, bpm()), phasors, noise=2.0, phase_jitter=jitter)
    assert rms((motion.ax - ax).real / motion.ax_err) == pytest.approx(1, abs=0.05)
    assert rms((motion.ay - ay).imag / motion.ay_err) == pytest.approx(1, abs=0.05)
    assert motion.chi2.mean() == pytest.approx(freedom, rel=0.05)


def test_iterating_the_weights_helps_when_the_phases_jitter():
    rng, x, y, ax, _, phasors = shaken(2000, radius=8.5)
    phasors *= np.exp(0.02j * rng.normal(size=phasors.shape))
    plain, iterated = (
        nlbpm.fit_oscillation(pipe(), closed_orbit(x, y), phasors, noise=0.1, phase_jitter=jitter)
        for jitter in (0.0, 0.02)
    )
    assert rms(np.angle(iterated.ax / ax)) < 0.8 * rms(np.angle(plain.ax / ax))


def test_a_bad_orbit_or_phasor_spoils_only_its_own_result():
    _, x, y, _, _, phasors = shaken(4)
    x[0], phasors[1, 2], phasors[2, 0] = 11.9, np.nan, np.inf
    motion = nlbpm.fit_oscillation(pipe(), closed_orbit(x, y * [0, 1, 1, 1]), phasors, phase_jitter=0.01)
    assert motion.valid.tolist() == [False, False, False, True]
    assert np.isnan([motion.ax.imag[:3], motion.ay.real[:3], motion.ax_err[:3], motion.chi2[:3]]).all()


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((2, 3), {}, "four buttons"),
        ((3, 4), {}, "does not match"),
        ((2, 4), {"noise": 0}, "noise"),
        ((2, 4), {"phase_jitter": np.nan}, "phase_jitter"),
        ((2, 4), {"masked": 4}, "from 0 to 3"),
    ],
)
def test_wrong_arguments_are_named(shape, options, words):
    with pytest.raises(InputError, match=words):
        nlbpm.fit_oscillation(pipe(), closed_orbit(np.zeros(2), 0), np.ones(shape), **options)


@pytest.mark.parametrize("plane", [0, 1])
def test_linear_mode_is_the_papers_sum_of_unit_phasors(plane):
    _, x, y, ax, ay, _ = shaken(20, radius=4)
    phasors = lock_in(x, y, *((ax, ay), (ay, ax))[plane])
    mode = solver(20).from_lockin(plane, phasors, x, y, CHARGE, -1, 0.1, True, 0.6)
    one, two, three, four = np.exp(1j * np.angle(phasors.T))
    old = (two + four - one - three, three + four - one - two)[plane]
    np.testing.assert_allclose(mode.phase, np.angle(old), atol=1e-12)


@pytest.mark.parametrize("masked", [-1, 3])
def test_linear_mode_is_right_at_the_centre(masked):
    phasors = lock_in(np.zeros(1), np.zeros(1), 0.3j, 0.03j)
    mode = solver(1).from_lockin(0, phasors, 0, 0, CHARGE, masked, 0.1, True, 0.6)
    np.testing.assert_allclose(
        [mode.phase, mode.amplitude, mode.coupling_ratio], [[np.pi / 2], [0.3], [0.1]], 1e-3
    )


@pytest.mark.parametrize("plane", [0, 1])
def test_lock_in_readings_give_pyats_advances_and_coupling(plane):
    lattice, rng = fodo_lattice(40, skew=0.002), np.random.default_rng(1)
    carrier = np.hanning(1024) * np.exp(-2j * np.pi * lattice.tunes[plane] * np.arange(1024)) / 256
    ax, ay = np.array(lattice.track(1024, (1, 1))) @ carrier
    x, y = disc(rng, 40, 7)
    phasors = lock_in(x, y, ax, ay) + 0.3 * complex_noise(rng, (40, 4))
    ring = solver(40, model=lattice.model)
    mode = ring.from_lockin(plane, phasors, x, y, CHARGE, -1, 0.3, False, lattice.tunes[plane])
    assert rms(wrapped(mode.advance - lattice.advance[:, plane])[1:]) < 1e-3
    assert rms(mode.cbar12 - lattice.cbar[:, 0, 1]) < 1e-3


@pytest.mark.parametrize("stated", [1e-3, 0.3, 1.0, 1e3])
@pytest.mark.parametrize("count", [1, 4, 8, 50])
def test_lock_in_noise_is_rarely_taken_for_a_phase_whatever_noise_is_stated(count, stated):
    rng, ring = np.random.default_rng(count), solver(count)
    trials, alarms = 150, 0
    for _ in range(trials):
        x, y = disc(rng, count, 7)
        alarms += ring.from_lockin(0, complex_noise(rng, (count, 4)), x, y, CHARGE, -1, stated).valid.sum()
    # A few BPMs cannot measure their noise, only check it, and that at one in a thousand.
    assert alarms <= (3 if count < 8 and stated < 1 else 0)


@pytest.mark.parametrize("stated", [1e-3, 1.0, 1e3])
def test_lock_in_errors_match_the_scatter_whatever_noise_is_stated(stated):
    rng, x, y, ax, _, _ = shaken(500)
    phasors = lock_in(x, y, ax, 0) * rng.normal(1, 0.03, (500, 4)) + 2 * complex_noise(rng, (500, 4))
    mode = solver(500).from_lockin(0, phasors, x, y, CHARGE, -1, stated, False, 0.6)
    assert rms(wrapped(mode.phase - np.angle(ax)) / mode.phase_err) == pytest.approx(1, abs=0.15)


def test_an_unlocked_missing_or_silent_lock_in_is_invalid_alone():
    rng, x, y, _, _, phasors = shaken(20)
    phasors += complex_noise(rng, (20, 4))
    phasors[0] *= np.exp(2j * np.pi * rng.random(4))
    phasors[1], phasors[2], x[3] = np.nan, 0, np.nan
    for linear in (False, True):
        mode = solver(20).from_lockin(0, phasors, x, y, CHARGE, -1, 1.0, linear, 0.6)
        assert mode.valid.tolist() == [False] * 4 + [True] * 16


def test_a_lock_in_a_turn_out_of_step_is_set_right_if_the_tune_is_known():
    _, x, y, ax, _, phasors = shaken(2)
    phasors[1] *= np.exp(2j * np.pi * 0.556)
    ring = solver(2, turn_offset=[0, 1])
    mode = ring.from_lockin(0, phasors, x, y, CHARGE, -1, 1.0, False, 0.556)
    np.testing.assert_allclose(mode.phase, np.angle(ax), atol=1e-4)
    assert ring.from_lockin(0, phasors, x, y, CHARGE, -1, 1.0, False, np.nan).valid.tolist() == [True, False]
