"""One sample for the watch from a record of turns.

The mean signals of a shaken beam are the signals of no position, and their residual would follow the shaker. So
only turns on which the beam was at nearly the same place are averaged.
"""

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.compiled.parts import entry, inlined
from nlbpm.pipeline.status import LAST_USABLE

MOST_SAMPLED = 256  # turns of a record, evenly spread, that the watch looks at
_SAME_PLACE = 0.01  # in difference over sum


@entry
def typical_signals(signals: Floats, status: Ints, places: Floats, typical: Floats) -> int:
    """Fill `typical` (4,) from corrected signals (turns, 4), and return how many turns it rests on.

    `places` (turns, 2) is room for each turn's differences over sum.
    """
    mean_x = mean_y = usable = 0.0
    for turn in range(len(status)):
        s1, s2, s3, s4 = signals[turn, 0], signals[turn, 1], signals[turn, 2], signals[turn, 3]
        scale = 1 / (s1 + s2 + s3 + s4)
        places[turn, 0] = x = (s2 + s4 - s1 - s3) * scale
        places[turn, 1] = y = (s3 + s4 - s1 - s2) * scale
        if status[turn] <= LAST_USABLE:
            mean_x, mean_y, usable = mean_x + x, mean_y + y, usable + 1
    mean_x, mean_y = mean_x / usable, mean_y / usable
    middle_x, middle_y, least = 0.0, 0.0, np.inf
    for turn in range(len(status)):
        from_mean = _squared_distance(places, turn, mean_x, mean_y)
        if from_mean < least and status[turn] <= LAST_USABLE:
            middle_x, middle_y, least = places[turn, 0], places[turn, 1], from_mean
    for button in range(4):
        typical[button] = 0.0
    count = 0
    for turn in range(len(status)):
        # A masked button may be NaN. Then no turn is far from the middle, and the other three are averaged.
        is_far = _squared_distance(places, turn, middle_x, middle_y) > _SAME_PLACE**2
        if not is_far and status[turn] <= LAST_USABLE:
            count += 1
            for button in range(4):
                typical[button] += signals[turn, button]
    for button in range(4):
        typical[button] = typical[button] / count if count else np.nan
    return count


@inlined
def _squared_distance(places: Floats, turn: int, x: float, y: float) -> float:
    across, up = places[turn, 0] - x, places[turn, 1] - y
    return across * across + up * up  # type: ignore[no-any-return]
