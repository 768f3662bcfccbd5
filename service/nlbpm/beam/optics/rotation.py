"""The tune of a mode, its phase on turn 0 and its size, from the motion that the ring shares."""

from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Complexes, Floats
from nlbpm.beam.optics.robust import median

_SAMPLES_IN_A_PIECE, _LEAST_SAMPLES = 4, 64
_CLEAR = 4.0  # standard deviations
_MOST_DEGREE = 6
_STRAIGHT = 1e-4  # rad; a phase that bends by less is taken as straight
_STEADY = 0.015  # how far the size of driven motion is from its plateau, for half of the record or more


@dataclass(frozen=True)
class Rotation:
    frequency: float
    phasor: complex  # the motion's mean size, with its phase on the ring's turn 0
    phase_err: float  # what going back to turn 0 adds to the error of that phase
    is_steady: bool


def find_rotation(
    motion: Complexes, frequency: float, noise: float, pieces: int, first_turn: int, is_known: bool
) -> Rotation:
    """`noise` is the variance of one turn's motion. `frequency` is near the truth, or is the truth if `is_known`."""
    stride = max(len(motion) // max(_SAMPLES_IN_A_PIECE * pieces, _LEAST_SAMPLES), 1)
    turns = np.arange((len(motion) - 1) % stride // 2, len(motion), stride)
    envelope = motion[turns] * np.exp(-2j * np.pi * frequency * turns)
    size, size_err = np.abs(envelope), np.sqrt(noise * (pieces + 3) / (2 * len(motion)))
    plateau = median(size)
    is_flat = np.abs(size - plateau) < _STEADY * plateau + 2 * size_err
    is_steady = bool(2 * np.count_nonzero(is_flat) > len(size) and plateau > 2 * _CLEAR * size_err)
    mean_size = float(np.mean(size))
    if is_known:
        phase = np.angle(np.sum(envelope * size)) - 2 * np.pi * frequency * first_turn
        return Rotation(frequency, mean_size * np.exp(1j * phase), 0.0, is_steady)

    phases = _unwrapped(envelope, size > _CLEAR * size_err)
    weights = 2 * stride * size**2 / noise
    middle = np.average(turns, weights=weights)
    spread = np.sqrt(np.average((turns - middle) ** 2, weights=weights))
    powers = np.vander((turns - middle) / spread, min(_MOST_DEGREE, pieces + 2) + 1, increasing=True)
    axes, triangle = np.linalg.qr(powers * np.sqrt(weights)[:, None])
    terms = axes.T @ (phases * np.sqrt(weights))  # in standard deviations
    is_needed = np.abs(terms) > max(_CLEAR, _STRAIGHT * np.sqrt(weights.sum()))
    count = max(int(np.flatnonzero(is_needed).max(initial=0)), 1) + 1
    if count == 2:
        slope = terms[1] / triangle[1, 1] / spread
        start = -first_turn
    else:
        # The tune moves, and a taper keeps a part of a synchrotron period from tilting its mean.
        energy = (np.cumsum(weights) - weights / 2) / weights.sum()
        tapered = weights * np.sin(np.pi * energy) ** 2
        lever = turns - np.average(turns, weights=tapered)
        slope = np.sum(tapered * lever * phases) / np.sum(tapered * lever**2)
        start = 0
    at_start = np.linalg.solve(triangle[:count, :count].T, ((start - middle) / spread) ** np.arange(count))
    phase = at_start @ terms[:count] - slope * (start + first_turn) - 2 * np.pi * frequency * first_turn
    # The first term's error is in each BPM's own already.
    phase_err = np.sqrt(np.sum(at_start[1:] ** 2) + ((start + first_turn) / triangle[1, 1] / spread) ** 2)
    return Rotation(
        frequency + slope / (2 * np.pi), mean_size * np.exp(1j * phase), float(phase_err), is_steady
    )


def _unwrapped(envelope: Complexes, is_clear: np.ndarray) -> Floats:
    """Its phase. Where it sinks into the noise, whole cycles are counted at the mean rate."""
    steps = envelope[1:] * envelope[:-1].conj()
    rate = np.angle(steps.sum())
    steps = np.where(is_clear[1:] & is_clear[:-1], np.angle(steps), rate)
    guess = np.concatenate([[0.0], np.cumsum(steps)])
    guess += np.angle(np.sum(envelope * np.abs(envelope) * np.exp(-1j * guess)))
    phases: Floats = guess + np.angle(envelope * np.exp(-1j * guess))
    return phases
