"""The ring's own optics from motion that an exciter drives at another tune.

Summing the kicks of all earlier turns gives, at a phase ψ downstream of the exciter, the complex amplitude

    K·√β·(exp(iχ) − λ·exp(−iχ))        χ = ψ − π·Q        λ = sin π(D − Q) / sin π(D + Q)

for a free tune Q and a driven tune D. That is undone exactly, given the phase of K. The model is needed only for
that phase, through the advances from the exciter to the BPMs next to it.
"""

from dataclasses import replace

import numpy as np

from nlbpm.arrays import Bools, Floats
from nlbpm.beam.optics.values import ModelOptics, ModeReading, OpticsFault

_ANCHORS = 4
_MOST_MIXING = 0.5  # λ; beyond it the line is nowhere near the free tune
_NEAR = 0.1  # rad; the model's advance to a BPM is no surer for being shorter than this


def free_reading(driven: ModeReading, model: ModelOptics, free_tune: float, other_tune: float) -> ModeReading:
    """What the BPMs would read of free motion. `other_tune` is the other plane's free tune, roughly."""
    tune = free_tune % 1
    mixing = np.sin(np.pi * (driven.tune - tune)) / np.sin(np.pi * (driven.tune + tune))
    distance = model.phase(driven.plane) - model.exciter_phases[driven.plane]
    upstream, downstream = _sides(distance)
    driven = driven.with_fault(~(upstream | downstream), OpticsFault.NO_FREE_OPTICS)
    anchors = np.flatnonzero(driven.valid & np.isfinite(distance))
    if not len(anchors) or not abs(mixing) < _MOST_MIXING:
        return driven.with_fault(driven.valid, OpticsFault.NO_FREE_OPTICS)
    anchors = anchors[np.argsort(np.abs(distance[anchors]))[:_ANCHORS]]

    # The beam reaches an upstream BPM on the turn after the kick.
    seen = driven.own * np.exp(2j * np.pi * driven.tune * upstream)
    chi = distance[anchors] + np.where(upstream[anchors], np.pi * tune, -np.pi * tune)
    votes = np.exp(1j * np.angle(seen[anchors] / (np.exp(1j * chi) - mixing * np.exp(-1j * chi))))
    weights = (np.abs(distance[anchors]) + _NEAR) ** -2
    drive = np.exp(1j * np.angle(np.sum(weights * votes)))
    drive_err = np.sqrt(np.average(np.angle(votes / drive) ** 2, weights=weights))

    free = (seen + mixing * drive**2 * seen.conj()) / (1 - mixing**2) * np.exp(-2j * np.pi * tune * upstream)
    amplitudes = driven.amplitudes * (free / driven.own)[:, None]
    growth = np.abs(free / driven.own)
    coupling_err = _coupling_bias(driven.tune, tune, other_tune) * np.abs(driven.other)
    return replace(
        driven,
        tune=tune,
        amplitudes=amplitudes,
        phase_err=driven.phase_err / growth,
        cross_err=growth * np.hypot(driven.cross_err, coupling_err),
        common_err=float(np.hypot(driven.common_err, np.sqrt(2) * mixing * drive_err)),
    )


def _sides(distance: Floats) -> tuple[Bools, Bools]:
    """Upstream and downstream of the exciter. A BPM that the model lacks is placed by those about it."""
    known = np.isfinite(distance)
    before_an_upstream = np.logical_or.accumulate((distance < 0)[::-1])[::-1]
    after_a_downstream = np.logical_or.accumulate(distance >= 0)
    return np.where(known, distance < 0, before_an_upstream), np.where(
        known, distance >= 0, after_a_downstream
    )


def _coupling_bias(driven: float, free: float, other: float) -> float:
    """The share by which coupling is misread, since the drive is not as far from its resonances as the beam is."""
    resonances = np.array([-other, other])
    return float(
        np.abs(np.sin(np.pi * (driven + resonances)) / np.sin(np.pi * (free + resonances)) - 1).max()
    )
