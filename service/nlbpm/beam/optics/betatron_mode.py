"""One betatron mode in a block of turns: its exact tune, and every channel's phasor at that tune."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nlbpm.arrays import Bools, Complexes, Floats, Ints
from nlbpm.beam.optics.demodulation import fit_lines, noise_variance, power_spectra, weighted_sums
from nlbpm.beam.optics.significance import least_power, spectrum_freedom
from nlbpm.beam.optics.tune_search import LEAST_NOISE, Line
from nlbpm.beam.optics.turn_block import BUTTONS, CHARGE, HANN, POSITIONS, TUKEY, Singles, TurnBlock

_NEWTON_STEPS = 6
_SETTLED = 1e-2  # widths; Newton's step after one this small would be under 1e-4
_TUNE_VARIANCE = 0.82  # for this window: the mean square time under w², over that under w
_LONGEST = 0.95  # of the most turns that any BPM has: such BPMs show how the motion evolved


@dataclass(frozen=True, eq=False)
class Mode:
    """Phasors have the phase of the ring's turn 0, and the size that the typical BPM's window gives."""

    seen: Bools  # the line is above this BPM's noise
    masked: Ints
    positions: Complexes  # (BPMs, 2)
    position_error: Floats  # of either part of the phasor in the mode's plane
    buttons: Complexes  # (BPMs, 4)
    button_gain: Floats  # the error of either part of a button's phasor, for unit noise on each turn
    envelope_error: Floats  # rad; what a window unlike the typical BPM's adds to the error of a phase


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
        sums = weighted_sums(left, slice(0, 1), window, (fit.carrier(0)[:, None] * powers).reshape(4, -1))
        # Moments in time of the demodulated motion. Taken from the residual, they are free of other lines.
        phasor = fit.phasors(0)[alive, plane]
        extra = 2 * (sums[alive, 0, :2] - 1j * sums[alive, 0, 2:]) / window.total[alive, None]
        first, second = (phasor[:, None] * plain + extra).T
        weight = (line.noise * fit.noise_gain(0))[alive] ** -2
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


class Stretch:
    """The columns of a block before `stop`, fitted at each plane's tune."""

    def __init__(self, block: TurnBlock, stop: int, tunes: dict[int, float]) -> None:
        self._block, self._tunes = block, tunes
        self._window, self._hann = block.window(stop, TUKEY), block.window(stop, HANN)
        self._fit = fit_lines(block.series, BUTTONS.stop, self._window, list(tunes.values()))

    @cached_property
    def orbit(self) -> Floats:
        """(3, BPMs): x and y on the ring's axes, and q, at the middle of each BPM's window."""
        time = np.einsum("bt,t->b", self._window.weights, self._fit.basis[1]) / self._window.total
        offset, drift = self._fit.coefficients[:, : CHARGE.stop, :2].T
        orbit: Floats = offset + time * drift
        return orbit

    @cached_property
    def button_noise(self) -> Floats:
        """The noise of one sample, as measured."""
        variance = self._noise_variance(self._fit.residuals(self._block.series, BUTTONS)).sum(axis=1)
        rounding = np.finfo(np.float32).eps * self._fit.offsets[:, BUTTONS].max(axis=1)
        noise: Floats = np.sqrt(variance / np.where(self._block.masked < 0, 4, 3)) + rounding
        return noise

    def mode(self, plane: int) -> Mode:
        line, count = list(self._tunes).index(plane), self._window.count
        phasors, gain = self._fit.phasors(line), self._fit.noise_gain(line)
        left = self._fit.residuals(self._block.series, slice(plane, plane + 1))
        error = gain * (np.sqrt(self._noise_variance(left)[:, 0]) + LEAST_NOISE)
        power = np.abs(phasors[:, plane] / error) ** 2
        seen = (count > 0) & (power > 2 * least_power(spectrum_freedom(count)))

        # Kicked motion shrinks and its tune drifts, so a record that ends early has another mean amplitude
        # and phase. Each BPM is divided by the share of the ring's envelope that its own window takes in.
        most = count[seen].max(initial=0)
        longest = np.flatnonzero(seen & (count >= _LONGEST * most))
        envelope = self._envelope(line, longest, phasors[longest, plane], error[longest], left[longest, 0])
        share = np.einsum("bt,t->b", self._window.weights, envelope) / self._window.total
        terms = np.array([self._fit.basis[0], envelope.real, envelope.imag])
        charge, real, imaginary = weighted_sums(self._block.series, CHARGE, self._window, terms)[:, 0].T
        ranked = np.flatnonzero(seen)[np.argsort(count[seen])]
        typical = ranked[len(ranked) // 2] if len(ranked) else 0
        share_error = np.sqrt(np.abs(most / count - most / count[typical]) / power[longest].sum())

        unit = share[typical] * np.exp(-2j * np.pi * self._tunes[plane] * self._block.first_turn)
        of_positions, of_buttons = unit / share, unit * charge / (real + 1j * imaginary)
        return Mode(
            seen=seen,
            masked=self._block.masked,
            positions=phasors[:, POSITIONS] * of_positions[:, None],
            position_error=error * np.abs(of_positions),
            buttons=phasors[:, BUTTONS] * of_buttons[:, None],
            button_gain=gain * np.abs(of_buttons),
            envelope_error=share_error / np.abs(share),
        )

    def _noise_variance(self, residuals: Singles) -> Floats:
        count = self._window.count[:, None]
        return noise_variance(power_spectra(residuals, self._hann)) * count / (count - len(self._fit.basis))

    def _envelope(self, line: int, bpms: Ints, phasors: Complexes, error: Floats, left: Singles) -> Complexes:
        """The line's complex size on each turn, over its mean, as these BPMs see it."""
        pull = phasors.conj() / error**2
        usable = self._block.usable[bpms, : left.shape[1]]
        real, imaginary = np.einsum("pb,bt->pt", np.array([pull.real, pull.imag], np.float32), left * usable)
        present = np.einsum("b,bt->t", (pull * phasors).real.astype(np.float32), usable)
        cos, sin = self._fit.carrier(line)
        return 1 + np.where(present > 0, 2 * (real + 1j * imaginary) * (cos - 1j * sin) / present, 0)
