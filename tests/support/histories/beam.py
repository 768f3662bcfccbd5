"""A beam whose every sample tells where and when it was taken, from the round pipe's closed form.

x tells the BPM, y the number of the reading, and q the gains that it was corrected with. A shot's betatron phase, and a
lock-in's, tell its number too.
"""

import numpy as np

from support.round_pipe import round_pipe_signals

BPMS = 6
NAMES = [f"B{bpm}" for bpm in range(BPMS)]
X = np.linspace(-2.5, 2.5, BPMS)
CHARGE = 1e6
KX = 8.574318  # of the preset, in linear mode
TURNS, TUNE, KICK, ADVANCE = 64, 18 / 64, 0.3, 0.9
_MOST_READINGS, _Y_STEP, _PHASE_STEP = 3000, 0.002, 0.02


def y_of(reading):
    return (reading % _MOST_READINGS - _MOST_READINGS / 2) * _Y_STEP


def reading_of(y, newest):
    """Of the readings up to the newest, the latest with this y. It is a fraction for a mean of several."""
    return newest - (newest - (y / _Y_STEP + _MOST_READINGS / 2) + 0.5) % _MOST_READINGS + 0.5


def signals(reading):
    """(BPMs, 4). The charge wobbles, so that buttons of two readings cannot pass for one."""
    return CHARGE * (1 + 0.1 * (reading % 3)) * round_pipe_signals(X, np.full(BPMS, y_of(reading)))


def linear_x(signals):
    return KX * (signals @ [-1, 1, -1, 1]) / signals.sum(axis=-1)


def turns_x(reading):
    """(BPMs, turns). Each kick has a phase of its own, so that BPMs of two kicks give a wrong advance."""
    phase = 2 * np.pi * TUNE * np.arange(TURNS) + ADVANCE * np.arange(BPMS)[:, None] + 2.0 * reading
    return X[:, None] + KICK * np.cos(phase)


def waveforms(reading):
    """(BPMs, 4, turns)."""
    x = turns_x(reading)
    clean = CHARGE * round_pipe_signals(x, np.full_like(x, y_of(reading)))
    return (clean + np.random.default_rng(reading).normal(0, 1, clean.shape)).transpose(0, 2, 1).copy()


def lockin(count, reading):
    """(BPMs, 8): I and Q of a small horizontal motion about the orbit of this reading."""
    y = np.full(BPMS, y_of(reading))
    slope = (round_pipe_signals(X + 1e-3, y) - round_pipe_signals(X - 1e-3, y)) / 2e-3
    phasors = CHARGE * 0.05 * slope * np.exp(1j * (count * _PHASE_STEP - 3))
    return np.hstack([phasors.real, phasors.imag])


def lockin_count(phase):
    return np.rint((phase + 3) / _PHASE_STEP).astype(int)
