"""What a ring file means and what the IOC would serve from it, for a person to hold against the drawings."""

import math
import textwrap
from collections import Counter
from importlib.util import find_spec

import numpy as np

from nlbpm.beam.gains.from_beam import LARGEST_RATIO
from nlbpm.config.button_order import PAPER_LABELS, ButtonOrder
from nlbpm.config.gains import read_gains
from nlbpm.config.geometry import GeometryEntry
from nlbpm.config.keys.names import NAME_MACRO
from nlbpm.config.ring import Ring
from nlbpm.files.terminal import aligned, counted, duration, some
from nlbpm.ioc.clashes import name_clashes
from nlbpm.ioc.served import served_pvs
from nlbpm.maps.response import ResponseMap
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.groups import InputGroup, input_groups
from nlbpm.tools.check.model import model_findings, model_in_words
from nlbpm.tools.check.offsets import own_offsets, state_findings
from nlbpm.tools.check.units import unit_findings
from nlbpm.tools.map.summary import SUM_ONLY, reach

_WIDTH = 110


def describe(ring: Ring) -> list[str]:
    """Reads the gains file, and raises if it is wrong."""
    invalid = {"nan": "is NaN", "zero": "is zero", "hold": "holds the last good one"}[ring.file.invalid_value]
    lines = [
        f"{counted(len(ring.bpms), 'BPM')}: {some(ring.names)}",
        f"Its mode is {ring.file.mode}, unless an operator has chosen. An unusable value {invalid}.",
        f"Positions are served in {ring.file.unit}.",
        _gains(ring),
    ]
    if optics := ring.optics:
        tunes = f"{optics.tune_x:g} and {optics.tune_y:g}"
        lines.append(f"Optics: from {ring.phase_source}, near the tunes {tunes}, {model_in_words(ring)}.")
    lines += ["", "Geometries, in mm", *_geometries(ring), "", *own_offsets(ring)]
    for group in input_groups(ring):
        lines += ["", *_inputs(group, ring.file.inputs.button_order)]
    return [*lines, "", *_served(ring)]


def _gains(ring: Ring) -> str:
    if ring.gains_path is None:
        return "Gains: all 1, as no gains file is named."
    values = np.array(list(read_gains(ring.gains_path, ring.names).values()))
    span = f", from {values.min():.4g} to {values.max():.4g}" if len(values) else ""
    rest = "; the rest have gains of 1" if len(values) < len(ring.bpms) else ""
    return f"Gains: {ring.file.gains} has those of {counted(len(values), 'BPM')}{span}{rest}."


def _geometries(ring: Ring) -> list[str]:
    maps = {bpm.geometry: bpm.map for bpm in ring.bpms}
    users = Counter(bpm.geometry for bpm in ring.bpms)
    rows = [("name", "from", "BPMs", "kx", "ky", "trusted x at y = 0", "trusted y at x = 0")]
    for name, entry in ring.file.geometries.items():
        if (response := maps.get(name)) is None:
            rows.append((name, _source(entry), "0", "", "", "", ""))
        else:
            factors = f"{response.kx:.4f}", f"{response.ky:.4f}"
            extents = _trusted_extent(response, 1), _trusted_extent(response, 1j)
            rows.append((name, _source(entry), str(users[name]), *factors, *extents))
    sums = [f"  {name}: {SUM_ONLY}" for name, response in maps.items() if response.sum_normalised]
    return aligned(rows, "  ") + sums


def _source(entry: GeometryEntry) -> str:
    source = entry.preset or entry.map or (entry.chamber.shape if entry.chamber else "")
    given = " and ".join(key for key in ("kx", "ky") if getattr(entry, key))
    return f"{source}, {given} given" if given else source


def _trusted_extent(response: ResponseMap, axis: complex) -> str:
    """How far the trusted region reaches from the centre, each way along one axis."""
    if not response.trusted(0.0, 0.0):
        return "not the centre"
    return f"{-reach(response, -axis):.1f} to {reach(response, axis):+.1f}"


