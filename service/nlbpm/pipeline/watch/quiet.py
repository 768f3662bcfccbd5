"""A healthy BPM whose signals only jitter as they have done lately needs no more than a glance at most frames."""

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.compiled.parts import inlined
from nlbpm.pipeline.watch.noise import ALL_FRAMES, LONGEST_MEAN
from nlbpm.pipeline.watch.state import State
from nlbpm.pipeline.watch.surface import Surface, height, sensitivity

_JUDGED_EVERY = 8  # frames, however quiet the signals are
_JUDGED_AFTER_A_MOVE = 8  # frames, in which a small step comes out of the noise
_LARGEST_MINOR = 0.01
_LEAST_BAND = 0.3  # of the lower limit
_BAND_SIGMAS = 4.0
_OVER_UNREST = 3.0
_WIDEST_BAND = 0.02  # of a signal; so far, the residual is linear in it


@inlined
def can_pass_over(state: State, signals: Floats, bpm: int) -> bool:
    """`bpm` only spreads the frames that are judged, so that each costs the same."""
    quiet, residual = True, 0.0
    for button in range(4):
        change = signals[button] - state.judged[button]
        quiet &= abs(change) < state.band[button]
        residual += state.weights[button] * change
    quiet &= abs(residual) < state.residual_band
    state.quiet_for = state.quiet_for + 1 if quiet else 0
    return bool(state.quiet_for > _JUDGED_AFTER_A_MOVE and (state.quiet_for + bpm) % _JUDGED_EVERY != 0)


@inlined
def set_bands(state: State, surface: Surface, signals: Floats, variance: float, minor: float) -> None:
    """How far the signals and the residual may move from this healthy sample, and still count as quiet."""
    if state.noise_count[ALL_FRAMES] < LONGEST_MEAN:
        return
    minor, noise = min(minor, _LARGEST_MINOR), _BAND_SIGMAS * np.sqrt(2 * variance)
    motion = max(_LEAST_BAND * minor, min(_OVER_UNREST * state.unrest, _WIDEST_BAND))
    _, slope_across, slope_up = height(surface, state.recent[0], state.recent[1])
    squares = 0.0
    for button in range(4):
        signal = signals[button]
        state.judged[button], state.band[button] = signal, max(motion * signal, min(noise, minor * signal))
        state.weights[button] = sensitivity(button, slope_across, slope_up) / signal
        squares += state.weights[button] ** 2
    state.residual_band = min(max(_LEAST_BAND * minor, noise * np.sqrt(squares)), minor)
