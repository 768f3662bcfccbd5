"""Try a ring's inputs: which connect, what they are, how they post, and whether they look like a beam."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.protocol import Severity
from nlbpm.config.keys.inputs import MOST_TURNS
from nlbpm.config.ring import Ring
from nlbpm.files.terminal import aligned, counted, duration, some
from nlbpm.tools.check.beam import BLIND_SPOTS, check_beam
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.groups import InputGroup, input_groups
from nlbpm.tools.check.listening import Heard, Listener, listen
from nlbpm.tools.check.timing import judge_cadence, measure_cadence, sparse_inputs

_SHORTEST_WATCH, _LONGEST_WATCH = 3.0, 30.0
_PERIODS_TO_WATCH = 4
_MOST_DEADBANDS_READ = 6
_TIME_TO_READ = 0.3


def usual_seconds(ring: Ring) -> float:
    """Long enough for the slowest inputs to post a few times."""
    slowest = max(group.timing.period for group in input_groups(ring))
    return min(max(_PERIODS_TO_WATCH * slowest, _SHORTEST_WATCH), _LONGEST_WATCH)


def check_wiring(
    ring: Ring, settings: ClientSettings, seconds: float, each_input: bool = False
) -> tuple[list[str], list[Finding]]:
    """Listen for `seconds`, and give lines of measurements and the findings. It writes to no PV."""
    groups = input_groups(ring)
    shakers = [name for name in (ring.optics.shaker_x, ring.optics.shaker_y) if name] if ring.optics else []
    listeners = [Listener(group.names, settings, group.is_waveform) for group in groups]
    *heard, heard_shakers = listen([*listeners, Listener(shakers, settings)], seconds)

    lines: list[str] = []
    findings: list[Finding] = []
    for group, inputs in zip(groups, heard, strict=True):
        measured, found = _check_group(ring, group, inputs, settings)
        lines += [f"{group.label}: {_connections(inputs)}", *(f"  {line}" for line in measured)]
        lines += _each_input(inputs) if each_input else []
        findings += [Finding(finding.level, f"{group.label}: {finding.text}") for finding in found]
    if shakers:
        lines.append(f"shakers: {_connections(heard_shakers)}")
        findings += [Finding(each.level, f"shakers: {each.text}") for each in _link_findings(heard_shakers)]
    if not any(each.link.server for inputs in heard for each in inputs):
        places = some([f"{host}:{port}" for host, port in (*settings.search, *settings.name_servers)])
        text = f"no server answered at {places or 'any address'}; check the PV names and EPICS_CA_ADDR_LIST"
        findings.append(Finding("note", text))
    else:
        findings.append(Finding("note", BLIND_SPOTS))
    return lines, findings


def _kind(heard: Heard) -> str:
    link = heard.link
    return "" if link.kind is None else link.kind.name + (f"[{link.count}]" if link.count > 1 else "")


def _connections(inputs: Sequence[Heard]) -> str:
    connected = [each for each in inputs if each.link.connected]
    text = f"{len(connected):,} of {len(inputs):,} connected"
    if not connected:
        return text
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in Counter(map(_kind, connected)).most_common())
    return f"{text}, on {counted(len({each.link.server for each in connected}), 'server')}: {kinds}"


def _each_input(inputs: Sequence[Heard]) -> list[str]:
    rows = [("PV", "server", "type", "updates a second", "problem")]
    for each in inputs:
        server = "{}:{}".format(*each.link.server) if each.link.server else ""
        rate = f"{len(each.news) / each.span:.3g}" if each.span > 0 else ""
        rows.append((each.name, server, _kind(each), rate, each.link.problem or ""))
    return aligned(rows, "  ")


def _check_group(
    ring: Ring, group: InputGroup, inputs: Sequence[Heard], settings: ClientSettings
) -> tuple[list[str], list[Finding]]:
    lines, findings = [], _link_findings(inputs)
    connected = [each for each in inputs if each.link.connected]
    steady = [each for each in connected if not each.drops]
    period = group.timing.period
    if cadence := measure_cadence(steady):
        period = cadence.period
        sync, found = judge_cadence(group, cadence)
        findings += found
        spread = (
            "are unusable" if cadence.spread is None else f"spread over {duration(cadence.spread)} in a frame"
        )
        lines += [f"rate: {1 / period:.3g} Hz", f"timestamps {spread}", f"what suits them is sync: {sync}"]
    elif any(len(each.news) for each in steady):
        is_slow = group.gives_orbit and steady[0].span > _PERIODS_TO_WATCH * period
        text = (
            f"no input posted twice, so the timing is unknown; check {group.rate_key}, or give more --seconds"
        )
        findings.append(Finding("problem" if is_slow else "note", text))
    findings += _quiet_findings(group, steady, period, settings)
    if group.is_waveform:
        findings += _waveform_findings(group, {each.name: each for each in connected})
    if not group.is_lockin:
        measured, found = check_beam(ring, group, {each.name: each for each in inputs}, period)
        lines, findings = lines + measured, findings + found
    return lines, findings


def _link_findings(inputs: Sequence[Heard]) -> list[Finding]:
    troubles: dict[str, list[str]] = {}
    for each in inputs:
        trouble = each.link.problem
        if each.drops:
            trouble = "the connection was lost"
        elif not trouble and not len(each.updates):
            trouble = "connected, but no value came"
        elif not trouble and each.updates["severity"][-1] == Severity.INVALID:
            trouble = "INVALID upstream"
        if trouble:
            troubles.setdefault(trouble, []).append(each.name)
    return [Finding("problem", f"{some(names)}: {trouble}") for trouble, names in troubles.items()]


def _quiet_findings(
    group: InputGroup, inputs: Sequence[Heard], period: float, settings: ClientSettings
) -> list[Finding]:
    silent = [each for each in inputs if len(each.updates) == 1]
    sparse = sparse_inputs(inputs, period)
    findings = []
    if silent:
        watched = min(each.span for each in silent)
        text = f"{some([each.name for each in silent])} posted nothing in {duration(watched)}"
        if watched < 2 * period:
            findings.append(Finding("note", f"{text}, which is too short to judge; give more --seconds"))
        elif len(silent) == len(inputs) and not group.gives_orbit:
            findings.append(
                Finding("note", f"{text}; trigger them during the check to have their timing judged")
            )
        else:
            findings.append(
                Finding("problem", f"{text}; is the record processed?{_deadband(group, silent, settings)}")
            )
    if sparse:
        share = min(sparse.values())
        text = f"{some([each.name for each in sparse])} posted in as few as {share:.0%} of the frames."
        findings.append(Finding("problem", text + _deadband(group, list(sparse), settings)))
    return findings


def _deadband(group: InputGroup, suspects: Sequence[Heard], settings: ClientSettings) -> str:
    """Ask a few of the suspects' records, where they are records, whether they hold back repeated values."""
    if group.is_waveform:
        return " A waveform with MPST = On Change posts nothing while it repeats: set it to Always"
    names = [f"{each.name.partition('.')[0]}.MDEL" for each in suspects[:_MOST_DEADBANDS_READ]]
    (fields,) = listen([Listener(names, settings)], _TIME_TO_READ)
    deadbands = {each.name: float(each.updates["value"][-1]) for each in fields if len(each.updates)}
    if held := [f"{name} is {value:g}" for name, value in deadbands.items() if value >= 0]:
        return f" A deadband holds values back ({some(held)}): set MDEL to -1"
    if deadbands:
        return " It is no deadband, as MDEL is negative: look at SCAN and at the electronics"
    return " A deadband is the usual cause: set MDEL to -1"


def _waveform_findings(group: InputGroup, heard: Mapping[str, Heard]) -> list[Finding]:
    troubles: dict[Finding, list[str]] = {}
    for bpm, names in group.members.items():
        if not all(name in heard and len(heard[name].updates) for name in names):
            continue
        lengths = np.array([heard[name].updates["value"].max() for name in names])
        if max(heard[name].link.count for name in names) <= 1:
            trouble = Finding("problem", "the inputs are scalars, and waveforms are needed")
        elif np.ptp(lengths):
            trouble = Finding("problem", "the four waveforms differ in length")
        elif not lengths.any():
            trouble = Finding("problem" if group.gives_orbit else "note", "the waveforms are empty")
        elif lengths.max() == MOST_TURNS < max(heard[name].link.count for name in names):
            trouble = Finding("note", f"only the first {MOST_TURNS:,} turns are used")
        else:
            continue
        troubles.setdefault(trouble, []).append(bpm.name)
    return [
        Finding(trouble.level, f"at {some(names)}, {trouble.text}") for trouble, names in troubles.items()
    ]
