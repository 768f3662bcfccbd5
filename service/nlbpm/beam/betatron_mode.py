"""One betatron mode in a block of turns: its exact tune, and every channel's phasor at that tune."""

from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Bools, Complexes, Floats
from nlbpm.beam.demodulation import LineFit, fit_lines, noise_variance, power_spectra, weighted_sums
from nlbpm.beam.significance import least_power, spectrum_freedom
from nlbpm.beam.tune_search import LEAST_NOISE, Line
from nlbpm.beam.turn_block import BUTTONS, CHARGE, HANN, POSITIONS, TUKEY, Singles, TurnBlock, Window

_NEWTON_STEPS = 6
_SETTLED = 1e-2  # widths; Newton's step after one this small would be under 1e-4
_TUNE_VARIANCE = 0.82  # for this window: the mean square time under w², over that under w
_LONGEST = 0.95  # of the most turns that any BPM has: such BPMs show how the motion evolved


@dataclass(frozen=True, eq=False)
class Mode:
    """Phasors have the phase of the ring's turn 0, and the size that the typical BPM's window gives."""

    seen: Bools  # the line is above this BPM's noise
    orbit: Floats  # (BPMs, 3): x and y on the ring's axes, and q
    positions: Complexes  # (BPMs, 2)
    position_error: Floats  # of either part of the phasor in the mode's plane
    buttons: Complexes  # (BPMs, 4)
    button_gain: Floats  # the error of either part of a button's phasor, for unit noise on each turn
    button_noise: Floats  # on each turn, as measured; NaN unless asked for
    shared_error: Floats  # rad; what the tune and the ring's envelope add to the error of a phase


def refine_tune(block: TurnBlock, plane: int, line: Line, others: list[float]) -> tuple[float, float]:
    """The tune at which the line is strongest over all BPMs, and the error that it gives a phase at turn 0."""
    window = block.window(line.stop, TUKEY)
    alive = window.count > 0
    turns = np.arange(line.stop) - line.stop / 2
    powers = np.array([turns, turns**2])
    plain = weighted_sums(np.ones((len(alive), 1, line.stop), np.float32), slice(0, 1), window, powers)
    plain = plain[alive, 0] / window.total[alive, None]
    width = 1 / window.span.max()
    tune = line.tune
    for _ in range(_NEWTON_STEPS):
        fit = fit_lines(block.series, plane + 1, window, [tune, *others])
        left = fit.residuals(block.series, slice(plane, plane + 1))
        sums = weighted_sums(left, slice(0, 1), window, (fit.basis[2:4, None] * powers).reshape(4, -1))
        # Moments in time of the demodulated motion. Taken from the residual, they are free of other lines.
        phasor = fit.phasors[alive, plane]
        extra = 2 * (sums[alive, 0, :2] - 1j * sums[alive, 0, 2:]) / window.total[alive, None]
        first, second = (phasor[:, None] * plain + extra).T
        weight = (line.noise * fit.noise_gain)[alive] ** -2
        slope = np.sum(weight * (phasor.conj() * first).imag)
        curvature = np.sum(weight * ((phasor.conj() * second).real - np.abs(first) ** 2))
        if not curvature > 0:
            break
        step = float(np.clip(slope / curvature / (2 * np.pi), -width / 2, width / 2))
        tune += step
        if abs(step) < _SETTLED * width:
            middle = np.sum(weight * (phasor.conj() * first).real) / np.sum(weight * np.abs(phasor) ** 2)
            lever = abs(middle + line.stop / 2 + block.first_turn)
            return tune, float(lever * np.sqrt(_TUNE_VARIANCE / curvature))
    return np.nan, np.nan


