"""The tune of a mode, its phase on turn 0 and its size, from the motion that the ring shares."""

import math
from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Complexes, Floats
from nlbpm.beam.optics.robust import median
from nlbpm.compiled.parts import entry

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
    mean_size = float(size.sum() / len(size))
    if is_known:
        phase = np.angle(np.sum(envelope * size)) - 2 * np.pi * frequency * first_turn
        return Rotation(frequency, mean_size * np.exp(1j * phase), 0.0, is_steady)

    phases = np.empty(len(size))
    _unwrap(envelope, size, _CLEAR * size_err, phases)
    weights = size * size * (2 * stride / noise)
    # The last two turns have no weight. They are those to which the phase may be traced back.
    times = np.concatenate([turns, (-first_turn, 0)], dtype=np.float64)
    polynomials = np.empty((min(_MOST_DEGREE, pieces + 2) + 1, len(times)))
    total, slope_err = weights.sum(), _make_polynomials(times, weights, polynomials)
    terms = polynomials[:, :-2].dot(weights * phases)  # in standard deviations
    clear = max(_CLEAR, _STRAIGHT * np.sqrt(total))
    count = max([1, *(degree for degree, term in enumerate(terms.tolist()) if abs(term) > clear)]) + 1
    if count == 2:
        slope = terms[1] * slope_err
        start, at_start = -first_turn, polynomials[:count, -2]
    else:
        # The tune moves, and a taper keeps a part of a synchrotron period from tilting its mean.
        energy = (np.cumsum(weights) - weights / 2) / total
        tapered = weights * np.sin(np.pi * energy) ** 2
        lever = turns - np.average(turns, weights=tapered)
        slope = np.sum(tapered * lever * phases) / np.sum(tapered * lever**2)
        start, at_start = 0, polynomials[:count, -1]
    phase = at_start.dot(terms[:count]) - slope * (start + first_turn) - 2 * np.pi * frequency * first_turn
    # The first term's error is in each BPM's own already.
    phase_err = np.sqrt(at_start[1:].dot(at_start[1:]) + ((start + first_turn) * slope_err) ** 2)
    return Rotation(
        frequency + slope / (2 * np.pi), mean_size * np.exp(1j * phase), float(phase_err), is_steady
    )


@entry
def _make_polynomials(times: Floats, weights: Floats, polynomials: Floats) -> float:
    """Of rising degree, and orthonormal under the weights, by Gram and Schmidt. Returns the linear one's slope."""
    total = middle = square = 0.0
    for at in range(len(weights)):
        total += weights[at]
        middle += weights[at] * times[at]
    middle /= total
    for at in range(len(weights)):
        square += weights[at] * (times[at] - middle) ** 2
    for degree in range(len(polynomials)):
        new = polynomials[degree]
        for at in range(len(times)):
            new[at] = polynomials[degree - 1, at] * (times[at] - middle) if degree else 1.0
        for lower in range(degree + 1):
            old, overlap = polynomials[lower], 0.0
            for at in range(len(weights)):
                overlap += weights[at] * old[at] * new[at]
            for at in range(len(times)):
                new[at] = new[at] - overlap * old[at] if lower < degree else new[at] / math.sqrt(overlap)
    return 1 / math.sqrt(square)


@entry
def _unwrap(envelope: Complexes, size: Floats, clear: float, phases: Floats) -> None:
    """Where the envelope's size is not above `clear`, whole cycles are counted at the mean rate."""
    rate = offset = 0j
    for at in range(1, len(envelope)):
        rate += envelope[at] * envelope[at - 1].conjugate()
    guess = 0.0
    for at in range(len(envelope)):
        if at:
            is_clear = size[at] > clear and size[at - 1] > clear
            step = envelope[at] * envelope[at - 1].conjugate() if is_clear else rate
            guess += math.atan2(step.imag, step.real)
        phases[at] = guess
        offset += envelope[at] * size[at] * complex(math.cos(guess), -math.sin(guess))
    for at in range(len(envelope)):
        guess = phases[at] + math.atan2(offset.imag, offset.real)
        rest = envelope[at] * complex(math.cos(guess), -math.sin(guess))
        phases[at] = guess + math.atan2(rest.imag, rest.real)
