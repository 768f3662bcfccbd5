"""From each BPM's complex amplitudes in one mode to advances, β, coupling and the comparison with a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlbpm.arrays import Bools, Complexes, Floats, Ints
from nlbpm.beam.optics.alignment import Alignment
from nlbpm.beam.optics.beta_from_phase import BetaFromPhase
from nlbpm.beam.optics.free_optics import free_reading
from nlbpm.beam.optics.robust import median, or_zero, scatter, wrapped
from nlbpm.beam.optics.values import Driven, ModelOptics, ModeReading, OpticsFault, PlaneOptics, Tunes

MAX_PHASE_ERROR = 0.25  # rad

_UNKNOWN = complex(np.nan, np.nan)
_MODEL_COLUMNS = (
    "advance_error",
    "beta",
    "beta_phase",
    "beta_phase_err",
    "cbar12",
    "cbar22",
    "cbar11",
    "cbar_err",
)
_WRONG_BETA = 3.0  # times the model's, or over it
_WRONG_SCATTERS = 3.5  # A poor model widens that: a beat stays within one scatter or two.
_LEAST_FOR_SCALE, _LEAST_FOR_ACTION = 4, 8  # BPMs
_MOST_GAMMA_SQUARED, _LEAST_GAMMA_SQUARED = 2.0, 0.5


def without_weak_lines(reading: ModeReading) -> ModeReading:
    error = np.hypot(reading.phase_err, reading.common_err)
    clear = np.isfinite(reading.own + reading.other) & (error < MAX_PHASE_ERROR)
    return reading.with_fault(~clear, OpticsFault.NO_LINE)


def without_wrong_scales(reading: ModeReading, model: ModelOptics) -> ModeReading:
    action = np.where(
        reading.valid, np.log(np.abs(reading.at_its_best().own) ** 2 / model.beta(reading.plane)), np.nan
    )
    if np.count_nonzero(np.isfinite(action)) < _LEAST_FOR_SCALE:
        return reading
    excess = action - median(action)
    limit = max(np.log(_WRONG_BETA), _WRONG_SCATTERS * scatter(excess))
    return reading.with_fault(np.abs(excess) > limit, OpticsFault.WRONG_SCALE)


def without_misaligned(reading: ModeReading, alignment: Alignment) -> ModeReading:
    reading = reading.with_fault(alignment.out_of_step, OpticsFault.OUT_OF_STEP)
    reading = reading.with_fault(alignment.reversed[reading.plane], OpticsFault.REVERSED)
    return reading.with_fault(alignment.unexplained, OpticsFault.UNLIKE_RING)


class RingOptics:
    """Turns the readings of a mode into what is served."""

    def __init__(self, model: ModelOptics | None, nominal_tunes: Sequence[float]) -> None:
        self._model, self._nominal_tunes = model, nominal_tunes
        self._beta_from_phase = [BetaFromPhase(model, plane) for plane in (0, 1)] if model else []

    @np.errstate(all="ignore")
    def of(self, reading: ModeReading, tunes: Tunes, spoiled_other: Bools) -> PlaneOptics:
        """`spoiled_other` marks the BPMs whose other plane is of no use, and so nor is their coupling."""

        def derive(fault: Ints) -> PlaneOptics:
            return self.of(replace(reading, fault=fault), tunes, spoiled_other)

        free, driven = self._free(reading, tunes)
        valid = free.valid
        if not len(bpms := valid.nonzero()[0]):
            return PlaneOptics.invalid(len(valid), free.fault, reading.spectrum)
        own = np.where(valid, free.own, _UNKNOWN)
        is_clear = free.cross_err < MAX_PHASE_ERROR * np.abs(own)
        ratio = np.where(is_clear & ~spoiled_other, free.other / own, _UNKNOWN)
        phase, coupling_phase = wrapped(np.angle(np.array([own, ratio], complex)))
        measured = np.hypot(free.phase_err, free.common_err), np.abs(reading.own), free.chi2
        phase_err, amplitude, chi2 = np.where(valid, measured, np.nan)
        advance, *of_model = np.full((1 + len(_MODEL_COLUMNS), len(valid)), np.nan)
        steps = (phase[bpms[1:]] - phase[bpms[:-1]]) % (2 * np.pi)
        steps[steps == 2 * np.pi] = 0.0  # from a step that is negative by less than rounding
        advance[bpms[1:]] = steps
        columns: dict[str, Any] = dict(zip(_MODEL_COLUMNS, of_model, strict=True))
        if self._model is not None:
            columns |= self._with_model(self._model, free, phase, advance, own, ratio)
        return PlaneOptics(
            tune=reading.tune,
            fault=free.fault,
            driven=driven,
            spectrum=reading.spectrum,
            derive=derive,
            phase=phase,
            phase_err=phase_err,
            amplitude=amplitude,
            advance=advance,
            chi2=chi2,
            coupling_ratio=np.abs(ratio),
            coupling_phase=coupling_phase,
            **columns,
        )

    def _free(self, reading: ModeReading, tunes: Tunes) -> tuple[ModeReading, Driven]:
        plane = reading.plane
        if self._model is None or np.isnan(self._model.exciter_phases[plane]):
            return reading, Driven.LOOKS_DRIVEN if reading.looks_driven else Driven.NO
        other = tunes.free(1 - plane) or self._nominal_tunes[1 - plane]
        return free_reading(reading, self._model, tunes.free(plane) or np.nan, other), Driven.CORRECTED

    def _with_model(
        self,
        model: ModelOptics,
        free: ModeReading,
        phase: Floats,
        advance: Floats,
        own: Complexes,
        ratio: Complexes,
    ) -> dict[str, Floats]:
        plane = free.plane
        bpms = np.flatnonzero(free.valid)
        modelled = np.full(len(own), np.nan)
        modelled[bpms[1:]] = model.advance(plane, bpms[:-1], bpms[1:])
        beta_phase, beta_phase_err = self._beta_from_phase[plane](phase, free.phase_err, free.tune)
        gamma = _gamma(model, plane, own, own * ratio)
        scale = gamma * np.sqrt(model.beta(plane) / model.beta(1 - plane))
        cbar = scale * ratio
        return {
            "advance_error": wrapped(advance - modelled),
            "beta": _beta_from_amplitude(np.abs(own) / gamma, beta_phase, model.beta(plane)),
            "beta_phase": beta_phase,
            "beta_phase_err": beta_phase_err,
            "cbar12": cbar.imag.copy(),
            ("cbar22", "cbar11")[plane]: cbar.real.copy() if plane else -cbar.real,
            "cbar_err": scale * np.hypot(free.cross_err / np.abs(own), np.abs(ratio) * free.phase_err),
        }


def _gamma(model: ModelOptics, plane: int, own: Complexes, other: Complexes) -> Floats:
    """Edwards and Teng's γ: a mode has the share γ² of its action in its own plane, and the rest in the other.

    Two neighbouring BPMs give the action in each plane, through the model's transfer matrix between them.
    """
    betas = model.beta(plane), model.beta(1 - plane)
    bpms = np.flatnonzero(np.isfinite(other * betas[0] * betas[1]))
    start, end = bpms[:-1], bpms[1:]
    areas, sines = [], []
    for which, amplitude, beta in ((plane, own, betas[0]), (1 - plane, other, betas[1])):
        areas.append((amplitude[start].conj() * amplitude[end]).imag / np.sqrt(beta[start] * beta[end]))
        sines.append(np.sin(model.advance(which, start, end)))
    actions = or_zero(np.array([areas[0] * sines[1], areas[1] * sines[0]]) * (sines[0] * sines[1]))
    if not actions[0].sum() > 0:
        return np.ones(len(own))
    # The gaps to either side of a BPM, and a little of the ring's mean for where both are blind.
    near = (0.05 * actions.mean(axis=1, keepdims=True)).repeat(len(own), axis=1)
    near[:, start] += actions
    near[:, end] += actions
    gamma: Floats = np.sqrt(np.clip(near[0] / near.sum(axis=0), _LEAST_GAMMA_SQUARED, _MOST_GAMMA_SQUARED))
    return gamma


def _beta_from_amplitude(amplitude: Floats, beta_phase: Floats, model_beta: Floats) -> Floats:
    """β = amplitude² / 2J, with the 2J that agrees on average with β from phase, or else with the model."""
    is_measured = np.count_nonzero(np.isfinite(beta_phase)) >= _LEAST_FOR_ACTION
    actions = amplitude**2 / (beta_phase if is_measured else model_beta)
    actions = actions[np.isfinite(actions)]
    if not len(actions):
        return np.full(len(amplitude), np.nan)
    # A beat raises the mean of a ratio and that of its inverse alike.
    return amplitude**2 / float(np.sqrt(actions.sum() / np.sum(1 / actions)))
