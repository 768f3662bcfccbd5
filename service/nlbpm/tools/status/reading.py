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
from nlbpm.config.keys.ring import MOST_BPMS
from nlbpm.ioc.table.controls import MODES
from nlbpm.pipeline.status import LAST_USABLE, ClockFault, InputFault, Status

_NUMBERS = {
    "frame_rate_hz": "FRAME_RATE",
    "latency_s": "LATENCY",
    "latency_max_s": "LATENCY_MAX",
    "rms_x_mm": "ORBIT:RMS_X",
    "rms_y_mm": "ORBIT:RMS_Y",
    "average": "AVERAGE",
    "frames_dropped": "FRAMES_DROPPED",
    "inputs_missing": "INPUTS_MISSING",
}
_OTHERS = ("HEARTBEAT", "MODE", "UPTIME", "NAMES", "ORBIT:STATUS", "ORBIT:INPUT_FAULT", "CLOCK_FAULT")
_MESSAGES = ("GAINS_MESSAGE", "STATE_MESSAGE")
_LONGEST_BEAT = 3.0
_REASONS = {
    Status.POOR_FIT: "the signals fit the map poorly; check its gains",
    Status.THREE_BUTTONS: "a button is masked",
    Status.NO_BEAM: "the sum signal is under limits.min_sum",
    Status.OUT_OF_RANGE: "the beam is outside the map's trusted region",
    Status.SATURATED: "a raw signal is at limits.saturation",
    Status.BAD_SIGNAL: "no beam position gives these signals; look for a dead button",
    Status.STALE: "it is missing from the frames",
    Status.DISCONNECTED: "an input PV is not connected",
    Status.DISABLED: "an operator has left it out",
    Status.NO_SETTING: "a PV of its offsets or its enable has given no value yet",
}
_POOR_IF_LINEAR = "the linear position fits the signals poorly; try MODE nonlinear, then check its gains"
_FAULT_REASONS = {
    InputFault.NO_DATA: "its inputs are connected and post nothing",
    InputFault.LATE: "its inputs come after the frame's deadline",
    InputFault.INCOMPLETE: "only some of its inputs post; look for a deadband",
    InputFault.UPSTREAM_INVALID: "an input is INVALID upstream",
    InputFault.STAMP_ZERO: "its timestamps are zero",
    InputFault.STAMP_REPEATED: "its timestamps do not change",
    InputFault.STAMP_BEHIND: "its clock is behind the ring's",
    InputFault.STAMP_AHEAD: "its clock is ahead of the ring's",
    InputFault.SETTING_HELD: "a PV of its offsets or its enable is away, and the last value is in force",
    InputFault.NOT_TURNS: "turns_when does not say that its waveforms are turns",
}


class Verdict(IntEnum):
    """The exit codes, in the order that Nagios and its kin use."""

    OK = 0
    DEGRADED = 1
    NO_ORBIT = 2
    NO_ANSWER = 3


@dataclass(frozen=True)
class Trouble:
    name: str
    status: str
    input_fault: str
    usable: bool
    reason: str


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


class StatusWatch:
    """Monitors an IOC inside the `with` block of its `client`."""

    def __init__(self, prefix: str, settings: ClientSettings) -> None:
        self._prefix = prefix
        self._suffixes = (*_OTHERS, *_MESSAGES, *_NUMBERS.values())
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
        while len(self._latest) < len(self._suffixes) and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.02)

    def report(self) -> Report:
        if missing := [suffix for suffix in self._suffixes if suffix not in self._latest]:
            hint = "check the prefix, with its colon, and EPICS_CA_ADDR_LIST"
            return Report(
                self._prefix, Verdict.NO_ANSWER, [f"{self._prefix}{missing[0]} does not answer; {hint}"]
            )
        if time.monotonic() - self._beat_at > _LONGEST_BEAT:
            return Report(self._prefix, Verdict.NO_ANSWER, ["the IOC's heartbeat has stopped"])
        names = [read_text(name) for name in self._values("NAMES")]
        statuses = self._values("ORBIT:STATUS")
        mode = MODES[self._values("MODE")[0]]
        troubles = [
            _trouble(name, Status(status), InputFault(fault), mode)
            for name, status, fault in zip(names, statuses, self._values("ORBIT:INPUT_FAULT"), strict=False)
            if status != Status.OK
        ]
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
            troubles=troubles,
        )

    def _values(self, suffix: str) -> list[Any]:
        return list(self._latest[suffix].values.tolist())

    def _number(self, suffix: str) -> float | None:
        value: float = self._values(suffix)[0]
        return value if math.isfinite(value) and self._latest[suffix].severity < Severity.INVALID else None


def _trouble(name: str, status: Status, fault: InputFault, mode: str) -> Trouble:
    usable = status <= LAST_USABLE
    reason = _REASONS[status] if usable else _FAULT_REASONS.get(fault, _REASONS[status])
    if status == Status.POOR_FIT and mode == "linear":
        reason = _POOR_IF_LINEAR
    return Trouble(name, status.name, fault.name, usable, reason)
