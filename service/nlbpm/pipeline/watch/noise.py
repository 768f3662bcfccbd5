"""Learn the signals' noise from the residual's scatter, for a ring file may give none, or too little.

Motion adds to that scatter, so there are two estimates and the smaller counts: one from all frames, and one from
those in which the beam rested.
"""

import numpy as np
from scipy.special import ndtr, stdtrit

from nlbpm.compiled.parts import inlined
from nlbpm.pipeline.watch.state import State

SIGMAS = 6.0
LEAST_NOISE = 1e-4  # of a signal: no finer change matters, and readings without noise still get a limit
ALL_FRAMES, AT_REST = 0, 1
LONGEST_MEAN = 64
_UNCLIPPED = 8  # the first samples count in full, however wrong the estimate is
_CLIP = 16.0  # times the variance: a fault must not pass for noise
# By Student's t, how much wider a limit must be if its variance rests on only so many samples.
_WIDENING = (stdtrit(np.arange(LONGEST_MEAN + 1).clip(1), ndtr(SIGMAS)) / SIGMAS) ** 2


@inlined
def learn_noise(state: State, which: int, variance: float, least: float) -> None:
    count = min(state.noise_count[which] + 1, LONGEST_MEAN)
    if count > _UNCLIPPED:
        variance = min(variance, _CLIP * max(state.noise[which], least))
    state.noise[which] += (variance - state.noise[which]) / count
    state.noise_count[which] = count


@inlined
def signal_variance(state: State, given: float) -> float:
    """Of one signal, on the safe side. `given` is the ring file's, or 0. Infinite while nothing is known."""
    variance = np.inf
    for which in (ALL_FRAMES, AT_REST):
        count = state.noise_count[which]
        if count > 0:
            widening = 1.0 if given > 0 else _WIDENING[count]
            variance = min(variance, state.noise[which] * widening)
    if given > 0 and state.noise_count[ALL_FRAMES] == 0:
        return given
    return max(variance, given)
