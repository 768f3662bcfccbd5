"""The noise that `check` measures, against the noise that was added to a closed form."""

import numpy as np
import pytest

from nlbpm.tools.check.noise import measure_noise
from support.round_pipe import round_pipe_signals

SIGMA = 40
GAINS = [1.05, 0.93, 1.0, 1.1]


def signals(turns, x=0.0, y=0.0, kick=0.0, seed=0):
    turn, rng = np.arange(turns), np.random.default_rng(seed)
    beam = round_pipe_signals(x + kick * np.cos(3.49 * turn), y + 0.7 * kick * np.cos(4.0 * turn))
    current = 1e6 * (1 + 0.02 * rng.standard_normal((turns, 1)))
    return current * beam * GAINS + rng.normal(0, SIGMA, (turns, 4))


@pytest.mark.parametrize(("x", "y", "kick"), [(0, 0, 0), (7, -4, 0), (0, 0, 0.1), (2, 1, 3), (0, 0, 5)])
def test_neither_motion_nor_current_nor_gain_errors_count_as_noise(x, y, kick):
    assert measure_noise(signals(1500, x, y, kick)) == pytest.approx(SIGMA, rel=0.08)


def test_three_seconds_of_readings_give_it_without_bias():
    found = [measure_noise(signals(30, 3, 1, 0.05, seed)) for seed in range(100)]
    assert (np.median(found), np.std(found)) == (
        pytest.approx(SIGMA, rel=0.06),
        pytest.approx(0, abs=0.2 * SIGMA),
    )


def test_turns_before_an_injection_and_a_spike_do_not_disturb_it():
    record = signals(1000, kick=1)
    record[:600] = np.random.default_rng(1).rayleigh(SIGMA, (600, 4))
    record[700, 2] += 50 * SIGMA
    assert measure_noise(record) == pytest.approx(SIGMA, rel=0.15)


def test_without_beam_it_puts_the_least_sum_above_every_turn():
    rng = np.random.default_rng(2)
    for dark in (rng.rayleigh(SIGMA, (5000, 4)), rng.normal(0, SIGMA, (5000, 4))):
        assert dark.sum(axis=1).max() < 20 * measure_noise(dark) < 25 * SIGMA


def test_too_few_or_constant_readings_give_none():
    assert measure_noise(signals(5)) is None
    assert measure_noise(np.full((100, 4), 7.0)) is None
    assert measure_noise(np.zeros((100, 4))) is None
