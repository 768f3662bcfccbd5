"""What the values heard from a ring's buttons say of its beam and its wiring."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.ca.protocol import Severity
from nlbpm.config.button_order import ButtonOrder
from nlbpm.config.ring import Bpm, Ring
from nlbpm.files.terminal import counted, some
from nlbpm.pipeline.positions import Column, locate
from nlbpm.pipeline.status import Status
from nlbpm.pipeline.timeline import NS
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.groups import InputGroup
from nlbpm.tools.check.listening import Heard
from nlbpm.tools.check.order_search import BetterOrder, OrderFits, better_for_all, better_order, fit_orders
from nlbpm.tools.check.timing import has_clock, nearest

BLIND_SPOTS = (
    "No fit can tell an order from its mirror image, which only flips the sign of x or y, nor, in a round pipe, "
    "from one that exchanges x and y; and a centred beam at rest fits every order. Check both signs with a known bump."
)
_MOST_SAMPLES = 1000
_LARGEST_SHOWN = 0.25
_ADVICE = {
    Status.POOR_FIT: Finding("warning", "check the gains, the cables and the geometry"),
    Status.NO_BEAM: Finding("note", "without beam the button order cannot be checked"),
    Status.OUT_OF_RANGE: Finding(
        "problem", "the beam is outside the trusted region, or the geometry is wrong"
    ),
    Status.SATURATED: Finding("problem", "a signal is at limits.saturation"),
    Status.BAD_SIGNAL: Finding("problem", "a button is dead or negative, or the four fit no position"),
}


def check_beam(
    ring: Ring, group: InputGroup, heard: Mapping[str, Heard], period: float
) -> tuple[list[str], list[Finding]]:
    """Lines of measurements, and findings."""
    gains = dict(zip(ring.bpms, ring.read_gains(), strict=True))
    statuses: dict[Status, list[str]] = {}
    fits: dict[Bpm, OrderFits] = {}
    residuals = []
    for bpm, names in group.members.items():
        four = [heard[name] for name in names]
        if not all(each.link.connected and len(each.updates) for each in four):
            continue
        if not len(raw := _turns(four, period) if group.is_waveform else _readings(four, period)):
            continue
        noise = bpm.turns_noise if group.is_waveform else bpm.noise
        samples = locate(
            bpm.map, raw, sigma=noise, limits=ring.limits, gains=gains[bpm], pedestals=bpm.pedestals
        )
        # A record may well begin before the beam does.
        lit = samples.status != Status.NO_BEAM
        usual = Counter(samples.status[lit if lit.mean() > 0.1 else ~lit].tolist()).most_common(1)[0][0]
        statuses.setdefault(Status(usual), []).append(bpm.name)
        if samples.usable.any():
            residuals.append(np.median(samples[Column.RESIDUAL][samples.usable]))
        sound = lit & (samples.status != Status.SATURATED) & (samples.signals > 0).all(axis=1)
        if usual != Status.NO_BEAM and (sound := sound & np.isfinite(samples.signals).all(axis=1)).any():
            fits[bpm] = fit_orders(bpm.map, samples.signals[sound])
    if not statuses:
        return [], []

    beam = ", ".join(f"{len(names):,} {status.name}" for status, names in sorted(statuses.items()))
    if residuals:
        beam += f"; median residual {np.median(residuals):.2%}, largest {max(residuals):.2%}"
    warnings = _order_findings(fits)
    verdict = "another fits far better" if warnings else "no other fits far better"
    lines = [
        f"beam: {beam}",
        *([f"button order: tried at {counted(len(fits), 'BPM')}; {verdict}"] if fits else []),
    ]
    return lines, warnings + [
        Finding(advice.level, f"{status.name} at {some(names)}: {advice.text}")
        for status, names in sorted(statuses.items())
        if (advice := _ADVICE.get(status))
    ]


def _together(times: Sequence[Floats], period: float) -> list[list[int]]:
    """Sets of four indices, of updates that belong to one reading."""
    wanted = times[0][-_MOST_SAMPLES:]
    rows = np.stack([nearest(own, wanted) for own in times], axis=1)
    apart = np.ptp([own[rows[:, at]] for at, own in enumerate(times)], axis=0)
    return list(rows[apart < 0.4 * period].tolist())


def _times(four: Sequence[Heard], last: int) -> list[Floats]:
    """When each of the last updates was taken or, without timestamps, came."""
    stamped = all(has_clock(each) and (np.diff(each.updates["stamp"]) >= 0).all() for each in four)
    silent = not any(len(each.news) for each in four)
    return [
        each.updates[-last:]["stamp"] / NS if stamped and not silent else each.updates[-last:]["at"]
        for each in four
    ]


def _readings(four: Sequence[Heard], period: float) -> Floats:
    rows = np.array(_together(_times(four, 0), period), np.int64).reshape(-1, 4)
    updates = np.stack([each.updates[rows[:, at]] for at, each in enumerate(four)], axis=1)
    return np.asarray(updates["value"][(updates["severity"] != Severity.INVALID).all(axis=1)])


def _turns(four: Sequence[Heard], period: float) -> Floats:
    kept = min(len(each.records) for each in four)
    found = [np.zeros((0, 4))]
    for row in _together(_times(four, kept), period):
        updates = np.array([each.updates[at - kept] for each, at in zip(four, row, strict=True)])
        if not np.ptp(updates["value"]) and (updates["severity"] != Severity.INVALID).all():
            found.append(
                np.stack([each.records[at - kept] for each, at in zip(four, row, strict=True)], axis=1)
            )
    return np.concatenate(found)


def _order_findings(fits: Mapping[Bpm, OrderFits]) -> list[Finding]:
    alike: dict[ButtonOrder, list[Bpm]] = {}
    for bpm in fits:
        alike.setdefault(bpm.order, []).append(bpm)
    findings = []
    for order, bpms in alike.items():
        if len(bpms) > 1 and (better := better_for_all([fits[bpm] for bpm in bpms], order)):
            findings.append(_warning(f"{len(bpms):,} BPMs taken together", order, better))
            continue
        suspects: dict[ButtonOrder, dict[str, BetterOrder]] = {}
        for bpm in bpms:
            if better := better_order(fits[bpm], order):
                suspects.setdefault(better.order, {})[bpm.name] = better
        findings += [
            _warning(some(list(found)), order, next(iter(found.values()))) for found in suspects.values()
        ]
    return findings


def _warning(where: str, order: ButtonOrder, better: BetterOrder) -> Finding:
    measure = "the residual's scatter" if better.by_motion else "the residual"
    before, after = better.residuals
    # A sample that fits no position counts as a large residual, which is no measurement.
    now = f"{before:.2%}" if before < _LARGEST_SHOWN else f"over {_LARGEST_SHOWN:.0%}, or no fit at all,"
    return Finding(
        "warning",
        f"at {where}, the button order {better.order} fits the beam far better than the ring file's ({order}): "
        f"{measure} falls from {now} to {after:.2%}. Some other orders fit as well, its mirror images "
        "among them, so take the right one from the cabling",
    )
