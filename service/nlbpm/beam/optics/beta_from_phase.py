"""β from the advances to a BPM's neighbours, which no BPM's scale can touch.

Where the model has the right elements between BPMs i and j, whatever the optics that enter them,

    cot φᵢⱼ = (βᵢ / βᵢ of the model) · cot φᵢⱼ of the model + a term that is the same for every j.

So any two neighbours give βᵢ. All of them are fitted at once by generalised least squares, under the covariance that
the phases' noise and unknown errors of the lenses in between would give. How large those errors are is read from the
misfit, round the whole ring and at each BPM.
"""

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.beam.optics.robust import or_zero
from nlbpm.beam.optics.values import ModelOptics

_REACH = 5  # neighbours to each side
_MOST_ERROR = 0.1  # of β
_LEAST_PHASE_ERROR = 1e-5  # rad; a table's rounding
_LENS_ERRORS = np.geomspace(3e-5, 0.06, 12)  # rms, as shares of their strengths: those that are tried
_LOCAL_CHANCE = 0.02  # that the lenses near one BPM are worse than those of the ring
# For each size of the ring's errors, the chance of each size near one BPM.
_WORSE = np.triu(np.ones((len(_LENS_ERRORS),) * 2))
_LOCAL_ERRORS = (1 - _LOCAL_CHANCE) * np.eye(len(_WORSE)) + _LOCAL_CHANCE * _WORSE / _WORSE.sum(axis=1)[
    :, None
]
# A few lenses between each two BPMs stand for what the table does not list: the feed-down of
# sextupoles, say. Their strength is that of a radian's worth, and a FODO ring's quadrupoles come to about 2.
_LENSES_IN_A_GAP = 4
_UNLISTED, _NONE_LISTED = 0.3, 2.0
_GUESSED_PLACES = 1.25  # With no lens listed, real lattices scatter by up to so many times the fit's error.


class BetaFromPhase:
    """For one plane of a model."""

    def __init__(self, model: ModelOptics, plane: int) -> None:
        self._count = len(model.beta_x)
        self._bpms = np.flatnonzero(np.isfinite(model.phase(plane) + model.beta(plane)))
        self._beta, phase = model.beta(plane)[self._bpms], model.phase(plane)[self._bpms]
        count, lap = len(phase), 2 * np.pi * model.tunes[plane]
        steps = np.arange(1, _REACH + 1) * np.array([[-1], [1]])
        # These are (BPMs, sides, neighbours).
        self._laps, self._neighbours = np.divmod(np.arange(count)[:, None, None] + steps, max(count, 1))
        advance = model.advance(plane, self._bpms[:, None, None], self._bpms[self._neighbours])
        advance += np.where(self._laps == 0, 0, lap * self._laps)
        advance[(self._laps != 0) & (2 * np.abs(steps) >= count)] = np.nan  # No BPM may count twice.
        self._advance = advance
        self._margin = _GUESSED_PLACES if model.quadrupoles is None else 1.0
        self._lens_covariance = _lens_covariance(
            phase, advance, *_lenses(model, plane, phase, self._beta, lap)
        )

    def __call__(self, phase: Floats, phase_err: Floats, tune: float) -> tuple[Floats, Floats]:
        """β and its error, with NaN where the advances cannot give it. A phase that is not to be used is NaN."""
        beta, beta_err = np.full((2, self._count), np.nan)
        phase, error = phase[self._bpms], np.hypot(phase_err[self._bpms], _LEAST_PHASE_ERROR)
        advance = phase[self._neighbours] - phase[:, None, None]
        advance += np.where(self._laps == 0, 0, 2 * np.pi * tune * self._laps)
        known = np.isfinite(advance + self._advance)
        at = np.flatnonzero(known.sum(axis=(1, 2)) >= 2)
        if not len(at):
            return beta, beta_err
        known = known[at]
        measured, modelled = np.where(known, advance[at], 0), np.where(known, self._advance[at], 0)
        weight = np.where(known, 1 / error[self._neighbours[at]], 0)
        # The equation times both sines, which keeps it finite at an advance of π. The unknowns are the BPM's own
        # phase error, the common term and the β beat; last comes what they must explain.
        rows, sine = np.empty((*known.shape, 4)), np.sin(measured)
        rows[..., 0] = error[at, None, None]
        rows[..., 1] = sine * np.sin(modelled)
        rows[..., 2] = sine * np.cos(modelled)
        rows[..., 3] = np.sin(modelled - measured)
        rows *= weight[..., None]
        covariance = self._lens_covariance[at] * weight[..., None] * weight[..., None, :]
        beat, variance, cost = _fit(rows, covariance)
        chances = _chances(cost)
        mean = np.sum(chances * beat, axis=1)
        spread = self._margin * np.sqrt(np.sum(chances * (variance + (beat - mean[:, None]) ** 2), axis=1))
        sound = spread < _MOST_ERROR * (1 + mean)
        beta[self._bpms[at]] = np.where(sound, self._beta[at] * (1 + mean), np.nan)
        beta_err[self._bpms[at]] = np.where(sound, self._beta[at] * spread, np.nan)
        return beta, beta_err


