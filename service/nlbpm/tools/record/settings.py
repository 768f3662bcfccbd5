"""The mode, gains, masks and offsets that a recording is fitted with.

The files can lie about a running IOC: a gains file counts only after RELOAD, and its state may be on another host.
"""

import asyncio
import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Ints
from nlbpm.ca.client import Client
from nlbpm.ca.decoding import ArrayUpdate
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.protocol import Severity
from nlbpm.ca.sinks import ArraySink
from nlbpm.config.ring import Ring
from nlbpm.config.state import State, StateFile
from nlbpm.errors import InputError
from nlbpm.ioc.served import pv_name
from nlbpm.ioc.table.puts import MODES
from nlbpm.pipeline.followed import Followed
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import Status

_EACH_BPM = ("ENABLE", "MASK", "GAINS")
_OFFSETS = ("ORBIT:OFFSET:X", "ORBIT:OFFSET:Y")  # which an IOC of version 0.1 does not serve
_OPTIONAL_PATIENCE, _BUSY_PATIENCE = 0.5, 3.0
_VERDICTS: dict[int, Status] = {Severity.MINOR: Status.POOR_FIT, Severity.MAJOR: Status.BAD_SIGNAL}


def settings_from_files(ring: Ring, followed: Followed | None = None) -> tuple[Settings, str | None]:
    """What an IOC that started now would use, and any trouble with the state file, which is only read."""
    state, problem = StateFile(ring.state_dir, ring.prefix).load()
    return Settings.from_state(ring, state, ring.read_gains(), followed), problem


class IocSettings:
    """Follows a running IOC's settings inside the `with` block of its `client`."""

    def __init__(self, ring: Ring, searching: ClientSettings) -> None:
        names = [pv_name(ring, suffix, bpm) for bpm in ring.names for suffix in _EACH_BPM]
        names.append(pv_name(ring, "MODE"))
        self._required = len(names)
        names += [pv_name(ring, suffix) for suffix in _OFFSETS]
        self._first_alarm = len(names)
        names += [pv_name(ring, "GAIN_CHANGE", bpm) for bpm in ring.names]  # nor these
        self._severities: dict[int, int] = {}
        self._has_alarms = asyncio.Event()
        self.client = Client(names, ArraySink(self._take, max(len(ring.bpms), 4), False), searching)
        self._offsets: dict[int, NDArray[Any]] = {}
        self._has_offsets = asyncio.Event()
        self._ring = ring
        self._values: dict[int, NDArray[Any]] = {}
        self._complete = asyncio.Event()

    def _take(self, index: int, update: ArrayUpdate) -> None:
        if index >= self._first_alarm:
            self._severities[index - self._first_alarm] = update.severity
            if len(self._severities) == len(self._ring.bpms):
                self._has_alarms.set()
            return
        if index >= self._required:
            if update.length == len(self._ring.bpms):
                self._offsets[index - self._required] = update.values / self._ring.units_per_mm
            if len(self._offsets) == len(_OFFSETS):
                self._has_offsets.set()
            return
        length = 4 if self.client.names[index].endswith(":GAINS") else 1
        if len(update.values) == length and update.values.dtype.kind in "fiu":
            self._values[index] = update.values
        if len(self._values) == self._required:
            self._complete.set()

    async def wait(self, patience: float) -> Settings | None:
        """The settings in force, or None if no IOC serves this prefix."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._complete.wait(), patience)
        with contextlib.suppress(TimeoutError):
            if self._values:  # An IOC has begun to answer, and on a busy host it may need longer.
                await asyncio.wait_for(self._complete.wait(), _BUSY_PATIENCE)
                await asyncio.wait_for(self._has_offsets.wait(), _OPTIONAL_PATIENCE)
                await asyncio.wait_for(self._has_alarms.wait(), _OPTIONAL_PATIENCE)
        if self._values and not self._complete.is_set():
            missing = next(name for at, name in enumerate(self.client.names) if at not in self._values)
            raise InputError(
                f"an IOC serves {self._ring.prefix}* but not {missing}, so it runs another ring file; "
                "use that file, or --settings files"
            )
        return self.settings()

    def verdicts(self) -> Ints:
        """The best status that the IOC's watch allows each BPM."""
        severities = (self._severities.get(bpm, 0) for bpm in range(len(self._ring.bpms)))
        return np.array([_VERDICTS.get(severity, Status.OK) for severity in severities], np.int64)

    def settings(self) -> Settings | None:
        if not self._complete.is_set():
            return None
        *bpms, mode = (self._values[index] for index in range(len(self._values)))
        enabled, mask, gains = (np.array(bpms[at :: len(_EACH_BPM)], float) for at in range(len(_EACH_BPM)))
        settings = Settings.from_state(self._ring, State(format=1), gains)
        if self._has_offsets.is_set():
            offsets = np.array([self._offsets[0], self._offsets[1]], float)
            settings = replace(settings, offsets=offsets, unset=np.isnan(offsets).any(axis=0))
        return replace(
            settings,
            linear=int(mode[0]) == MODES.index("linear"),
            enabled=enabled[:, 0] != 0,
            masked=mask[:, 0].astype(np.int8) - 1,
        )
