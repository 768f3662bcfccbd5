"""A mode's complex envelope, as the cubic spline that fits the whole ring's turns best.

A BPM with the phasor A moves as Re(A · envelope · carrier). So the envelope takes in all that the BPMs share: decay,
decoherence, a drifting tune and synchrotron sidebands. Least squares, unlike a filter, holds up to the record's ends.
"""

import numpy as np
import scipy.linalg.lapack

from nlbpm.arrays import Complexes, Floats, Singles
from nlbpm.beam.optics.ring_signal import RingSignal
from nlbpm.compiled.parts import inlined, summing_entry

_PIECES_IN_A_CYCLE = 3.0  # of the fastest modulation
_ROTATED_TOGETHER = 128
_FINE_TURNS = np.arange(_ROTATED_TOGETHER)


def carriers(frequencies: list[float], turns: int) -> Complexes:
    """exp(2πi · frequency · turn), (modes, turns), as the products of a few exponentials."""
    rates = np.array([2j * np.pi * frequency for frequency in frequencies])[:, None]
    coarse, fine = np.exp(rates * np.arange(0, turns, _ROTATED_TOGETHER)), np.exp(rates * _FINE_TURNS)
    rotations: Complexes = (coarse[:, :, None] * fine[:, None]).reshape(len(rates), -1)[:, :turns]
    return rotations


def pieces_for(reach: float, turns: int) -> int:
    """How many cubic pieces follow sidebands that reach so far in tune."""
    return max(int(_PIECES_IN_A_CYCLE * reach * turns + 0.5), 1)


def fit_motion(left: RingSignal, motion: Complexes, rotation: Complexes, pieces: int) -> None:
    """Write the envelope times the carrier over the `motion`, of which `left` is what it leaves of the signal."""
    banded, pull = np.zeros((2 * pieces + 6, 8)), np.zeros(2 * pieces + 6)
    _normal_equations(*left, motion, rotation, banded, pull)
    diagonal = banded[:, 0]
    diagonal += 1e-9 * diagonal[diagonal.argmax()]  # for pieces in which no BPM has a turn
    _, solution, failed = scipy.linalg.lapack.dpbsv(banded.T, pull, lower=True, overwrite_ab=True)
    if failed:
        motion[:] = rotation
    else:
        _evaluate(np.ascontiguousarray(solution).view(np.complex128), rotation, motion)


@inlined
def _splines(turn: int, turns: int, pieces: int) -> tuple[int, tuple[float, float, float, float]]:
    """The piece that a turn lies in, and the four B-splines that are not zero there."""
    place = (turn + 0.5) * (pieces / turns)
    piece = int(place)
    ahead = place - piece
    behind = 1 - ahead
    second, third = ahead * ahead * (0.5 * ahead - 1) + 2 / 3, behind * behind * (0.5 * behind - 1) + 2 / 3
    return piece, (behind * behind * behind * (1 / 6), second, third, ahead * ahead * ahead * (1 / 6))


@summing_entry
def _normal_equations(
    values: Singles,
    weight: Floats,
    mirror: Complexes,
    known: Complexes,
    rotation: Complexes,
    banded: Floats,
    pull: Floats,
) -> None:
    """The unknowns are both parts of each spline's size. `banded` has the diagonals, the main one first, as columns."""
    for turn in range(len(known)):
        piece, splines = _splines(turn, len(known), len(pull) // 2 - 3)
        back = rotation[turn].conjugate()
        whole = weight[turn] * known[turn] + mirror[turn] * known[turn].conjugate()
        whole += 2.0 * values[0, turn] + 2j * np.float64(values[1, turn])
        value, twist = whole * back, mirror[turn] * back * back
        real, imaginary = weight[turn] + twist.real, weight[turn] - twist.real
        for one in range(4):
            at = 2 * (piece + one)
            pull[at] += splines[one] * value.real
            pull[at + 1] += splines[one] * value.imag
            for step in range(4 - one):
                overlap = splines[one] * splines[one + step]
                banded[at, 2 * step] += overlap * real
                banded[at + 1, 2 * step] += overlap * imaginary
                banded[at, 2 * step + 1] += overlap * twist.imag
                if step:
                    banded[at + 1, 2 * step - 1] += overlap * twist.imag


@summing_entry
def _evaluate(sizes: Complexes, rotation: Complexes, motion: Complexes) -> None:
    for turn in range(len(motion)):
        piece, splines = _splines(turn, len(motion), len(sizes) - 3)
        envelope = 0j
        for one in range(4):
            envelope += splines[one] * sizes[piece + one]
        motion[turn] = envelope * rotation[turn]
