"""Conventions, and records that are kicked, short, broken or out of step."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlbpm
from nlbpm.beam.optics.solver import ModelOptics, OpticsSolver, TurnRecord
from nlbpm.beam.optics.values import COLUMNS
from nlbpm.errors import InputError
from support.round_pipe import round_pipe_signals
from support.turns import (
    CHARGE,
    TUNES,
    cut,
    line,
    orbit,
    pipe,
    random_phasors,
    records,
    records_of_signals,
    rms,
    solver,
    spoiled,
    wrapped,
)

METHODS = ["positions", "buttons"]


def moving(bpms, turns=1024, tunes=TUNES, envelope=1.0, size=0.3, radius=6.0):
    """Both planes' phasors, and x and y."""
    rng = np.random.default_rng(0)
    ax, ay = (random_phasors(rng, bpms, size / 2, size) for _ in tunes)
    x0, y0 = orbit(rng, bpms, radius)
    return (ax, ay), x0 + line(ax, tunes[0], turns, envelope), y0 + line(ay, tunes[1], turns, envelope)


def phasors_of(mode):
    return mode.amplitude * np.exp(1j * mode.phase)


def shape_error(mode, truth):
    """Each BPM's relative error, once a factor common to the ring is taken out."""
    ratio = phasors_of(mode) / truth
    return np.abs(ratio / ratio[-1] - 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("tunes", "turns"),
    [((0.556, 0.637), 1024), ((0.31, 0.32), 999), ((0.495, 0.92), 600), ((0.51, 0.06), 250), (TUNES, 64)],
)
def test_phase_and_amplitude_follow_the_convention_on_both_sides_of_the_half_integer(tunes, turns, method):
    truth, x, y = moving(5, turns, tunes, size=0.05)
    modes = solver(5, (tunes[0] - 0.004, tunes[1] + 7.004), method=method).from_turns(records(x, y))
    for mode, phasors, tune in zip(modes, truth, tunes, strict=True):
        assert mode.tune == pytest.approx(tune, abs=1e-4 / turns)
        np.testing.assert_allclose(phasors_of(mode), phasors, rtol=5e-4)
        np.testing.assert_allclose(mode.advance[1:], np.diff(np.angle(phasors)) % (2 * np.pi), atol=1e-4)
        assert np.isnan([mode.advance_error, mode.beta, mode.cbar12, mode.cbar22, mode.cbar11]).all()


def test_a_shakers_tune_is_used_as_given_wherever_nominal_is():
    truth, x, y = moving(4, tunes=(0.7123, 0.637))
    x_mode, y_mode = solver(4).from_turns(records(x, y), False, (10.7123, np.nan))
    assert x_mode.tune == pytest.approx(0.7123, abs=1e-14)
    np.testing.assert_allclose([phasors_of(x_mode), phasors_of(y_mode)], truth, rtol=1e-4)


@pytest.mark.parametrize(("method", "linear"), [("positions", False), ("buttons", False), ("buttons", True)])
def test_roll_is_taken_out_of_the_coupling(method, linear):
    (ax, _), x, _ = moving(4, size=0.05, radius=0.0)
    ratio = 0.1 * np.exp(0.02j if linear else 0.7j)
    roll = np.array([0.0, 0.05, -0.2, np.pi / 2])
    own = (x + 1j * line(ratio * ax, TUNES[0], 1024)) * np.exp(-1j * roll)[:, None]
    mode = solver(4, roll=roll, method=method).from_turns(records(own.real, own.imag), linear)[0]
    np.testing.assert_allclose(phasors_of(mode), ax, rtol=2e-3)
    np.testing.assert_allclose(mode.coupling_ratio * np.exp(1j * mode.coupling_phase), ratio, rtol=2e-3)


