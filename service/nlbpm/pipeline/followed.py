"""The site's own settings that the ring file follows: offsets, enables, and when the waveforms are turns."""

from collections import defaultdict
from enum import IntEnum

import numpy as np

from nlbpm.arrays import Bools
from nlbpm.config.keys.inputs import MM_PER_UNIT
from nlbpm.config.ring import Ring

_LONGEST_IN_FLIGHT = 60.0  # seconds after a switch to turns, in which waveforms from before it may still come


class Role(IntEnum):
    OFFSET_X = 0
    OFFSET_Y = 1
    ENABLE = 2
    TURNS_WHEN = 3


class Followed:
    """A setting does not go stale: a value counts however old it is, and is held while its PV is away or INVALID.

    Only `turns_when` is not held. While it is unknown, no waveform is taken for turns.
    """

    def __init__(self, ring: Ring) -> None:
        count = len(ring.bpms)
        self._ring = ring
        self.follows = np.zeros((len(Role), count), np.bool_)
        self.values = np.full((len(Role), count), np.nan)  # offsets in mm; 1 or 0 for the others
        self.changed = False  # since whoever applies the offsets and enables last cleared it
        self._current = np.zeros((len(Role), count), np.bool_)
        self._switched = [
            (0, -np.inf)
        ] * count  # each BPM's last switch to turns: its timestamp, and when it came
        users = defaultdict(list)
        for index, bpm in enumerate(ring.bpms):
            names = {Role.ENABLE: bpm.followed_enable}
            if bpm.followed_offsets:
                names |= {Role.OFFSET_X: bpm.followed_offsets.x, Role.OFFSET_Y: bpm.followed_offsets.y}
            if bpm.turns_when:
                names[Role.TURNS_WHEN] = bpm.turns_when.pv
            for role, name in names.items():
                if name:
                    self.follows[role, index] = True
                    users[name].append((role, index))
        self.names, self._users = list(users), list(users.values())

    @property
    def held(self) -> Bools:
        """(Role, BPMs): where the last value is in force, though its PV is away."""
        held: Bools = ~self._current & ~np.isnan(self.values)
        return held

    @property
    def not_turns(self) -> Bools:
        role = Role.TURNS_WHEN
        closed: Bools = self.follows[role] & ~(self._current[role] & (self.values[role] == 1))
        return closed

    def take(self, index: int, number: float, text: str, stamp: int, now: float) -> None:
        """An update of `names[index]` that is not INVALID. `text` is an enum's state, or a string."""
        for role, bpm in self._users[index]:
            value = self._meaning(role, bpm, number, text)
            if role == Role.TURNS_WHEN and value == 1 and self.values[role, bpm] == 0:
                self._switched[bpm] = (stamp, now)
            self._set(role, bpm, value)

    def lose(self, index: int) -> None:
        """`names[index]` is disconnected or INVALID."""
        for role, bpm in self._users[index]:
            self._set(role, bpm, np.nan)

    def in_force(self, index: int) -> str | None:
        """What `names[index]` says, in words; None while it cannot be used."""
        role, bpm = self._users[index][0]
        if not self._current[role, bpm]:
            return None
        value = self.values[role, bpm]
        if role == Role.ENABLE:
            return "enabled" if value else "disabled"
        if role == Role.TURNS_WHEN:
            return "turns" if value else "other-data"
        return f"{value:.6g}mm"

    def is_turns(self, bpm: int, stamp: int, now: float) -> bool:
        """Whether a waveform with this timestamp, which has just come, holds turns."""
        role = Role.TURNS_WHEN
        if not self.follows[role, bpm]:
            return True
        switch_stamp, switched_at = self._switched[bpm]
        from_before = 0 < stamp < switch_stamp and now - switched_at < _LONGEST_IN_FLIGHT
        return bool(self._current[role, bpm] and self.values[role, bpm] == 1 and not from_before)

    def _meaning(self, role: Role, index: int, number: float, text: str) -> float:
        """NaN for a value that makes no sense."""
        bpm = self._ring.bpms[index]
        if role == Role.TURNS_WHEN:
            assert bpm.turns_when is not None
            wanted = bpm.turns_when.equals
            return float(text.strip() == wanted.strip() if isinstance(wanted, str) else number == wanted)
        if not np.isfinite(number):
            return np.nan
        if role == Role.ENABLE:
            return float(number != 0)
        assert bpm.followed_offsets is not None
        offset = np.nan_to_num(self.values[:2, index])
        offset[role] = number * MM_PER_UNIT[bpm.followed_offsets.unit]
        return float(offset[role]) if bpm.is_inside(*offset) else np.nan

    def _set(self, role: Role, bpm: int, value: float) -> None:
        is_current = not np.isnan(value)
        differs = is_current != self._current[role, bpm] or (is_current and value != self.values[role, bpm])
        self.changed |= bool(differs and role != Role.TURNS_WHEN)
        self._current[role, bpm] = is_current
        if is_current:
            self.values[role, bpm] = value
