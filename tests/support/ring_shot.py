"""A ring's motion in round pipes, as the waveforms of its buttons."""

import numpy as np

from support.live import TURNS, button_inputs
from support.round_pipe import round_pipe_signals
from support.turns import CHARGE, NOISE


def waveforms(names, x, y, rng=None):
    """The inputs of a `BaseIoc` that posts this one shot."""
    signals = CHARGE * round_pipe_signals(x, y)
    if rng is not None:
        signals = np.rint(signals + rng.normal(0, NOISE, signals.shape))
    return {
        pv: frames
        for name, record in zip(names, signals, strict=True)
        for pv, frames in button_inputs(name, record[None], TURNS).items()
    }
