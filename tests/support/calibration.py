"""Repeated calibrations of a BPM whose exact signals are known."""

import numpy as np

import nlbpm

COUNTS, NOISE = 16384, 9.0  # CESR's


def shaken(exact, orbit, size, rng, count=1024):
    """Signals in counts, without noise, of a beam that oscillates about an orbit at CESR's tunes."""
    x, y = (
        centre + amplitude * np.cos(2 * np.pi * (tune * np.arange(count) + rng.random()))
        for centre, amplitude, tune in zip(orbit, size, (0.556, 0.637), strict=True)
    )
    return COUNTS / exact(0.0, 0.0).mean() * exact(x, y)


def trials(bpm, exact, orbit, size, count, seed=0, **options):
    """The results for `count` sets of gains and noise, and the relative error of the three ratios in each."""
    rng = np.random.default_rng(seed)
    signals, gains = shaken(exact, orbit, size, rng), rng.normal(1, 0.04, (count, 4))
    results = [
        nlbpm.gains_from_beam(bpm, four * signals + rng.normal(0, NOISE, signals.shape), **options)
        for four in gains
    ]
    return results, (np.array([found.gains for found in results]) * gains[:, :1] / gains - 1)[:, 1:]