def test_each_bpm_is_fitted_with_its_own_map():
    (ax, _), x, y = moving(4, size=0.05)
    booster = nlbpm.load_map("sirius-booster")
    wide = records_of_signals(CHARGE * round_pipe_signals(x, y, 18.05, 12), booster)
    narrow = records(x, y)
    ring = OpticsSolver([booster, pipe(), pipe(), booster], 1, 0, 0, TUNES, None, method="buttons")
    mode = ring.from_turns([wide[0], narrow[1], narrow[2], wide[3]])[0]
    np.testing.assert_allclose(phasors_of(mode), ax, rtol=1e-3)


def test_a_bpm_out_of_step_is_set_right():
    truth, x, y = moving(4, 1030)
    offsets = [0, 1, -2, 3]
    data = [cut(record, slice(2 + k, 1026 + k)) for record, k in zip(records(x, y), offsets, strict=True)]
    for mode, phasors, tune in zip(
        solver(4, turn_offset=offsets).from_turns(data), truth, TUNES, strict=True
    ):
        np.testing.assert_allclose(phasors_of(mode), phasors * np.exp(4j * np.pi * tune), rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("lifetime", "turns", "kick"), [(300, 1024, 0), (60, 8192, 0), (200, 1024, 100), (150, 1024, 300)]
)
def test_kicked_motion_with_a_decaying_current(lifetime, turns, kick, method):
    since = np.arange(turns) - kick
    truth, x, y = moving(40, turns, envelope=(since >= 0) * np.exp(-since / lifetime), size=0.6)
    data = records(x, y, np.random.default_rng(1), current=np.exp(-np.arange(turns) / 3000))
    for mode, phasors, tune in zip(solver(40, method=method).from_turns(data), truth, TUNES, strict=True):
        assert mode.tune == pytest.approx(tune, abs=2e-5)
        assert rms(wrapped(mode.phase - np.angle(phasors))) < 8e-3
        error = wrapped(mode.advance[1:] - np.diff(np.angle(phasors)))
        assert rms(error / np.hypot(mode.phase_err[1:], mode.phase_err[:-1])) < 1.4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("short", [2, 9])
def test_records_of_different_lengths_agree_though_the_motion_decays_and_detunes(short, method):
    turn = np.arange(1024)
    envelope = np.exp(-turn / 600 + 1j * (1 - np.exp(-turn / 300)))
    truth, x, y = moving(12, envelope=envelope, size=0.2)
    data = records(x, y, current=np.exp(-turn / 2000))
    data[0] = spoiled(data[0], slice(500, None))
    data[1:short] = [cut(record, slice(300 + 20 * at)) for at, record in enumerate(data[1:short])]
    data[9] = spoiled(data[9], slice(200))
    for mode, phasors in zip(solver(12, method=method).from_turns(data), truth, strict=True):
        assert shape_error(mode, phasors).max() < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_bad_turns_do_not_bias_shaken_motion(method):
    truth, x, y = moving(6, size=0.1)
    rng = np.random.default_rng(2)
    gaps = [rng.random(1024) < 0.2, slice(None, None, 3), slice(400, 600), [511], slice(40, None), []]
    data = [spoiled(record, gap) for record, gap in zip(records(x, y), gaps, strict=True)]
    for mode, phasors in zip(solver(6, method=method).from_turns(data), truth, strict=True):
        np.testing.assert_allclose(phasors_of(mode), phasors, rtol=2e-3 if method == "buttons" else 1e-4)


def test_a_short_kick_late_in_a_long_record_is_found():
    since = np.arange(8192) - 3001
    truth, x, y = moving(10, 8192, envelope=(since >= 0) * np.exp(-np.abs(since) / 100), size=1.5)
    for mode, phasors in zip(
        solver(10).from_turns(records(x, y, np.random.default_rng(6))), truth, strict=True
    ):
        assert rms(wrapped(mode.advance[1:] - np.diff(np.angle(phasors)))) < 3e-3
        assert rms(wrapped(mode.phase - np.angle(phasors)) / mode.phase_err) < 3


