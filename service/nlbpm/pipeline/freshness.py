"""The one rule for whether a published value may still be served.

The orbit, the turn-by-turn records and the optics each have a `Freshness`. It knows, for each BPM, when its newest data
was measured and under which settings the published value was made. Nothing else withdraws a value.
"""

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints, Records
from nlbpm.compiled.parts import brief_entry, inlined
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import LAST_USABLE, Status

_ORIGIN = np.dtype(
    [
        ("status", "i8"),  # of the published value
        ("revision", "i8"),  # of the BPM's settings, when that value was made
        ("newest_status", "i8"),  # of the newest data, which an average may not have published yet
        ("measured_at", "f8"),  # that data
        ("usable_at", "f8"),  # the newest data that was usable
        ("has_input", "?"),  # the BPM is in use, and data still comes
        ("lapsed", "?"),  # nothing that it has given so far may be served
    ],
    align=True,
)


@inlined
def _verdict(origin: np.void, absent: int, revision: int, lifetime: float, is_held: bool, now: float) -> int:
    """The status that a published value has now. One that is unusable stays so until the next is published."""
    status = origin["status"]
    survives = is_held and status < Status.STALE.value
    down = absent == Status.DISABLED.value or (absent == Status.DISCONNECTED.value and not survives)
    origin["has_input"] = not down and now - origin["measured_at"] <= lifetime
    origin["lapsed"] = not origin["has_input"] or now - origin["usable_at"] > lifetime
    if not origin["has_input"]:
        return absent
    if origin["lapsed"] and origin["newest_status"] > LAST_USABLE:
        status = origin["newest_status"]
    if (
        status == Status.DISCONNECTED.value or status == Status.DISABLED.value
    ):  # It is back, with no value yet.
        return absent
    if status <= LAST_USABLE and (origin["lapsed"] or origin["revision"] != revision):
        return Status.STALE.value
    return int(status)


@brief_entry
def _review(
    origins: Records,
    absent: Ints,
    revisions: Ints,
    rests_on: Ints,
    lifetime: float,
    is_held: bool,
    now: float,
    changed: Bools,
) -> int:
    count = 0
    for bpm in range(len(origins)):
        origin = origins[bpm]
        had_input = origin["has_input"]
        status = _verdict(origin, absent[bpm], revisions[bpm], lifetime, is_held, now)
        if status <= LAST_USABLE and rests_on[bpm] > LAST_USABLE:
            status = rests_on[bpm]
        changed[bpm] = status != origin["status"] or (had_input and not origin["has_input"])
        origin["status"] = status
        count += changed[bpm]
    return count


@brief_entry
def _note_measured(origins: Records, bpms: Bools, status: Ints, measured_at: Floats) -> None:
    for bpm in range(len(origins)):
        if bpms[bpm]:
            origins[bpm]["newest_status"], origins[bpm]["measured_at"] = status[bpm], measured_at[bpm]
            if status[bpm] <= LAST_USABLE:
                origins[bpm]["usable_at"] = measured_at[bpm]


@brief_entry
def _note_published(origins: Records, bpms: Bools, status: Ints, revisions: Ints) -> None:
    for bpm in range(len(origins)):
        if bpms[bpm]:
            origins[bpm]["status"], origins[bpm]["revision"] = status[bpm], revisions[bpm]
            origins[bpm]["has_input"] = True


class Freshness:
    """A BPM's value is withdrawn when:

    - the BPM is disabled, or disconnected (a held shot outlives that);
    - its newest usable data was measured more than `lifetime` seconds ago;
    - its mode, gains, mask or offsets are no longer those that the value was made with;
    - or the value that it rests on is withdrawn, as a lock-in's phase rests on the position.

    Whoever publishes calls `review` before posting, and again whenever time has passed or a setting has changed.
    """

    def __init__(self, bpms: int, lifetime: float, is_held: bool = False) -> None:
        self._origins: Records = np.zeros(bpms, _ORIGIN)
        self._origins["status"] = self._origins["newest_status"] = Status.DISCONNECTED
        self._origins["measured_at"] = self._origins["usable_at"] = -np.inf
        self._lifetime, self._is_held = float(lifetime), is_held
        self._all, self._no_basis = np.ones(bpms, np.bool_), np.zeros(bpms, np.int64)
        self._status = self._origins["status"]
        self.has_input: Bools = self._origins["has_input"]
        self.lapsed: Bools = self._origins["lapsed"]
        # Compile.
        _note_measured(self._origins, ~self._all, self.status, np.zeros(bpms))
        _note_published(self._origins, ~self._all, self.status, self.status)
        _review(self._origins, self.status, self.status, self._no_basis, 0.0, False, 0.0, ~self._all)

    @property
    def status(self) -> Ints:
        """Of each BPM's published value, as last reviewed."""
        return self._status.copy()

    def outdated(self, settings: Settings) -> Bools:
        """Whose values were made under other settings."""
        differs: Bools = self._origins["revision"] != settings.revisions
        return differs

    def measured(self, status: Ints, measured_at: Floats, bpms: Bools | None = None) -> None:
        _note_measured(self._origins, self._all if bpms is None else bpms, status, measured_at)

    def published(self, status: Ints, made_under: Settings, bpms: Bools | None = None) -> None:
        _note_published(self._origins, self._all if bpms is None else bpms, status, made_under.revisions)

    def review(
        self, settings: Settings, absent_status: Ints, now: float, rests_on: Ints | None = None
    ) -> Bools | None:
        """Withdraw what is no longer fresh. Returns the BPMs that must be posted again, or None."""
        changed = np.empty(len(absent_status), np.bool_)
        basis = self._no_basis if rests_on is None else rests_on
        rule = (self._lifetime, self._is_held, now)
        return (
            changed
            if _review(self._origins, absent_status, settings.revisions, basis, *rule, changed)
            else None
        )
