import numpy as np
import pytest

import nlbpm
from nlbpm.config.keys.limits import Limits
from nlbpm.config.keys.optics import OpticsEntry
from nlbpm.pipeline.phases import shaker_tune
from nlbpm.pipeline.positions import Column, locate
from nlbpm.pipeline.status import Status
from support.round_pipe import round_pipe_signals

BEAM = 1e5 * round_pipe_signals(3.0, -2.0)


@pytest.fixture(scope="module")
def pipe():
    return nlbpm.load_map("sirius-ring")


@pytest.mark.parametrize("linear", [False, True])
def test_each_bad_sample_gets_its_own_status_in_either_mode(pipe, linear):
    centred = 1e5 * round_pipe_signals(0.5, 0.5)
    cases = [
        (centred, Status.OK),
        (centred * [1.3, 1, 1, 1], Status.POOR_FIT),
        (centred * [0.3, 1, 1, 1], Status.BAD_SIGNAL),
        (centred * [0, 1, 1, 1], Status.BAD_SIGNAL),
        (-centred, Status.BAD_SIGNAL),
        (centred * [np.nan, 1, 1, 1], Status.BAD_SIGNAL),
        (centred * [np.inf, 1, 1, 1], Status.BAD_SIGNAL),
        (centred * 10, Status.SATURATED),
        (np.zeros(4), Status.NO_BEAM),
        (np.array([11.0, -4, 9, 14]), Status.NO_BEAM),
        (1e5 * round_pipe_signals(11.8, 0.0), Status.OUT_OF_RANGE),
    ]
    raw, expected = zip(*cases, strict=True)
    samples = locate(pipe, raw, sigma=9, limits=Limits(saturation=32767), linear=linear, both=True)
    assert samples.status.tolist() == list(expected)
    assert (np.isnan(samples.table) == ~samples.usable).all()


def test_noise_with_no_beam_is_never_a_position(pipe):
    assert not locate(pipe, np.random.default_rng(1).normal(0, 9, (200_000, 4)), sigma=9).usable.any()


def test_pedestals_then_gains_then_offset_then_roll(pipe):
    gains, pedestals = np.array([1.0, 0.9, 1.1, 1.05]), np.array([10.0, 200, -30, 40])
    raw = [BEAM * gains + pedestals]
    samples = locate(pipe, raw, gains=gains, pedestals=pedestals, offset=(1.0, 0.5), roll=np.pi / 2)
    assert samples.table[:3, 0] == pytest.approx([2.5, 2.0, 1e5], rel=1e-4)
    upright = locate(pipe, [BEAM])
    assert samples[Column.X_ERR] == pytest.approx(upright[Column.Y_ERR])


def test_a_masked_button_may_read_anything(pipe):
    samples = locate(
        pipe, BEAM * [[1, 1, value, 1] for value in (0, np.nan, 1e9)], masked=2, limits=Limits(saturation=1e6)
    )
    assert samples.status.tolist() == [Status.THREE_BUTTONS] * 3
    assert samples[Column.X] == pytest.approx(3.0, abs=1e-3)


@pytest.mark.parametrize(
    ("reading", "revolution", "tune"),
    [
        (0.56, None, 0.56),
        (10.56, None, 0.56),
        (0.44, 1.0, 0.56),
        (171.6, 390.0, 0.56),
        (0, None, None),
        (np.nan, None, None),
    ],
)
def test_a_shaker_on_either_sideband_gives_the_tune_near_nominal(reading, revolution, tune):
    optics = OpticsEntry(tune_x=0.556, tune_y=0.637, revolution_frequency=revolution)
    assert shaker_tune(optics, 0, reading) == pytest.approx(tune)


@pytest.mark.parametrize("preset", ["cesr-arc", "cesr-ip", "soleil"])
def test_a_dead_button_is_never_usable_wherever_the_beam_is_and_a_far_one_is_not_taken_for_dead(preset):
    rng, bpm = np.random.default_rng(5), nlbpm.load_map(preset)
    x, y = rng.uniform(-35, 35, (2, 20_000))
    inside = bpm.trusted(x, y)
    signals = bpm.signals(x[inside], y[inside]) * 16384 / bpm.signals(0, 0).mean()
    noise = rng.normal(0, 9, signals.shape)
    assert not locate(bpm, signals * [0, 1, 1, 1] + noise, sigma=9).usable.any()
    assert Status.BAD_SIGNAL not in locate(bpm, signals * [0.9, 1, 1, 1] + noise, sigma=9).status
