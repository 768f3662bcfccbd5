"""How each BPM's inputs of one kind stand: connected, in use, and why they are missing."""

import numpy as np

from nlbpm.arrays import Bools, Ints, Records
from nlbpm.compiled.parts import brief_entry, inlined
from nlbpm.config.timing import Timing
from nlbpm.pipeline.status import InputFault, Status

MISSES_UNTIL_DOWN = 2

# One for each BPM. The masks have a bit for each of its inputs.
SOURCE = np.dtype(
    [
        ("needed", "i8"),  # none if it is disabled
        ("connected", "i8"),
        ("fault", "i8"),
        ("heard_at", "f8"),
        ("misses", "i8"),  # frames in a row that went out without it
        ("too_old", "i8"),  # readings that were refused for their age since the last frame
        ("out_of_step", "i8"),  # its timestamps are those of other frames than its readings
        ("stepped_back", "i8"),  # its clock has, since the last frame
        ("quiet_for", "i8"),  # frames for which it is only briefly waited for, having missed some
        ("awaited_until", "f8"),
    ]
)


@inlined
def is_live(source: np.void) -> bool:
    return bool(source["needed"] != 0 and source["connected"] & source["needed"] == source["needed"])


@inlined
def status_without_data(source: np.void) -> int:
    if source["needed"] == 0:
        return Status.DISABLED.value
    if not is_live(source):
        return Status.DISCONNECTED.value
    if source["fault"] == InputFault.UPSTREAM_INVALID.value:
        return Status.BAD_SIGNAL.value
    return Status.STALE.value


@brief_entry
def _absent_status(sources: Records, status: Ints) -> None:
    for bpm in range(len(sources)):
        status[bpm] = status_without_data(sources[bpm])


@brief_entry
def _faults(sources: Records, silent_since: float, faults: Ints) -> None:
    for bpm in range(len(sources)):
        source = sources[bpm]
        faults[bpm] = source["fault"]
        if not is_live(source):
            faults[bpm] = InputFault.NONE.value
        elif source["fault"] == InputFault.NONE.value and source["heard_at"] < silent_since:
            faults[bpm] = InputFault.NO_DATA.value


class Sources:
    """What every way of gathering shares. Input `i` is place `i % width` of BPM `i // width`.

    `now` is always a monotonic time, in seconds.
    """

    def __init__(self, bpms: int, width: int, timing: Timing) -> None:
        self.timing, self.width = timing, width
        self._sources: Records = np.zeros(bpms, SOURCE)
        self._sources["needed"] = (1 << width) - 1
        self._sources["awaited_until"] = np.inf
        self._wired = np.ones((bpms, width), np.bool_)
        # Compile.
        self.absent_status()
        Sources.faults(self, 0.0)

    @property
    def dropped(self) -> int:
        """How many frames or shots were given up for newer ones."""
        raise NotImplementedError

    @property
    def next_deadline(self) -> float:
        raise NotImplementedError

    def set_connected(self, index: int, connected: bool, now: float) -> None:
        bpm, place = divmod(index, self.width)
        source = self._sources[bpm]
        source["connected"] = source["connected"] & ~(1 << place) | connected << place
        source["misses"], source["fault"], source["heard_at"] = 0, InputFault.NONE, now

    def set_wired(self, wired: Bools) -> None:
        """(BPMs, width): False where a BPM has fewer inputs than others."""
        self._wired = wired
        self._sources["needed"] &= (wired << np.arange(self.width)).sum(axis=1)

    def set_in_use(self, enabled: Bools, masked: Ints) -> None:
        """`masked` is a button's index, or -1. A BPM with eight inputs has two for each button."""
        places = np.arange(self.width)
        in_use = self._wired & enabled[:, None] & (places % 4 != masked[:, None])
        self._sources["needed"] = (in_use << places).sum(axis=1)

    def absent_status(self) -> Ints:
        """The status that each BPM has when it brings no data."""
        status = np.empty(len(self._sources), np.int64)
        _absent_status(self._sources, status)
        return status

    def faults(self, now: float) -> Ints:
        """Why each connected BPM is missing, if it is."""
        faults = np.empty(len(self._sources), np.int64)
        _faults(self._sources, float(now - self.timing.stale_after), faults)
        return faults

    def _silent(self, now: float) -> Bools:
        silent: Bools = now - self._sources["heard_at"] > self.timing.stale_after
        return silent
