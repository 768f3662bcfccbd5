"""A running IOC at a glance, read over Channel Access."""

import asyncio
import math
import time
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from nlbpm.ca.client import Client
from nlbpm.ca.decoding import ArrayUpdate
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.protocol import Severity, read_text
from nlbpm.ca.sinks import ArraySink
from nlbpm.config.keys.inputs import MM_PER_UNIT
from nlbpm.config.keys.ring import MOST_BPMS
from nlbpm.ioc.table.controls import MODES
from nlbpm.pipeline.status import LAST_USABLE, ClockFault, InputFault, Status
from nlbpm.tools.status.troubles import Trouble, trouble

_NUMBERS = {
    "frame_rate_hz": "FRAME_RATE",
    "latency_s": "LATENCY",
    "latency_max_s": "LATENCY_MAX",
    "rms_x_mm": "ORBIT:RMS_X",
    "rms_y_mm": "ORBIT:RMS_Y",
    "average": "AVERAGE",
    "frames_dropped": "FRAMES_DROPPED",
    "inputs_missing": "INPUTS_MISSING",
    "shot_age_s": "TBT:AGE",
}
_UNIT = "ORBIT:RMS_X.EGU"
_OFFSETS = ("ORBIT:OFFSET:X", "ORBIT:OFFSET:Y")
_OPTIONAL = ("TBT:AGE", "ORBIT:GAIN_CHANGE", *_OFFSETS)  # Not every ring has them, nor every version.
_OPTIONAL_PATIENCE = 0.2
_OTHERS = ("HEARTBEAT", "MODE", "UPTIME", "NAMES", "ORBIT:STATUS", "ORBIT:INPUT_FAULT", "CLOCK_FAULT")
_MESSAGES = ("GAINS_MESSAGE", "STATE_MESSAGE")
_LONGEST_BEAT = 3.0


class Verdict(IntEnum):
    """The exit codes, in the order that Nagios and its kin use."""

    OK = 0
    DEGRADED = 1
    NO_ORBIT = 2
    NO_ANSWER = 3


@dataclass(frozen=True)
class Report:
    prefix: str
    verdict: Verdict
    faults: list[str]
    mode: str | None = None
    uptime: str | None = None
    bpms: int | None = None
    usable: int | None = None
    numbers: dict[str, float | None] = field(default_factory=lambda: dict.fromkeys(_NUMBERS))
    troubles: list[Trouble] = field(default_factory=list)
    has_shots: bool = False
    offsets_mm: dict[str, tuple[float | None, ...]] | None = None  # x and y; None for one that has never come


class StatusWatch:
    """Monitors an IOC inside the `with` block of its `client`."""

    def __init__(self, prefix: str, settings: ClientSettings) -> None:
        self._prefix = prefix
        self._suffixes = tuple(dict.fromkeys((*_OPTIONAL, *_OTHERS, *_MESSAGES, *_NUMBERS.values(), _UNIT)))
        self._latest: dict[str, ArrayUpdate] = {}
        self._beat_at = -math.inf
        self.client = Client(
            [prefix + suffix for suffix in self._suffixes],
            ArraySink(self._take, MOST_BPMS, numeric=False),
            settings,
            lambda index, _: self._forget(index),
        )

    def _take(self, index: int, update: ArrayUpdate) -> None:
        self._latest[self._suffixes[index]] = update
        if self._suffixes[index] == "HEARTBEAT":
            self._beat_at = time.monotonic()

    def _forget(self, index: int) -> None:
        self._latest.pop(self._suffixes[index], None)

    async def connect(self, patience: float) -> None:
        deadline = time.monotonic() + patience
        while len(self._latest) < len(self._suffixes) and time.monotonic() < deadline:
            if not self._missing():
                deadline = min(deadline, time.monotonic() + _OPTIONAL_PATIENCE)
            await asyncio.sleep(0.02)

    def _missing(self) -> list[str]:
        return [suffix for suffix in self._suffixes if suffix not in self._latest and suffix not in _OPTIONAL]

    def report(self) -> Report:
        if missing := self._missing():
            hint = "check the prefix, with its colon, and EPICS_CA_ADDR_LIST"
            return Report(
                self._prefix, Verdict.NO_ANSWER, [f"{self._prefix}{missing[0]} does not answer; {hint}"]
            )
        if time.monotonic() - self._beat_at > _LONGEST_BEAT:
            return Report(self._prefix, Verdict.NO_ANSWER, ["the IOC's heartbeat has stopped"])
        names = [read_text(name) for name in self._values("NAMES")]
        statuses = self._values("ORBIT:STATUS")
        mode = MODES[self._values("MODE")[0]]
        faults = [
            read_text(self._latest[suffix].values.tobytes())
            for suffix in _MESSAGES
            if self._latest[suffix].severity
        ]
        if clock := ClockFault(self._values("CLOCK_FAULT")[0]):
            faults.append(
                f"the upstream clocks are wrong ({clock.name}), so the IOC makes its own timestamps"
            )
        usable = sum(status <= LAST_USABLE for status in statuses)
        lost = any(status > LAST_USABLE and status != Status.DISABLED for status in statuses)
        return Report(
            self._prefix,
            Verdict.NO_ORBIT if not usable else Verdict.DEGRADED if lost or faults else Verdict.OK,
            faults,
            mode=mode,
            uptime=read_text(self._values("UPTIME")[0]),
            bpms=len(names),
            usable=usable,
            numbers={key: self._number(suffix) for key, suffix in _NUMBERS.items()},
            troubles=self._troubles(names, mode),
            has_shots="TBT:AGE" in self._latest,
            offsets_mm=self._offsets(names),
        )

    def _troubles(self, names: list[str], mode: str) -> list[Trouble]:
        is_watched = "ORBIT:GAIN_CHANGE" in self._latest
        changes = self._values("ORBIT:GAIN_CHANGE") if is_watched else [math.nan] * len(names)
        bpms = zip(
            names, self._values("ORBIT:STATUS"), self._values("ORBIT:INPUT_FAULT"), changes, strict=False
        )
        found = (
            trouble(name, Status(status), InputFault(fault), change, mode)
            for name, status, fault, change in bpms
        )
        return [each for each in found if each]

    def _offsets(self, names: list[str]) -> dict[str, tuple[float | None, ...]] | None:
        if not self._latest.keys() >= set(_OFFSETS):
            return None
        planes = ([self._in_mm(value) for value in self._values(suffix)] for suffix in _OFFSETS)
        return dict(zip(names, zip(*planes, strict=False), strict=False))

    def _in_mm(self, length: float) -> float | None:
        return length * MM_PER_UNIT[read_text(self._values(_UNIT)[0])] if math.isfinite(length) else None

    def _values(self, suffix: str) -> list[Any]:
        return list(self._latest[suffix].values.tolist())

    def _number(self, suffix: str) -> float | None:
        if suffix not in self._latest or self._latest[suffix].severity >= Severity.INVALID:
            return None
        value: float = self._values(suffix)[0]
        if suffix.startswith("ORBIT:RMS"):
            return self._in_mm(value)
        return value if math.isfinite(value) else None