def _inputs(group: InputGroup, order: ButtonOrder) -> list[str]:
    timing = group.timing
    sync = "timestamp" if timing.by_timestamp else "latest"
    if timing.by_timestamp or timing.single_shots:
        sync += f", within {duration(timing.tolerance)}"
    usual = {
        bpm: None
        for bpm, names in group.members.items()
        if names == tuple(template.replace(NAME_MACRO, bpm.name) for template in group.templates)
        and (len(names) > 1 or bpm.order == order)
    }
    wirings = [(f"{len(usual):,} alike", _by_button(group.templates, order))] if len(usual) > 1 else []
    wirings += [
        (bpm.name, _by_button(names, bpm.order))
        for bpm, names in group.members.items()
        if len(usual) < 2 or bpm not in usual
    ]
    rows = [("BPM", *(f"button {label}" for label in PAPER_LABELS))]
    for owner, names in wirings:
        rows += [("" if at else owner, *names[at : at + 4]) for at in range(0, len(names), 4)]
    rate = "when triggered" if timing.triggered else f"at {1 / timing.period:g} Hz"
    held = math.isinf(timing.stale_after)
    end = "held until the next shot" if held else f"stale after {duration(timing.stale_after)}"
    return [
        f"Inputs, {group.label}: {counted(len(group.names), 'PV')} {rate}; sync: {sync}; "
        f"deadline {duration(timing.deadline)}; {end}",
        *aligned(rows, "  "),
    ]


def _by_button(names: tuple[str, ...], order: ButtonOrder) -> tuple[str, ...]:
    """The elements of an array of four buttons, in the paper's order. Other inputs are in that order already."""
    return tuple(f"{names[0]}[{at}]" for at in order.site_index) if len(names) == 1 else names


def _served(ring: Ring) -> list[str]:
    pvs = served_pvs(ring)
    sections: dict[str, dict[str, None]] = {}
    for pv in pvs:
        sections.setdefault(pv.row.section, {})[pv.row.spec.name] = None
    lines = [f"Would serve {len(pvs):,} PVs, such as {pvs[0].spec.name}; --list prints them all"]
    for section, names in sections.items():
        lines += textwrap.wrap(
            " ".join(names), _WIDTH, initial_indent=f"  {section:16}", subsequent_indent=" " * 18
        )
    return lines


def file_findings(ring: Ring) -> list[Finding]:
    """What is allowed in a ring file, but is probably not meant."""
    clashes = name_clashes(ring, [pv.spec.name for pv in served_pvs(ring)])
    findings = [Finding("problem", clash) for clash in clashes]
    if ring.file.pva and not find_spec("p4p"):
        findings.append(Finding("problem", "pva: true needs p4p: pip install 'nlbpm[pva]'"))
    if (prefix := ring.file.prefix)[-1:].isalnum():
        text = f"the prefix runs into the names, as in {prefix}{ring.names[0]}:X; is its colon missing?"
        findings.append(Finding("note", text))
    ratios = [gains.max() / gains.min() for gains in ring.read_gains()]
    if odd := [name for name, ratio in zip(ring.names, ratios, strict=True) if ratio > LARGEST_RATIO]:
        text = f"one gain is over {LARGEST_RATIO:g} times another at {some(odd)}; is that a slip?"
        findings.append(Finding("note", text))
    places = np.array([bpm.s for bpm in ring.bpms])
    if len(back := np.flatnonzero(places < np.roll(places, 1))) > 1:  # A ring passes its origin once.
        names = some([ring.names[at] for at in back if at])
        findings.append(Finding("note", f"s goes back at {names}; are the BPMs listed in beam order?"))
    if ring.file.optics and not ring.optics:
        findings.append(Finding("note", "optics has no effect, as inputs has neither turns nor lockin"))
    return findings + state_findings(ring) + model_findings(ring) + unit_findings(ring)
