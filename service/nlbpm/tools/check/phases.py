"""What the betatron phases of one shot say of each BPM's timing and signs."""

from collections.abc import Mapping, Sequence

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.beam.optics.alignment import Alignment
from nlbpm.beam.optics.values import OpticsFault, PlaneOptics, Tunes, TurnRecord
from nlbpm.config.ring import Bpm, Ring
from nlbpm.files.terminal import counted, some
from nlbpm.pipeline.phases import make_solver
from nlbpm.pipeline.positions import Column, locate
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.groups import InputGroup
from nlbpm.tools.check.listening import Heard
from nlbpm.tools.check.readings import Waveforms, one_shot, turn_signals

_MOST_SCATTER = 0.35  # rad; with advances further from the model's, a turn or a sign no longer stands out
_ADVICE = {
    OpticsFault.NOISY: "it has far more noise than the others; check its range and its timing within the turn",
    OpticsFault.UNLIKE_RING: "it does not follow the ring's motion; look at its turns, and at its place in the list",
    OpticsFault.WRONG_SCALE: "its amplitude is far from the model's; check its geometry and its name in the model",
}


def check_phases(
    ring: Ring, group: InputGroup, heard: Mapping[str, Heard], window: float, tunes: Tunes
) -> tuple[list[str], list[Finding]]:
    """Lines of measurements, and findings. Records within `window` seconds of each other are of one shot."""
    if ring.optics is None:
        return [], []
    present = [
        bpm
        for bpm, names in group.members.items()
        if all(heard[name].link.connected and len(heard[name].updates) for name in names)
    ]
    if not (shot := one_shot(group, present, heard, window)):
        return [], []
    gains = ring.read_gains()
    records = [
        _record(ring, bpm, shot[bpm], gains[at]) if bpm in shot else None for at, bpm in enumerate(ring.bpms)
    ]
    solver = make_solver(ring, ring.optics)
    modes = solver.from_turns(records, tunes=tunes)
    alignment = solver.alignment(records, tunes)
    if not (alignment.judged.any() or any(mode.valid.any() for mode in modes)):
        text = "no betatron line was seen near the nominal tunes; kick or shake the beam to have its phases judged"
        return [], [Finding("note", text)]
    lines = [
        f"optics in {letter}: tune {mode.tune:.4f}, with a phase at {mode.valid.sum():,} of {counted(len(shot), 'BPM')}"
        for letter, mode in zip("xy", modes, strict=True)
        if mode.valid.any()
    ]
    findings = _fault_findings(ring, modes)
    if not alignment.judged.any():
        needs = "optics.model" if ring.model is None else "phases at five BPMs of the model"
        return lines, [
            *findings,
            Finding("note", f"it takes {needs} to find turn offsets and reversed planes"),
        ]
    return lines + _scatter_lines(alignment), findings + _alignment_findings(ring, alignment)


def _record(ring: Ring, bpm: Bpm, waveforms: Waveforms, gains: Floats) -> TurnRecord:
    raw = turn_signals(waveforms)
    turns = locate(
        bpm.map, raw, sigma=bpm.turns_noise, limits=ring.limits, gains=gains, pedestals=bpm.pedestals
    )
    return TurnRecord(turns.signals, turns[Column.X], turns[Column.Y], turns[Column.Q])


def _fault_findings(ring: Ring, modes: Sequence[PlaneOptics]) -> list[Finding]:
    findings = []
    for fault, advice in _ADVICE.items():
        if len(at := np.flatnonzero((modes[0].fault == fault) | (modes[1].fault == fault))):
            names = some([ring.names[each] for each in at])
            findings.append(Finding("warning", f"{fault.name} at {names}: {advice}"))
    return findings


def _scatter_lines(alignment: Alignment) -> list[str]:
    return [
        f"advances in {letter} differ from the model's by {1e3 * scatter:.0f} mrad at a typical BPM"
        for letter, scatter in zip("xy", alignment.scatter, strict=True)
        if np.isfinite(scatter)
    ]


def _alignment_findings(ring: Ring, alignment: Alignment) -> list[Finding]:
    if wild := [letter for letter, each in zip("xy", alignment.scatter, strict=True) if each > _MOST_SCATTER]:
        text = (
            f"the advances in {' and '.join(wild)} are too far from the model's to find turn offsets or reversed "
            "planes. Is the nominal tune on the right side of the half integer, are the BPMs listed in beam order, "
            "and is the model this lattice's?"
        )
        return [Finding("warning", text)]
    findings = []
    for offset in np.unique(alignment.turn_offset[alignment.out_of_step]).tolist():
        where = _stretches(ring, np.flatnonzero(alignment.out_of_step & (alignment.turn_offset == offset)))
        findings.append(Finding("problem", f"whole turns out of step: set turn_offset: {offset} at {where}"))
    cures: dict[tuple[str, str], list[int]] = {}
    for at in np.flatnonzero(alignment.reversed.any(axis=0)).tolist():
        planes = [letter for letter, flip in zip("xy", alignment.reversed[:, at], strict=True) if flip]
        cures.setdefault((" and ".join(planes), str(ring.bpms[at].order.mirrored(planes))), []).append(at)
    for (which, order), members in cures.items():
        text = (
            f"reversed in {which}, against the other BPMs: {_stretches(ring, members)}. The positions there have the "
            f"wrong sign too; check the cabling, or set button_order: {order}"
        )
        findings.append(Finding("problem", text))
    if findings and np.isnan(alignment.scatter).any():
        text = (
            "only one plane was excited, and in it some numbers of turns look like others, or like a reversal"
        )
        findings.append(Finding("note", f"{text}; kick both before you change the ring file"))
    return findings


def _stretches(ring: Ring, members: Sequence[int] | Ints) -> str:
    """Every one of them, with a run of three or more by its ends."""
    runs = np.split(np.asarray(members), np.flatnonzero(np.diff(members) > 1) + 1)
    parts = []
    for run in runs:
        names = [ring.names[at] for at in run]
        parts += names if len(run) < 3 else [f"{names[0]} to {names[-1]} ({len(run)} BPMs)"]
    return ", ".join(parts)