def _fit(rows: Floats, lens_covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """The β beat, its variance and −2 log likelihood, each (BPMs, lens errors). The noise of a row is 1."""
    sizes, axes = np.linalg.eigh(lens_covariance)
    rows = (axes.swapaxes(-1, -2) @ rows).reshape(len(rows), -1, 4)
    variances = 1 + _LENS_ERRORS[:, None] ** 2 * np.maximum(sizes, 0).reshape(len(rows), 1, -1)
    products = (rows[..., :, None] * rows[..., None, :]).reshape(len(rows), -1, 16)
    normal = np.moveaxis((1 / variances) @ products, -1, 0).reshape(4, 4, len(rows), -1).copy()
    normal[0, 0] += 1  # The BPM's own phase error is known to be about as large as stated.
    normal[1, 1] += 1e-6
    normal[2, 2] += 1e-6
    cost = np.log(variances.prod(axis=-1))
    for _ in range(2):  # Eliminate an unknown.
        cost += np.log(normal[0, 0])
        normal = normal[1:, 1:] - normal[1:, :1] * (normal[:1, 1:] / normal[0, 0])
    beat = normal[0, 1] / normal[0, 0]
    return beat, 1 / normal[0, 0], cost + np.log(normal[0, 0]) + normal[1, 1] - beat * normal[0, 1]


def _chances(cost: Floats) -> Floats:
    """How likely each size of the lenses' errors is near each BPM, given the ring's misfits and its own."""
    likelihood = or_zero(np.exp((cost.min(axis=1, keepdims=True) - cost) / 2)) + 1e-300
    # Each phase enters the fits of all its neighbours, and must count only once.
    evidence = np.log(likelihood @ _LOCAL_ERRORS.T).sum(axis=0) / (2 * _REACH)
    chances: Floats = likelihood * (np.exp(evidence - evidence.max()) @ _LOCAL_ERRORS)
    chances /= chances.sum(axis=1, keepdims=True)
    return chances


def _lenses(
    model: ModelOptics, plane: int, bpm_phases: Floats, bpm_betas: Floats, lap: float
) -> tuple[Floats, Floats]:
    """The phases, in rising order, and the strengths of all lenses from a lap before the BPMs to a lap after."""
    shifts = lap * np.arange(-1, 3)[:, None] if np.isfinite(lap) else np.zeros((1, 1))
    edges = (bpm_phases + shifts).ravel()
    rising = np.argsort(edges)
    edges = edges[rising]
    gaps = np.repeat(np.diff(edges) / _LENSES_IN_A_GAP, _LENSES_IN_A_GAP)
    phases = edges[:1] + np.cumsum(gaps) - gaps / 2
    if model.quadrupoles is None:
        # A short gap in phase has a large β, and so as much focusing as a long one, or more.
        beta = np.tile(bpm_betas, len(shifts))[rising]
        strengths = np.repeat(np.sqrt(beta[1:] * beta[:-1]), _LENSES_IN_A_GAP)
        return phases, _NONE_LISTED * strengths * np.sqrt(gaps.sum() / (np.sum(strengths**2) or 1.0))
    phases = np.concatenate([phases, (model.quadrupoles.phase[plane] + shifts).ravel()])
    listed = np.tile(model.quadrupoles.strength[plane], len(shifts))
    order = np.argsort(phases)
    return phases[order], np.concatenate([_UNLISTED * np.sqrt(gaps), listed])[order]


def _lens_covariance(phase: Floats, advance: Floats, lens_phases: Floats, strengths: Floats) -> Floats:
    """Of the advances to each side, for errors of 100%. A lens moves one by its strength times sin² to the end."""
    covariance = np.zeros((*advance.shape, _REACH))
    for bpm, side in np.ndindex(advance.shape[:2]):
        start, ends = phase[bpm], phase[bpm] + np.nan_to_num(advance[bpm, side])
        near = slice(*np.searchsorted(lens_phases, [min(start, ends.min()), max(start, ends.max())]))
        to_end = ends[:, None] - lens_phases[near]
        between = to_end * (lens_phases[near] - start) > 0
        effect = between * strengths[near] * np.sin(to_end) ** 2
        covariance[bpm, side] = effect @ effect.T
    return covariance
