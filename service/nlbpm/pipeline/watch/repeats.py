"""Readings that repeat more often than their noise allows: electronics that send old data under new timestamps."""

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.compiled.parts import part

_RAREST = np.log(1e-12)  # the chance below which a run of repeats is not put down to chance
_OVERSTATED = 3.0  # a ring file's noise may be this many times the true one
_FEWEST_REPEATS = 2


@part
def too_many_repeats(
    repeats: int, signals: Floats, gains: Floats, pedestals: Floats, masked: int, noise: float, turns: int
) -> bool:
    """Two readings with a noise of σ steps are equal with a chance of 1 / (2√π σ)."""
    if turns > 1:  # The mean of many turns repeats only if the record does.
        return repeats >= _FEWEST_REPEATS
    log_chance = 0.0
    for button in range(4):
        if button == masked:
            continue
        raw, least_noise = signals[button] * gains[button] + pedestals[button], noise * gains[button]
        least_noise /= _OVERSTATED
        step = least_noise  # Scaled readings hide their step; an ADC's is no larger than its noise.
        if abs(raw - np.rint(raw)) < 1e-6:
            step = max(1.0, abs(raw) * 2.0**-23)  # Large counts often pass through single precision.
        log_chance += min(np.log(step / (2 * np.sqrt(np.pi) * least_noise)), 0.0)
    return bool(repeats >= _FEWEST_REPEATS and repeats * log_chance < _RAREST)
