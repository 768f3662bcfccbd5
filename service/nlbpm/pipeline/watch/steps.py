"""A button that steps while the other three stand still.

This needs no residual, so it also sees a button that the beam is close to, whose gain hardly shows in that.
"""

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.compiled.parts import inlined, part
from nlbpm.pipeline.watch.noise import LEAST_NOISE
from nlbpm.pipeline.watch.state import LARGEST_CHANGE, NO_BUTTON, State

_MOVED, _STEPPED = 16.0, 49.0  # χ²
_HIDDEN_MOTION = 130.0  # the χ² that the other buttons would show, had the beam made the step
_UNREST_FADES = 0.6  # a frame
_MOST_UNREST = 0.05


@inlined
def _scatter(state: State, button: int, variance: float, unrest: float) -> float:
    """The variance of a button's relative change from one frame to the next."""
    return float(2 * variance / state.previous[button] ** 2 + LEAST_NOISE**2 + unrest**2)


@part
def _stands_out(state: State, signals: Floats, button: int, variance: float, unrest: float) -> bool:
    others = weights = heaviest = 0.0
    for each in range(4):
        if each != button:
            weight = 1 / _scatter(state, each, variance, unrest)
            others += weight * (signals[each] / state.previous[each] - 1) ** 2
            weights, heaviest = weights + weight, max(heaviest, weight)
    step = np.log(signals[button] / state.previous[button])
    return bool(
        others < _MOVED
        and step**2 > _STEPPED * _scatter(state, button, variance, unrest)
        # The beam can move so as to leave any one button alone, but not two.
        and step**2 * (weights - heaviest) > _HIDDEN_MOTION
        and abs(step) < LARGEST_CHANGE
    )


@inlined
def look_for_step(state: State, signals: Floats, variance: float) -> float:
    """Set `stepped` to the button that has stepped since the frame before, if one has.

    Returns the second largest change of a signal, beyond its noise: only the beam changes two at once.
    """
    before, noise = state.unrest, np.sqrt(2 * variance)
    button, largest, second = NO_BUTTON, 0.0, 0.0
    for each in range(4):
        previous = state.previous[each]
        if not previous > 0:
            state.unrest = np.inf
            return 0.0
        excess = abs(signals[each] - previous) - 3 * noise - LEAST_NOISE * previous
        if excess > 0:
            excess /= previous
            if excess > largest:
                button, largest, second = each, excess, largest
            else:
                second = max(second, excess)
    state.unrest = _UNREST_FADES * min(before, _MOST_UNREST)
    if largest > before and _stands_out(state, signals, button, variance, before):
        state.stepped = button
    else:
        state.unrest = max(state.unrest, largest)
    return min(second, _MOST_UNREST)
