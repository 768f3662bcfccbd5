"""What the values heard from a ring's buttons say of its beam and its wiring."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.config.button_order import ButtonOrder
from nlbpm.config.ring import Bpm, Ring
from nlbpm.files.terminal import counted, some
from nlbpm.pipeline.positions import Column, locate
from nlbpm.pipeline.status import Status
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.groups import InputGroup
from nlbpm.tools.check.listening import Heard
from nlbpm.tools.check.noise import judge_noise, measure_noise
from nlbpm.tools.check.order_search import BetterOrder, OrderFits, better_for_all, better_order, fit_orders
from nlbpm.tools.check.readings import one_shot, scalar_readings, turn_signals

BLIND_SPOTS = (
    "No fit can tell an order from its mirror image, which only flips the sign of x or y, nor, in a round pipe, "
    "from one that exchanges x and y; and a centred beam at rest fits every order. Check both signs with a known bump."
)
_MOST_SAMPLES = 500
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
    ring: Ring, group: InputGroup, heard: Mapping[str, Heard], window: float
) -> tuple[list[str], list[Finding]]:
    """Lines of measurements, and findings. Updates within `window` seconds of each other belong together."""
    gains = dict(zip(ring.bpms, ring.read_gains(), strict=True))
    statuses: dict[Status, list[str]] = {}
    fits: dict[Bpm, OrderFits] = {}
    noises: dict[Bpm, float] = {}
    residuals = []
    for bpm in group.members:
        if not len(raw := _raw_signals(group, bpm, heard, window)):
            continue
        if sigma := measure_noise((raw - bpm.pedestals) / gains[bpm]):
            noises[bpm] = sigma
        noise = bpm.turns_noise if group.is_waveform else bpm.noise
        raw = raw[:: len(raw) // _MOST_SAMPLES + 1]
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
    findings = warnings + [
        Finding(advice.level, f"{status.name} at {some(names)}: {advice.text}")
        for status, names in sorted(statuses.items())
        if (advice := _ADVICE.get(status))
    ]
    noise_lines, noise_findings = judge_noise(ring, group, noises)
    return lines + noise_lines, findings + noise_findings


def _raw_signals(group: InputGroup, bpm: Bpm, heard: Mapping[str, Heard], window: float) -> Floats:
    inputs = [heard[name] for name in group.members[bpm]]
    if not all(each.link.connected and len(each.updates) for each in inputs):
        return np.zeros((0, 4))
    if not group.is_waveform:
        return scalar_readings(bpm, inputs, window)
    shot = one_shot(group, [bpm], heard, window)
    return turn_signals(shot[bpm]) if shot else np.zeros((0, 4))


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
