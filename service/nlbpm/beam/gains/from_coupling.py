"""Button gains from the coupling between pairs of buttons, as a network analyser measures it.

The measured coupling is Ũᵢⱼ = bᵢ·bⱼ·Uᵢⱼ. In a BPM that is mirrored in both axes U₁₂ = U₃₄, U₁₃ = U₂₄ and
U₁₄ = U₂₃, so Ũᵢₖ·Ũᵢₗ / (Ũ₁ₖ·Ũ₁ₗ) = (bᵢ/b₁)², where k and l are the two buttons that are neither 1 nor i.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from nlbpm.arrays import Floats
from nlbpm.errors import InputError

PAIRS = tuple(combinations(range(4), 2))


@dataclass(frozen=True)
class CouplingGains:
    """What `gains_from_coupling` found.

    Attributes:
        gains: Shape (4,), in the matrix's order, with the first 1.
        disagreement: Shape (4, 4), |Ũᵢⱼ − Ũⱼᵢ| over their mean; NaN unless both directions were measured.
    """

    gains: Floats
    disagreement: Floats

    @property
    def worst_disagreement(self) -> float:
        """The largest, or NaN if no pair was measured in both directions."""
        return float(np.fmax.reduce(self.disagreement, axis=None))


def gains_from_coupling(matrix: ArrayLike) -> CouplingGains:
    """The gains of a BPM that is mirrored in both axes, from the couplings between its buttons.

    Six couplings fix six unknowns, so nothing is left over to test the symmetry.

    Args:
        matrix: Voltage ratios, not dB, real or complex, of shape (4, 4) in the paper's order. The diagonal is
            ignored, and 0 or NaN marks a direction that was not measured. Where both were, their geometric
            mean is used.

    Returns:
        `gains`, of shape (4,) with the first 1, and the `disagreement` of each pair's two directions as a fraction.

    Raises:
        InputError: If the matrix has another shape, lacks a pair, or has a negative or infinite entry.
    """
    measured = _magnitudes(matrix)
    both = np.sqrt(measured) * np.sqrt(measured.T)
    logs = np.log(np.where(np.isnan(both), np.fmax(measured, measured.T), both))
    for i, j in PAIRS:
        if np.isnan(logs[i, j]):
            raise InputError(f"the coupling of buttons {i + 1} and {j + 1} is missing in both directions")
    # Each row holds one of each ideal coupling, so its sum is 2·log bᵢ plus what all rows share.
    sums = np.nansum(logs, axis=1)
    return CouplingGains(np.exp((sums - sums[0]) / 2), np.abs(measured - measured.T) / both)


def _magnitudes(matrix: ArrayLike) -> Floats:
    try:
        values = np.array(matrix, dtype=np.complex128)
    except (TypeError, ValueError):
        raise InputError("the coupling matrix must be 4 × 4 numbers") from None
    if values.shape != (4, 4):
        raise InputError(f"the coupling matrix must be 4 × 4, but its shape is {values.shape}")
    np.fill_diagonal(values, np.nan)
    if np.isinf(values).any():
        raise InputError("a coupling is infinite")
    if not np.iscomplexobj(matrix) and (values.real < 0).any():
        raise InputError("a coupling is negative; give voltage ratios, which are 10 ** (dB / 20)")
    return np.where(values == 0, np.nan, np.abs(values))
