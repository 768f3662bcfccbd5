"""Inputs that post less often than the ring's others, and why: a deadband, slow electronics, or no processing."""

from collections.abc import Mapping, Sequence

import numpy as np

from nlbpm.files.terminal import counted, duration, some
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.groups import InputGroup
from nlbpm.tools.check.listening import Heard
from nlbpm.tools.check.timing import has_clock, regular_period, sparse_inputs


def deadband_field(name: str) -> str | None:
    """The field that holds an input's deadband. Only a record's VAL has one."""
    record, _, field = name.partition(".")
    return f"{record}.MDEL" if field in ("", "VAL") else None


def quiet_findings(
    group: InputGroup, inputs: Sequence[Heard], period: float, fields: Sequence[Heard]
) -> list[Finding]:
    """`fields` are the MDEL fields that were asked for."""
    read = {each.name: float(each.updates["value"][-1]) for each in fields if len(each.updates)}
    deadbands = {each: read[field] for each in inputs if (field := deadband_field(each.name) or "") in read}
    silent = [each for each in inputs if len(each.updates) == 1]
    findings = []
    if silent and (watched := min(each.span for each in silent)) < 2 * period:
        text = f"{_names(silent)} posted nothing in {duration(watched)}, which is too short to judge"
        findings.append(Finding("note", f"{text}; give more --seconds"))
        silent = []
    shares = sparse_inputs(inputs, period) | dict.fromkeys(silent, 0.0)
    findings += _deadband_findings(group, shares, deadbands)
    unexplained = {each: share for each, share in shares.items() if deadbands.get(each, -1) < 0}
    slow = _slow_bpms(group, list(unexplained))
    if slow:
        findings.append(_slow_finding(group, slow, period))
    rest = [each for each in unexplained if group.owner[each.name] not in slow]
    if mute := [each for each in rest if each in silent]:
        text = f"{_names(mute)} posted nothing in {duration(min(each.span for each in mute))}"
        findings.append(
            Finding("problem", f"{text}; is the record processed? {_cause(group, mute, deadbands)}")
        )
    if sparse := [each for each in rest if each not in silent]:
        text = (
            f"{_names(sparse)} posted in as few as {min(shares[each] for each in sparse):.0%} of the frames"
        )
        findings.append(Finding("problem", f"{text}. {_cause(group, sparse, deadbands)}"))
    return findings


def _names(inputs: Sequence[Heard]) -> str:
    return some([each.name for each in inputs])


def _deadband_findings(
    group: InputGroup, shares: Mapping[Heard, float], deadbands: Mapping[Heard, float]
) -> list[Finding]:
    """Every BPM is named, since each one's records must be changed."""

    def where(inputs: Sequence[Heard]) -> str:
        bpms = group.bpms_of([each.name for each in inputs])
        return "every BPM" if len(bpms) == len(group.members) > 1 else ", ".join(bpms)

    def fields(inputs: Sequence[Heard]) -> str:
        return some([f"{deadband_field(each.name)} is {deadbands[each]:g}" for each in inputs])

    findings = []
    if held := [each for each in shares if deadbands.get(each, -1) >= 0]:
        text = (
            f"a deadband holds values back at {where(held)}: {_names(held)} posted in as few as "
            f"{min(shares[each] for each in held):.0%} of the frames ({fields(held)}): set MDEL to -1"
        )
        findings.append(Finding("problem", text))
    if waiting := [each for each, deadband in deadbands.items() if deadband >= 0 and each not in shares]:
        text = (
            f"a deadband would hold back a steady signal at {where(waiting)}, which would then be STALE "
            f"({fields(waiting)}): set MDEL to -1"
        )
        findings.append(Finding("note", text))
    return findings


def _slow_bpms(group: InputGroup, suspects: Sequence[Heard]) -> dict[str, float]:
    """The period of each BPM whose inputs all post together and regularly, but less often than the ring's."""
    by_name = {each.name: each for each in suspects if len(each.news) > 1}
    slow = {}
    for bpm, names in group.members.items():
        if all(name in by_name for name in names):
            own = [by_name[name] for name in names]
            periods = [regular_period(each, has_clock(each)) for each in own]
            if all(periods) and np.ptp([len(each.news) for each in own]) <= 1:
                slow[bpm.name] = max(filter(None, periods))
    return slow


def _slow_finding(group: InputGroup, slow: Mapping[str, float], period: float) -> Finding:
    slowest, fastest = f"{1 / max(slow.values()):.2g}", f"{1 / min(slow.values()):.2g}"
    rates = slowest if slowest == fastest else f"{slowest} to {fastest}"
    return Finding(
        "problem",
        f"a slow minority, {counted(len(slow), 'BPM')}, posts at {rates} Hz where the ring does at "
        f"{1 / period:.3g}, and is STALE in the frames between: {', '.join(slow)}. Set their electronics to the "
        f"ring's rate, or move them to a ring file of their own with {group.rate_key}: {slowest}",
    )


def _cause(group: InputGroup, suspects: Sequence[Heard], deadbands: Mapping[Heard, float]) -> str:
    if suspects[0].name in group.arrays:
        return "A waveform with MPST = On Change posts nothing while it repeats: set it to Always"
    if all(each in deadbands for each in suspects):
        return "It is no deadband, as MDEL is negative: look at SCAN and at the electronics"
    return "A deadband is the usual cause: set MDEL to -1"