def test_a_glitch_is_not_taken_for_a_kick():
    truth, x, y = moving(10, size=0.1, radius=3.0)
    x[:, 980] += 2.0
    mode = solver(10).from_turns(records(x, y))[1]
    noisy = solver(10).from_turns(records(x, y, np.random.default_rng(7)))[1]
    np.testing.assert_allclose(phasors_of(mode), truth[1], rtol=1e-4)
    assert noisy.phase_err.max() < 0.01  # the last 44 turns alone would give five times as much


def test_faint_turns_after_a_beam_loss_are_left_out():
    truth, x, y = moving(20)
    data = records(x, y, np.random.default_rng(3), current=np.where(np.arange(1024) < 500, 1, 0.005))
    assert np.isfinite(data[0].x[500:]).mean() > 0.5
    mode = solver(20).from_turns(data)[0]
    assert rms(wrapped(mode.phase - np.angle(truth[0]))) < 3e-3


@pytest.mark.parametrize("method", METHODS)
def test_a_masked_button_may_read_anything(method):
    truth, x, y = moving(2, size=0.05, radius=3.0)
    signals = CHARGE * round_pipe_signals(x, y)
    signals[0, :, 2], signals[1, :, 2] = np.nan, 1e4 * np.cos(2 * np.pi * TUNES[0] * np.arange(1024))
    mode = solver(2, method=method).from_turns(records_of_signals(signals, masked=2))[0]
    np.testing.assert_allclose(phasors_of(mode), truth[0], rtol=1e-3)


def test_advances_and_the_models_skip_the_same_invalid_bpms():
    (ax, _), x, y = moving(7)
    data = records(x, y)
    data[0], data[3], data[4] = None, cut(data[3], slice(0)), records(np.ones((1, 1024)), 1.0)[0]
    beta, phase = 10 * np.abs(ax) ** 2, np.angle(ax) + 2 * np.pi * np.arange(7)
    phase[5:] -= 0.01
    beta[6] = phase[6] = np.nan
    mode = solver(7, model=ModelOptics(beta, beta, 0 * beta, 0 * beta, phase, phase)).from_turns(data)[0]
    assert mode.valid.tolist() == [False, True, True, False, False, True, True]
    assert np.flatnonzero(np.isfinite(mode.advance)).tolist() == [2, 5, 6]
    assert mode.advance[5] == pytest.approx(np.angle(ax[5] / ax[2]) % (2 * np.pi), abs=1e-4)
    np.testing.assert_allclose(
        mode.advance_error, [np.nan, np.nan, 0, np.nan, np.nan, 0.01, np.nan], atol=1e-4
    )
    np.testing.assert_allclose(mode.beta, np.where(mode.valid, 10 * np.abs(ax) ** 2, np.nan), rtol=1e-3)


def test_a_strong_spur_at_one_bpm_does_not_take_the_tune():
    truth, x, y = moving(8, size=0.05)
    x[2] += line([1.0], 0.57, 1024)[0]
    mode = solver(8).from_turns(records(x, y, np.random.default_rng(4)))[0]
    assert mode.tune == pytest.approx(TUNES[0], abs=1e-5)
    assert rms(wrapped(mode.phase - np.angle(truth[0]))) < 0.02


def test_chi2_has_four_degrees_of_freedom_and_shows_how_wrong_linear_mode_is():
    _, x, y = moving(200, 512, size=0.05)
    data, ring = records(x, y, np.random.default_rng(5)), solver(200)
    assert np.mean(ring.from_turns(data)[0].chi2) == pytest.approx(4, abs=0.6)
    assert np.nanmedian(ring.from_turns(data, True)[0].chi2) > 100


