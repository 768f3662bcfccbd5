"""One sample for the watch from a record of turns.

The mean signals of a shaken beam are the signals of no position, and their residual would follow the shaker. So
only turns on which the beam was at nearly the same place are averaged.
"""

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.compiled.parts import entry, inlined
from nlbpm.pipeline.status import LAST_USABLE

_MOST_TURNS = 256
_SAME_PLACE = 0.01  # in difference over sum


@inlined
def _ratios(signals: Floats, turn: int) -> complex:
    s1, s2, s3, s4 = signals[turn, 0], signals[turn, 1], signals[turn, 2], signals[turn, 3]
    scale = 1 / (s1 + s2 + s3 + s4)
    return complex((s2 + s4 - s1 - s3) * scale, (s3 + s4 - s1 - s2) * scale)


@inlined
def _squared(step: complex) -> float:
    return step.real**2 + step.imag**2


@entry
def typical_signals(signals: Floats, status: Ints, typical: Floats) -> int:
    """Fill `typical` (4,) from a record's corrected signals (turns, 4), and return how many turns it rests on."""
    looked_at = range(0, len(status), (len(status) - 1) // _MOST_TURNS + 1 if len(status) else 1)
    total, usable = 0j, 0
    for turn in looked_at:
        if status[turn] <= LAST_USABLE:
            total, usable = total + _ratios(signals, turn), usable + 1
    middle, least = 0j, np.inf
    for turn in looked_at:
        if status[turn] <= LAST_USABLE:
            from_mean = _squared(_ratios(signals, turn) - total * (1 / usable))
            if from_mean < least:
                middle, least = _ratios(signals, turn), from_mean
    for button in range(4):
        typical[button] = 0.0
    count = 0
    for turn in looked_at:
        # A masked button may be NaN. Then no turn is far from the middle, and the other three are averaged.
        if status[turn] <= LAST_USABLE and not _squared(_ratios(signals, turn) - middle) > _SAME_PLACE**2:
            count += 1
            for button in range(4):
                typical[button] += signals[turn, button]
    for button in range(4):
        typical[button] = typical[button] / count if count else np.nan
    return count
