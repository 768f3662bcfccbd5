"""From each BPM's complex amplitudes in one mode to advances, coupling and the comparison with a model."""

import numpy as np

from nlbpm.arrays import Bools, Complexes, Floats
from nlbpm.beam.optics.values import ModelOptics, OpticsFault, PlaneOptics

MAX_PHASE_ERROR = 0.25  # rad


def plane_optics(
    plane: int,
    tune: float,
    amplitudes: Complexes,
    phase_err: Floats,
    chi2: Floats,
    seen: Bools,
    model: ModelOptics | None,
) -> PlaneOptics:
    """`amplitudes` holds Aₓ and A_y on the ring's axes, shape (BPMs, 2)."""
    valid = seen & np.isfinite(amplitudes).all(axis=1) & (phase_err < MAX_PHASE_ERROR)
    if not valid.any():
        return PlaneOptics.invalid(len(valid))
    own, other = np.where(valid, amplitudes.T, np.nan)[[plane, 1 - plane]]
    phase = _wrapped(np.angle(own))
    ratio = other / own
    advance = _steps(phase, valid) % (2 * np.pi)
    advance[advance == 2 * np.pi] = 0.0  # from a step that is negative by less than rounding

    unknown = np.full((2, len(valid)), np.nan)
    betas = unknown if model is None else np.array([model.beta_x, model.beta_y])
    phases = unknown if model is None else np.array([model.phase_x, model.phase_y])
    normalised = np.where(valid, ratio * np.sqrt(betas[plane] / betas[1 - plane]), complex(np.nan, np.nan))
    return PlaneOptics(
        tune=tune,
        fault=np.where(valid, OpticsFault.NONE, OpticsFault.NO_LINE),
        beta_phase=unknown[0].copy(),
        beta_phase_err=unknown[0].copy(),
        cbar_err=unknown[0].copy(),
        derive=lambda fault: plane_optics(plane, tune, amplitudes, phase_err, chi2, fault == 0, model),
        phase=phase,
        phase_err=np.where(valid, phase_err, np.nan),
        amplitude=np.abs(own),
        advance=advance,
        chi2=np.where(valid, chi2, np.nan),
        coupling_ratio=np.abs(ratio),
        coupling_phase=_wrapped(np.angle(ratio)),
        advance_error=_wrapped(advance - _steps(phases[plane], valid)),
        beta=_beta_from_amplitude(np.abs(own), betas[plane]),
        cbar12=normalised.imag.copy(),
        cbar22=-normalised.real if plane == 0 else unknown[0].copy(),
        cbar11=normalised.real.copy() if plane == 1 else unknown[0].copy(),
    )


def _wrapped(angle: Floats) -> Floats:
    """Into (−π, π]."""
    return angle - 2 * np.pi * np.ceil((angle - np.pi) / (2 * np.pi))


def _steps(values: Floats, valid: Bools) -> Floats:
    """Each valid value minus the valid one before it."""
    steps = np.full(len(values), np.nan)
    steps[np.flatnonzero(valid)[1:]] = np.diff(values[valid])
    return steps


def _beta_from_amplitude(amplitude: Floats, model_beta: Floats) -> Floats:
    """β = amplitude² / 2J, with the 2J that makes β right on average at the BPMs that the model knows."""
    actions = amplitude**2 / model_beta
    actions = np.sort(actions[np.isfinite(actions)])
    if not len(actions):
        return np.full(len(amplitude), np.nan)
    # One wild BPM must not scale the whole ring.
    sane = np.abs(np.log(actions / actions[len(actions) // 2])) < np.log(3)
    return amplitude**2 / float(actions[sane].mean())
