"""What the watch knows of one BPM, as a record that compiled code works on."""

from enum import IntEnum
from typing import Any

import numpy as np

State = Any  # a record of STATE
NO_BUTTON = -1
MOST_PLACES = 128
LARGEST_CHANGE = 2.3  # a factor of ten; a button that has lost more is dead, and the fit says so


class Level(IntEnum):
    NORMAL = 0
    MINOR = 1
    INVALID = 2


# A `variance` is that of a residual if each signal had a noise of 1, so it stays right as the noise is learnt.
# Points are kept with `changes` undone: they are what the healthy BPM would have given.
STATE = np.dtype(
    [
        ("frame", "i8"),  # how many samples have been judged
        ("changes", "f8", 4),  # of the logarithm of each gain
        ("guessed", "i8"),  # the button whose change is only the best explanation, not seen as a step
        ("level", "i8"),
        ("over_minor", "i8"),  # in how many frames in a row the change has been past the lower limit
        ("raised_at", "i8"),  # the frame in which the level left NORMAL
        # The mean of the latest points, while the beam rests.
        ("recent", "f8", 3),
        ("recent_variance", "f8"),
        ("recent_count", "i8"),
        # The frame before, and by what fraction its signals have lately moved beyond their noise.
        ("previous", "f8", 4),
        ("unrest", "f8"),
        ("shared_unrest", "f8"),  # what two of its signals showed, when it was last judged
        ("stepped", "i8"),  # what steps.py found in this frame
        ("repeats", "i8"),
        # The signals that were last judged, and how far they may move: see quiet.py.
        ("judged", "f8", 4),
        ("band", "f8", 4),
        ("weights", "f8", 4),
        ("residual_band", "f8"),
        ("quiet_for", "i8"),
        ("due", "i8"),  # whether this frame is to be judged
        # Two estimates of one signal's variance, and how many samples each rests on: see noise.py.
        ("noise", "f8", 2),
        ("noise_count", "i8", 2),
        # The places where the beam has been, and the normal residual at each.
        ("places", "i8"),
        ("nearest", "i8"),
        ("searched_from", "f8", 3),
        ("across", "f4", MOST_PLACES),
        ("up", "f4", MOST_PLACES),
        ("residual", "f8", MOST_PLACES),
        ("variance", "f8", MOST_PLACES),
        ("visits", "i8", MOST_PLACES),
        ("learnt_at", "i8", MOST_PLACES),
        ("confirmed_at", "i8", MOST_PLACES),
    ]
)


def blank_state() -> Any:
    state = np.zeros((), STATE)
    state["guessed"], state["unrest"] = NO_BUTTON, np.inf
    state["previous"] = state["searched_from"] = np.nan
    return state
