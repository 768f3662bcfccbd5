"""Whether array inputs have the lengths that the IOC needs."""

from collections.abc import Mapping, Sequence

import numpy as np

from nlbpm.config.keys.inputs import LARGEST_MAX_TURNS
from nlbpm.config.ring import Ring
from nlbpm.files.terminal import some
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.groups import InputGroup
from nlbpm.tools.check.listening import Heard

_PADDED = (
    "the server is older than Channel Access 4.13, so it fills each waveform with zeros to its full length; "
    "zeros at the end of a record are dropped"
)


def shape_findings(ring: Ring, group: InputGroup, heard: Mapping[str, Heard]) -> list[Finding]:
    troubles: dict[Finding, list[str]] = {}
    for bpm, names in group.members.items():
        own = [heard[name] for name in names]
        if names[0] not in group.arrays or not all(each.link.connected and len(each.updates) for each in own):
            continue
        found = _of_waveforms(ring, own) if group.is_waveform else _of_buttons(own[0])
        if found:
            troubles.setdefault(found, []).append(bpm.name)
    return [Finding(found.level, f"at {some(names)}, {found.text}") for found, names in troubles.items()]


def _of_buttons(array: Heard) -> Finding | None:
    length = int(array.updates["value"][-1])
    if length == 4 or array.never_processed:
        return None
    return Finding(
        "problem", f"the input has a length of {length}, and an array of the four buttons is needed"
    )


def _of_waveforms(ring: Ring, waveforms: Sequence[Heard]) -> Finding | None:
    lengths = np.array([each.updates["value"][-1] for each in waveforms], np.int64)
    if max(each.link.count for each in waveforms) <= 1:
        return Finding("problem", "the inputs are scalars, and waveforms are needed")
    if any(each.never_processed for each in waveforms):
        return None
    if not lengths.any():
        return Finding("problem", "the waveforms are empty, though their records have been processed")
    if np.ptp(lengths):
        return Finding(
            "problem", f"the {'four' if len(lengths) == 4 else 'I and Q'} waveforms differ in length"
        )
    if (longest := lengths.max()) > ring.max_turns:
        remedy = f"set max_turns: {longest}" if longest <= LARGEST_MAX_TURNS else "take shorter records"
        return Finding(
            "problem", f"records of {longest:,} turns would be cut to {ring.max_turns:,}; {remedy}"
        )
    if any(each.link.padded for each in waveforms):
        return Finding("note", _PADDED)
    return None
