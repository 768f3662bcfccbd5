"""The noise of one corrected signal, measured while the beam moves, and whether the ring file's figure suits it.

A beam has x, y and q, so four signals leave one combination that it cannot move. That combination is found from the
signals themselves, which keeps gain errors and a wrong map out of the result.
"""

from collections.abc import Mapping

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.config.ring import Bpm, Ring
from nlbpm.files.terminal import some
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.groups import InputGroup

# Signs, in the paper's order, of the two differences and the skew term.
_ACROSS, _UP, _SKEW = np.array([[-1, 1, -1, 1], [-1, -1, 1, 1], [1, -1, -1, 1]])
_FEWEST_SAMPLES = 12
_MOST_SAMPLES = 1000
_DEGREES = (1, 2, 4, 8)
_GOOD_ENOUGH = 1.05
_SAMPLES_PER_TERM = 6
_STRONG = 0.3  # of the largest sum
_SUM_WITHOUT_BEAM = 8.0  # in σ: four magnitudes of noise add up to 5 ± 1.3
_WEAKEST_BEAM = 16.0  # its sum, in σ
_MEAN_MAGNITUDE = 1.2533  # of noise alone, in σ
_SLACK = 2.5


def measure_noise(signals: Floats) -> float | None:
    """σ of (n, 4) corrected signals. None if they are too few, or show no noise."""
    signals = signals[np.isfinite(signals).all(axis=1)]
    if len(signals) < _FEWEST_SAMPLES:
        return None
    sums = signals.sum(axis=1)
    strong = sums > _STRONG * sums.max()
    if strong.sum() >= _FEWEST_SAMPLES and (signals[strong] > 0).all():
        scatter = _unexplained(signals[strong][:_MOST_SAMPLES])
    else:
        skew = signals @ _SKEW / 2
        scatter = skew - np.median(skew)
    # A spike is no noise.
    rough = 1.5 * np.median(np.abs(scatter))
    sigma = float(np.sqrt(np.mean(scatter[np.abs(scatter) <= 5 * rough] ** 2)))
    if (
        (signals >= 0).all()
        and sums.max() < 2 * _WEAKEST_BEAM * sigma
        and sums.mean() < _WEAKEST_BEAM * sigma
    ):
        return float(
            signals.mean() / _MEAN_MAGNITUDE
        )  # Magnitudes scatter less than the noise that they are of.
    return sigma if sigma > 1e-12 * np.abs(sums).max() else None


def _unexplained(signals: Floats) -> Floats:
    """What a polynomial in the two differences leaves of the skew term, in counts of one signal."""
    sums = signals.sum(axis=1)
    across, up, skew = (signals @ signs / sums for signs in (_ACROSS, _UP, _SKEW))
    size = max(across.std(), up.std(), 1e-15)
    a, b = (
        np.vander((each - each.mean()) / size, _DEGREES[-1] + 1, increasing=True) for each in (across, up)
    )
    skew_change = skew - skew.mean()
    fits: list[tuple[Floats, Ints, Ints, Floats]] = []
    for degree in _DEGREES:
        i, j = np.transpose([(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)])
        if fits and len(signals) < _SAMPLES_PER_TERM * len(i):
            break
        terms = a[:, i] * b[:, j]
        weights = np.linalg.lstsq(terms, skew_change, rcond=1e-10)[0]
        left = (skew_change - terms @ weights) * np.sqrt(len(signals) / (len(signals) - len(i)))
        fits.append((left, i, j, weights))
    # The lowest degree that will do, since a high one has wild slopes where there is only noise.
    least = min(left.std() for left, *_ in fits)
    left, i, j, weights = next(fit for fit in fits if fit[0].std() <= _GOOD_ENOUGH * least)
    by_a = (i * a[:, i - 1] * b[:, j]) @ weights / size
    by_b = (j * a[:, i] * b[:, j - 1]) @ weights / size
    gradient = _SKEW - skew[:, None]
    gradient -= by_a[:, None] * (_ACROSS - across[:, None]) + by_b[:, None] * (_UP - up[:, None])
    return np.asarray(left * sums / np.linalg.norm(gradient, axis=1))


def judge_noise(
    ring: Ring, group: InputGroup, measured: Mapping[Bpm, float]
) -> tuple[list[str], list[Finding]]:
    if not measured:
        return [], []
    key = "turns_noise" if group.is_waveform else "noise"
    usual = float(np.median(list(measured.values())))
    line = f"noise: {_figure(usual)} counts"
    if len(measured) > 1:
        line += (
            f" at a typical BPM, from {_figure(min(measured.values()))} to {_figure(max(measured.values()))}"
        )
    low = {bpm: sigma for bpm, sigma in measured.items() if sigma > _SLACK * getattr(bpm, key)}
    high = {bpm: sigma for bpm, sigma in measured.items() if _SLACK * sigma < getattr(bpm, key)}

    def advice(wrong: Mapping[Bpm, float]) -> str:
        if 2 * len(wrong) > len(measured):
            return f"set {key}: {_figure(usual)}"
        return f"give each its own {key}: " + some([f"{bpm.name} {_figure(wrong[bpm])}" for bpm in wrong])

    findings = []
    if low:
        text = f"the noise is well above {key} at {some([bpm.name for bpm in low])}"
        min_sum = ring.limits.min_sum
        if min_sum is not None and min_sum > _SUM_WITHOUT_BEAM * max(low.values()):
            findings.append(Finding("note", f"{text}, so errors are understated; {advice(low)}"))
        else:
            samples = "turns" if group.is_waveform else "readings"
            findings.append(
                Finding("warning", f"{text}, so {samples} without beam get positions; {advice(low)}")
            )
    if high:
        text = (
            f"the noise is well below {key} at {some([bpm.name for bpm in high])}, so errors are overstated"
        )
        findings.append(Finding("note", f"{text} and a weak beam is NO_BEAM; {advice(high)}"))
    return [line], findings


def _figure(sigma: float) -> str:
    """Two digits, in a form that YAML reads as a number."""
    return np.format_float_positional(sigma, precision=2, fractional=False, trim="-")
