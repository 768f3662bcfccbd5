"""The arrays that an assembler's compiled steps share. Timestamps and gaps are in ns, all other times in seconds."""

import numpy as np

INVALID_SEVERITY = 3
NEVER = 2**62
FREE, OPEN, PUBLISHED = range(3)

# One for each input PV.
INPUT = np.dtype(
    [
        ("skip", "i8"),  # its next update is the value that the server held already
        ("serial", "i8"),  # how many readings it has sent
        ("stamp", "i8"),
        ("value", "f8"),
        ("gap", "i8"),  # between its last two timestamps
        ("gap_before", "i8"),
        ("came_at", "f8"),
        ("wait", "f8"),  # between its last two arrivals
        ("wait_before", "f8"),
        ("delay", "f8"),  # the longest that its last update may have been held up
        ("proven_delay", "f8"),  # and the shortest
        ("steady_for", "f8"),  # how long its clock has run with ours
        ("steady_drift", "f8"),  # and how far the two have moved apart meanwhile
    ]
)
# One for each frame that is being gathered, or that has just gone out.
SLOT = np.dtype(
    [
        ("state", "i8"),
        ("stamp", "i8"),
        ("updates", "i8"),
        ("number", "i8"),
        ("tolerance", "i8"),  # of its first update: narrow if that BPM posts out of turn
        ("opened_at", "f8"),
        ("came_at", "f8"),
    ]
)
# One for each BPM in each slot. The masks have a bit for each of its inputs.
ENTRY = np.dtype(
    [
        ("have", "i8"),
        ("invalid", "i8"),
        ("measured_at", "f8"),  # the earliest that one of its values may have been
        # These are of its first input in use.
        ("serial", "i8"),
        ("stamp", "i8"),
        ("came_at", "f8"),
        ("delay", "f8"),
    ]
)
# One for the assembler.
RULES = np.dtype(
    [
        ("tolerance", "i8"),
        ("period", "f8"),
        ("deadline", "f8"),
        ("stale_after", "f8"),
        ("keep_for", "f8"),  # how long a frame that has gone out is remembered, to tell late updates by
        ("opened", "i8"),  # frames so far
        ("dropped", "i8"),
    ]
)
