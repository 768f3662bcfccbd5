"""How a sample stands. The numbers are those of the enum PVs, and so are fixed."""

from enum import IntEnum


class Status(IntEnum):
    OK = 0
    POOR_FIT = 1
    THREE_BUTTONS = 2
    NO_BEAM = 3
    OUT_OF_RANGE = 4
    SATURATED = 5
    BAD_SIGNAL = 6
    STALE = 7
    DISCONNECTED = 8
    DISABLED = 9
    NO_SETTING = 10


LAST_USABLE = int(Status.THREE_BUTTONS)


class InputFault(IntEnum):
    """Why a connected BPM is missing from the frames."""

    NONE = 0
    NO_DATA = 1
    LATE = 2
    INCOMPLETE = 3
    UPSTREAM_INVALID = 4
    STAMP_ZERO = 5
    STAMP_REPEATED = 6
    STAMP_BEHIND = 7
    STAMP_AHEAD = 8
    SETTING_HELD = 9
    NOT_TURNS = 10
    REPEATED = 11
    GAIN_CHANGED = 12


class ClockFault(IntEnum):
    """Why the published timestamps are not the upstream ones."""

    NONE = 0
    STAMP_ZERO = 1
    STAMP_BEHIND = 2
    STAMP_AHEAD = 3


class RecordFault(IntEnum):
    """What is wrong with one BPM's turn-by-turn record."""

    NONE = 0
    MISSED_TRIGGER = 1
    EMPTY = 2
    UNEQUAL_LENGTHS = 3
    BEAM_LOST = 4
    BAD_TURNS = 5
    NOT_TURNS = 6
    TOO_LONG = 7
    REPEATED = 8
    GAIN_CHANGED = 9