@settings(max_examples=60)
@given(st.data())
def test_bad_data_never_raises_and_what_is_invalid_is_nan(data):
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    ring = records(*moving(3, 200)[1:], rng)
    for at in data.draw(st.sets(st.integers(0, 2))):
        parts = [getattr(ring[at], name).copy() for name in ("signals", "x", "y", "q")]
        for index in data.draw(st.sets(st.integers(0, 3))):
            where = data.draw(st.sampled_from([slice(None), slice(7, 8), slice(33, None), slice(0, None, 2)]))
            parts[index][where] = data.draw(st.sampled_from([np.nan, np.inf, 0, -1, 1e300, 1e29, 1e-300, 5]))
        lengths = data.draw(
            st.sampled_from([[n] * 4 for n in (0, 1, 31, 32, 33, 200)] + [[200, 50, 90, 200]])
        )
        ring[at] = TurnRecord(*(part[:length] for part, length in zip(parts, lengths, strict=True)))
    driven = data.draw(st.tuples(*[st.sampled_from([None, 0.0, 0.5, 0.556, np.inf, -3.0, 1e300])] * 2))
    optics = solver(3, method=data.draw(st.sampled_from(METHODS)))
    for mode in optics.from_turns(ring, data.draw(st.booleans()), driven):
        assert np.isfinite([mode.phase[mode.valid], mode.phase_err[mode.valid]]).all()
        assert np.isfinite(mode.tune) == mode.valid.any()
        for name in COLUMNS:
            assert np.isnan(getattr(mode, name)[~mode.valid]).all()


@pytest.mark.parametrize("kind", [">i2", ">u2", ">i4", ">f4", ">f8"])
def test_waveforms_as_they_came_over_the_network_give_what_native_ones_do(kind):
    _, x, y = moving(6, 2500, envelope=np.arange(2500) > 100)
    lengths = 2500, 2500, 2500, 2491, 1200, 2500
    data = [
        cut(record, slice(length))
        for record, length in zip(records(x, y, np.random.default_rng(1)), lengths, strict=True)
    ]
    scale = 30_000 / max(record.signals.max() for record in data)
    ring = solver(6, method="buttons", turn_offset=[0, 3, 0, -2, 0, 150])

    def measure(dtype):
        counts = [list(np.rint(scale * record.signals.T).astype(dtype, order="C")) for record in data]
        return ring.from_turns(
            [replace(record, signals=own, gains=scale) for record, own in zip(data, counts, strict=True)]
        )

    for wire, native in zip(measure(kind), measure(float), strict=True):
        assert wire.valid.sum() >= 5
        for name in ("phase", "amplitude", "chi2"):
            np.testing.assert_array_equal(getattr(wire, name), getattr(native, name))


def test_nothing_is_compiled_after_the_constructor():
    modules = [module for name, module in sys.modules.items() if name.startswith("nlbpm.beam.optics.")]
    kernels = {each for module in modules for each in vars(module).values() if hasattr(each, "signatures")}
    ring = solver(2, method="buttons")
    assert [len(each.signatures) for each in kernels] == [1] * 20
    data = records(*moving(2)[1:])
    data[0].x.flags.writeable = False
    assert ring.from_turns([data[0], cut(data[1], slice(None, None, 1))], True)[0].valid.any()
    assert [len(each.signatures) for each in kernels] == [1] * 20


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sigma": 0}, "sigma must be positive"),
        ({"roll": [0, 0, 0]}, "roll must be .* each of the 2 BPMs"),
        ({"turn_offset": 0.5}, "whole number"),
        ({"turn_offset": 10**9}, "within"),
        ({"tunes": (np.nan, 0.2)}, "nominal tunes"),
        ({"method": "fft"}, "'positions' or 'buttons'"),
        ({"tune_window": 0}, "tune_window"),
        ({"phase_jitter": -1}, "phase_jitter"),
        ({"model": ModelOptics(*np.ones((6, 3)))}, "must have 2 values"),
    ],
)
def test_wrong_settings_are_named(options, words):
    with pytest.raises(InputError, match=words):
        solver(2, **options)
