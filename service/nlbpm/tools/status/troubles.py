"""What is wrong with a BPM, in an operator's words."""

import math
from dataclasses import dataclass

from nlbpm.pipeline.status import LAST_USABLE, InputFault, Status

_REASONS = {
    Status.POOR_FIT: "the signals fit the map poorly; check its gains",
    Status.THREE_BUTTONS: "a button is masked",
    Status.NO_BEAM: "the sum signal is under limits.min_sum",
    Status.OUT_OF_RANGE: "the beam is outside the map's trusted region",
    Status.SATURATED: "a raw signal is at limits.saturation",
    Status.BAD_SIGNAL: "no beam position gives these signals; look for a dead button",
    Status.STALE: "it is missing from the frames",
    Status.DISCONNECTED: "an input PV is not connected",
    Status.DISABLED: "an operator, or its enable PV, has left it out",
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
    InputFault.REPEATED: "its readings repeat more often than their noise allows",
    InputFault.GAIN_CHANGED: "a button's gain has changed; repair it, MASK it or ACCEPT the change",
}


@dataclass(frozen=True)
class Trouble:
    name: str
    status: str
    input_fault: str
    usable: bool
    reason: str
    gain_change: float | None = None  # where that is the trouble; 0.01 is 1%


def trouble(name: str, status: Status, fault: InputFault, gain_change: float, mode: str) -> Trouble | None:
    usable = status <= LAST_USABLE
    if status == Status.OK:
        if fault != InputFault.SETTING_HELD:
            return None
        reason = _FAULT_REASONS[fault]
    elif fault == InputFault.GAIN_CHANGED:
        change = gain_change if math.isfinite(gain_change) else None
        return Trouble(name, status.name, fault.name, usable, _FAULT_REASONS[fault], change)
    elif status == Status.POOR_FIT and mode == "linear":
        reason = _POOR_IF_LINEAR
    elif usable or fault == InputFault.SETTING_HELD:
        reason = _REASONS[status]
    else:
        reason = _FAULT_REASONS.get(fault, _REASONS[status])
    return Trouble(name, status.name, fault.name, usable, reason)