def demodulate_mode(
    block: TurnBlock, plane: int, stop: int, tunes: list[float], *, measure_buttons: bool
) -> Mode:
    """The mode at the first of `tunes`, over the columns before `stop`."""
    window, hann = block.window(stop, TUKEY), block.window(stop, HANN)
    fit = fit_lines(block.series, BUTTONS.stop, window, tunes)
    fitted_away = window.count / (window.count - len(fit.basis))
    left = fit.residuals(block.series, slice(plane, plane + 1))
    noise = np.sqrt(noise_variance(power_spectra(left, hann))[:, 0] * fitted_away) + LEAST_NOISE
    error = noise * fit.noise_gain
    phasors = fit.phasors
    bar = least_power(spectrum_freedom(window.count))
    seen = (window.count > 0) & (np.abs(phasors[:, plane]) ** 2 > 2 * bar * error**2)

    button_noise = np.full(len(seen), np.nan)
    if measure_buttons:
        variance = noise_variance(power_spectra(fit.residuals(block.series, BUTTONS), hann)).sum(axis=1)
        button_noise = np.sqrt(variance * fitted_away / np.where(block.masked < 0, 4, 3))
        button_noise += np.finfo(np.float32).eps * fit.offsets[:, BUTTONS].max(axis=1)

    share = _share_of_motion(block, window, fit, plane, left[:, 0], error, seen)
    to_turn_zero = np.exp(-2j * np.pi * tunes[0] * block.first_turn)
    return Mode(
        seen=seen,
        orbit=np.column_stack([share.orbit, share.charge]),
        positions=phasors[:, POSITIONS] * (to_turn_zero / share.of_positions)[:, None],
        position_error=error / np.abs(share.of_positions),
        buttons=phasors[:, BUTTONS] * (to_turn_zero / share.of_buttons)[:, None],
        button_gain=fit.noise_gain / np.abs(share.of_buttons),
        button_noise=button_noise,
        shared_error=share.error,
    )


@dataclass(frozen=True, eq=False)
class _Share:
    orbit: Floats
    charge: Floats
    of_positions: Complexes
    of_buttons: Complexes
    error: Floats


def _share_of_motion(
    block: TurnBlock, window: Window, fit: LineFit, plane: int, left: Singles, error: Floats, seen: Bools
) -> _Share:
    """The complex factor by which each BPM's window sees more of the motion than the typical BPM's.

    Kicked motion shrinks and its tune drifts, so a record that ends early has another mean amplitude and
    phase. The BPMs with the longest records give the motion's envelope, which each window then averages.
    """
    envelope = np.ones(left.shape[1], dtype=np.complex128)
    share_error = np.zeros(len(seen))
    typical = 0
    if seen.any():
        typical = int(np.flatnonzero(seen)[np.argsort(window.count[seen])[np.count_nonzero(seen) // 2]])
        most = window.count[seen].max()
        longest = np.flatnonzero(seen & (window.count >= _LONGEST * most))
        phasors = fit.phasors[longest, plane]
        pull = phasors.conj() / error[longest] ** 2
        strength = (pull * phasors).real
        usable = block.usable[longest, : len(envelope)]
        kept = left[longest] * usable
        parts = np.einsum("pb,bt->pt", np.array([pull.real, pull.imag], dtype=np.float32), kept)
        present = np.einsum("b,bt->t", strength.astype(np.float32), usable)
        carrier = fit.basis[2] - 1j * fit.basis[3]
        envelope += np.where(present > 0, 2 * (parts[0] + 1j * parts[1]) * carrier / present, 0)
        share_error = np.sqrt(np.abs(most / window.count - most / window.count[typical]) / strength.sum())

    terms = np.array([fit.basis[0], envelope.real, envelope.imag])
    plain = np.einsum("bt,t->b", window.weights, envelope) / window.total
    sums = weighted_sums(block.series, slice(0, CHARGE.stop), window, terms)
    charge = sums[:, CHARGE.start]
    with_charge = (charge[:, 1] + 1j * charge[:, 2]) / charge[:, 0]
    # The fit's offsets are free of the lines, but belong to the block's middle, not the window's.
    time = np.einsum("bt,t->b", window.weights, fit.basis[1]) / window.total
    orbit = fit.offsets[:, POSITIONS] + time[:, None] * fit.coefficients[:, POSITIONS, 1]
    return _Share(
        orbit,
        charge[:, 0] / window.total,
        plain / plain[typical],
        with_charge / plain[typical],
        share_error / np.abs(plain),
    )
