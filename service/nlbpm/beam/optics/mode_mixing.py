"""Part two modes whose spectra overlap, as those of a decaying kick do when the tunes are close.

What the x planes share is the x mode and some of the y mode, and no pattern round the ring tells how much: coupling
has the very pattern of the other mode. Time does. A pure mode turns into itself from one turn to a later one, by a
factor that changes only slowly, while a mixture beats at the difference of the tunes.
"""

import numpy as np

from nlbpm.arrays import Complexes, Floats
from nlbpm.beam.optics.robust import sample_of

_MOST_SAMPLES = 2048
_SAMPLES_IN_A_PIECE = 4
_LEAST_SAMPLES = 48
_DEGREES = np.array([0, 1, 2, 3, 5, 8, 12])  # tried for the slow change of that factor
_ROUNDS = 3
_WORTH_A_DEGREE = 1.05
_DEGREES_IN_A_BEAT = 2.5
_CHANCE = 4.0  # times the misfit that noise gives
_FEW_BEATS = 8.0


def unmix(motions: Complexes, distance: float, pieces: int, noise: Floats) -> tuple[Complexes, Floats]:
    """The pure modes, (2, turns), and how much of the other may be left in each.

    `distance` is in tune, and `noise` is the variance of each motion as one turn gives it.
    """
    turns = motions.shape[1]
    power = np.abs(motions) ** 2
    energy = np.cumsum((power / power.sum(axis=1, keepdims=True)).sum(axis=0)) / 2
    span = max(int(np.searchsorted(energy, 0.995)), min(turns, 16))
    lag = max(int(min(0.25 / max(distance, 1e-9), span / 8)), 1)
    starts = sample_of(
        np.arange(span - lag), min(max(_SAMPLES_IN_A_PIECE * pieces, _LEAST_SAMPLES), _MOST_SAMPLES)
    )
    # A taper keeps modulation that is far from the beat out of it.
    weight = np.sqrt(np.sin(np.pi * (energy[starts] + energy[starts + lag]) / 2))
    now, later = motions[:, starts] * weight, motions[:, starts + lag] * weight
    beats = max(distance * span, 0.1)
    degree = min(int(_DEGREES_IN_A_BEAT * beats), _DEGREES[-1], len(starts) // 3)
    slow = np.polynomial.chebyshev.chebvander(2 * starts / (span - lag) - 1, degree)
    chance_misfit = _CHANCE * 2 * noise * (pieces + 3) / turns * np.sum(weight**2)
    independent = min(pieces * span / turns + 3, len(starts))

    try:
        step = np.linalg.solve(now.conj() @ now.T, now.conj() @ later.T).T
        unmixing = np.linalg.inv(np.linalg.eig(step).eigenvectors)
        if abs(unmixing[0, 0] * unmixing[1, 1]) < abs(unmixing[0, 1] * unmixing[1, 0]):
            unmixing = unmixing[::-1]
        unmixing /= np.diag(unmixing)[:, None]
        errors, misfits = np.zeros((2, 2))
        for _ in range(_ROUNDS):
            pure = unmixing @ now, unmixing @ later
            shares, errors, misfits = _shares(*pure, slow, independent)
            unmixing = unmixing - shares[:, None] * unmixing[::-1]
            if np.all(np.abs(shares) < np.maximum(errors / 4, 1e-5)):
                break
    except np.linalg.LinAlgError:
        return motions, np.full(2, np.inf)
    if np.any(misfits > chance_misfit):
        # Over a beat or less, an envelope that is not understood passes for the other mode, and leaves little misfit.
        errors *= 1 + _FEW_BEATS / beats**2
    return np.einsum("mn,nt->mt", unmixing, motions), errors


def _shares(
    now: Complexes, later: Complexes, slow: Floats, independent: float
) -> tuple[Complexes, Floats, Floats]:
    """How much of the other mode is in each, and its error and the misfit, by the degree that makes the error least."""
    shares, errors = np.zeros(2, np.complex128), np.full(2, np.inf)
    misfits = np.zeros(2)
    for mode in (0, 1):
        axes, triangle = np.linalg.qr(now[mode, :, None] * slow)
        degrees = _DEGREES[len(triangle) > _DEGREES]
        kept = np.arange(len(triangle))[:, None] <= degrees
        sizes = kept * (axes.conj().T @ later[mode])[:, None]
        left = later[mode, :, None] - axes @ sizes
        factors = slow @ np.linalg.solve(triangle, sizes)
        beat = later[1 - mode, :, None] - factors * now[1 - mode, :, None]
        beat -= axes @ (kept * (axes.conj().T @ beat))
        norm = np.sum(np.abs(beat) ** 2, axis=0)
        share = np.sum(beat.conj() * left, axis=0) / norm
        misfit = np.sum(np.abs(left - share * beat) ** 2, axis=0)
        spare = independent - degrees - 2
        error = np.where(spare >= 1, np.sqrt(misfit / (norm * np.sqrt(spare))), np.inf)
        best = int(np.argmin(np.nan_to_num(error, nan=np.inf) * _WORTH_A_DEGREE**degrees))
        if np.isfinite(error[best]):
            shares[mode], errors[mode], misfits[mode] = share[best], error[best], misfit[best]
    return shares, errors, misfits
