"""Try a ring's inputs: which connect, what they are, how they post, and whether they look like a beam."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from nlbpm.beam.optics.values import Tunes
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.protocol import Severity
from nlbpm.config.keys.ring import MOST_BPMS
from nlbpm.config.ring import Ring
from nlbpm.files.terminal import duration, some
from nlbpm.pipeline.phases import tunes_from
from nlbpm.tools.check import links
from nlbpm.tools.check.beam import BLIND_SPOTS, check_beam
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.followed import Followed
from nlbpm.tools.check.groups import InputGroup, input_groups
from nlbpm.tools.check.listening import Heard, Listener, Shape, listen
from nlbpm.tools.check.offsets import followed_offsets, running_offsets, served_offset_pvs
from nlbpm.tools.check.phases import check_phases
from nlbpm.tools.check.quiet import deadband_field, quiet_findings
from nlbpm.tools.check.shapes import shape_findings
from nlbpm.tools.check.shots import find_kick, judge_shots, runs_free, shot_window
from nlbpm.tools.check.timing import WIDEST_TOLERANCE, judge_cadence, measure_cadence

_SHORTEST_WATCH, _LONGEST_WATCH = 3.0, 30.0
_TIME_TO_FIRE = 10.0
_PERIODS_TO_WATCH = 4


@dataclass
class _Report:
    each_input: bool
    lines: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def add(
        self, label: str, inputs: Sequence[Heard], lines: Sequence[str], found: Sequence[Finding]
    ) -> None:
        if inputs:
            self.lines += [f"{label}: {links.connections(inputs)}", *(f"  {line}" for line in lines)]
            self.lines += links.each_input(inputs) if self.each_input else []
            self.findings += [replace(finding, text=f"{label}: {finding.text}") for finding in found]


def usual_seconds(ring: Ring) -> float:
    """Long enough for the slowest inputs to post a few times, or for somebody to fire a shot."""
    timings = [group.timing for group in input_groups(ring)]
    needed = max(_TIME_TO_FIRE if each.triggered else _PERIODS_TO_WATCH * each.period for each in timings)
    return min(max(needed, _SHORTEST_WATCH), _LONGEST_WATCH)


def check_wiring(
    ring: Ring, settings: ClientSettings, seconds: float, each_input: bool = False
) -> tuple[list[str], list[Finding]]:
    """Listen for `seconds`, and give lines of measurements and the findings. It writes to no PV."""
    groups = input_groups(ring)
    scalars = [name for group in groups for name in group.names if name not in group.arrays]
    listeners = [
        Listener(_tune_pvs(ring), settings),
        Listener(list({name: None for bpm in ring.bpms for name in bpm.followed}), settings, "setting"),
        Listener(list(filter(None, map(deadband_field, scalars))), settings, optional=True),
        Listener(served_offset_pvs(ring), settings, "buttons", MOST_BPMS, optional=True),
        Listener(scalars, settings),
    ]
    for group in groups:
        shape: Shape = "turns" if group.is_waveform else "buttons"
        most = ring.max_turns if group.is_waveform else 4
        listeners.append(
            Listener([name for name in group.names if name in group.arrays], settings, shape, most)
        )
    tunes, site_settings, deadbands, served, *buttons = listen(listeners, seconds)
    heard = {name: each for part in buttons for name, each in part.items()}

    report, followed = _Report(each_input), Followed(ring, site_settings)
    for group in groups:
        lines, found = _check_group(
            ring, group, heard, list(deadbands.values()), followed, _tunes(ring, tunes)
        )
        report.add(group.label, [heard[name] for name in group.names], lines, found)
    inputs = list(site_settings.values())
    found = links.link_findings(inputs) + followed.findings()
    report.add("settings", inputs, followed_offsets(ring, followed), found)
    lines, found = running_offsets(ring, served)
    report.lines += lines
    report.findings += found
    report.add("shakers", list(tunes.values()), [], links.link_findings(list(tunes.values())))
    if any(each.link.server for each in heard.values()):
        report.findings.append(Finding("note", BLIND_SPOTS))
    else:
        places = some([links.place(address) for address in (*settings.search, *settings.name_servers)])
        text = f"no server answered at {places or 'any address'}; check the PV names and EPICS_CA_ADDR_LIST"
        report.findings.append(Finding("note", text))
    return report.lines, report.findings


def _tune_pvs(ring: Ring) -> list[str]:
    if ring.optics is None:
        return []
    given = (ring.optics.shaker_x, ring.optics.shaker_y, *ring.optics.free_tunes)
    return [name for name in given if isinstance(name, str)]


def _tunes(ring: Ring, heard: Mapping[str, Heard]) -> Tunes:
    """As the IOC would have them from their PVs."""
    if ring.optics is None:
        return Tunes()
    readings = [math.nan] * 4
    for at, name in enumerate((ring.optics.shaker_x, ring.optics.shaker_y, *ring.optics.free_tunes)):
        if isinstance(name, str) and len(updates := heard[name].updates):
            readings[at] = math.nan if updates["severity"][-1] == Severity.INVALID else updates["value"][-1]
    return tunes_from(ring.optics, readings)


def _check_group(
    ring: Ring,
    group: InputGroup,
    heard: Mapping[str, Heard],
    deadbands: Sequence[Heard],
    followed: Followed,
    tunes: Tunes,
) -> tuple[list[str], list[Finding]]:
    members = {bpm: names for bpm, names in group.members.items() if not followed.is_left_out(bpm)}
    group = replace(group, members=members)
    findings = links.link_findings(
        [heard[name] for name in group.names], may_be_unprocessed=group.is_waveform
    )
    if group.is_waveform:
        members = {bpm: names for bpm, names in members.items() if followed.carries_turns(bpm)}
        group = replace(group, members=members)
    inputs = [heard[name] for name in group.names]
    steady = [each for each in inputs if each.link.connected and len(each.updates) and not each.drops]
    if group.is_waveform and not runs_free(group, steady):
        kick = find_kick(steady)
        lines, found = judge_shots(group, steady, kick)
        window = shot_window(group, kick)
    else:
        lines, found, period = _check_stream(group, steady)
        found += quiet_findings(group, steady, period, deadbands)
        window = WIDEST_TOLERANCE * period
    findings += found + shape_findings(ring, group, heard)
    if not group.is_lockin:
        measured, found = check_beam(ring, group, heard, window)
        lines, findings = lines + measured, findings + found
    if group.is_waveform:
        measured, found = check_phases(ring, group, heard, window, tunes)
        lines, findings = lines + measured, findings + found
    return lines, findings


def _check_stream(group: InputGroup, inputs: Sequence[Heard]) -> tuple[list[str], list[Finding], float]:
    """The last is the inputs' period, as far as it is known."""
    if cadence := measure_cadence(inputs):
        sync, findings = judge_cadence(group, cadence)
        spread = (
            "are unusable" if cadence.spread is None else f"spread over {duration(cadence.spread)} in a frame"
        )
        lines = [
            f"rate: {1 / cadence.period:.3g} Hz",
            f"timestamps {spread}",
            f"what suits them is sync: {sync}",
        ]
        return lines, findings, cadence.period
    period = group.timing.period
    if not any(len(each.news) for each in inputs):
        return [], [], period
    is_slow = group.gives_orbit and inputs[0].span > _PERIODS_TO_WATCH * period
    text = f"no input posted twice, so the timing is unknown; check {group.rate_key}, or give more --seconds"
    return [], [Finding("problem" if is_slow else "note", text)], period
