"""The surface bᵢ·q·φᵢ(x, y) on which a BPM's raw signals lie, and each sample's distance from it.

Distances are taken among the raw signals, where the noise is: among corrected ones, a larger gain would shrink the
noise and be preferred for it.
"""

from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Bools, Floats
from nlbpm.beam.gains.deformations import DEFORMATIONS, Deformations
from nlbpm.beam.gains.disc import SKEW
from nlbpm.maps.response import ResponseMap

# The unknowns are log b₂, log b₃ and log b₄, and then the amounts of any deformations.
GAINS, SHAPE = slice(0, 3), slice(3, None)


def gains_of(unknowns: Floats) -> Floats:
    return np.asarray(np.exp(np.append(0.0, unknowns[GAINS])))


@dataclass(frozen=True, eq=False)
class Projection:
    """For each sample, the nearest point of the surface."""

    x: Floats
    y: Floats
    distance: Floats  # signed, in the raw signals' unit
    slopes: Floats  # (n, unknowns): of the distance

    def __getitem__(self, rows: Bools) -> "Projection":
        return Projection(self.x[rows], self.y[rows], self.distance[rows], self.slopes[rows])

    @property
    def gradients(self) -> Floats:
        """(n, unknowns): of half the squared distance."""
        return self.slopes * self.distance[:, None]


@dataclass(frozen=True, eq=False)
class Surface:
    bpm: ResponseMap
    deformations: Deformations | None  # None if the map is trusted

    @property
    def unknown_count(self) -> int:
        return 3 + (DEFORMATIONS if self.deformations else 0)

    def project(self, raw: Floats, unknowns: Floats, x: Floats, y: Floats) -> Projection:
        """Move from positions that are nearly right to the nearest points of the surface."""
        with np.errstate(all="ignore"):
            for _ in range(2):
                phi, along_x, along_y, skews = self._at(unknowns, x, y)
                # Gram-Schmidt on the three tangents, last first, solves for q, q·dx and q·dy at once.
                across_x = _without(along_x, phi)
                across_y = _without(_without(along_y, phi), across_x)
                q_dy = _share(raw, across_y)
                q_dx = _share(raw - q_dy * along_y, across_x)
                q = _share(raw - q_dy * along_y - q_dx * along_x, phi)
                x, y = x + (q_dx / q)[:, 0], y + (q_dy / q)[:, 0]
            normal = SKEW / phi
            for tangent in (phi, across_x, across_y):
                normal = _without(normal, tangent)
            normal /= np.linalg.norm(normal, axis=1, keepdims=True)
            distance = np.einsum("ij,ij->i", normal, raw)
            on_surface = raw - distance[:, None] * normal
            by_log_gain = -normal * on_surface
            by_deformation = (by_log_gain @ SKEW)[:, None] * skews
        return Projection(x, y, distance, np.hstack([by_log_gain[:, 1:], by_deformation]))

    def _at(self, unknowns: Floats, x: Floats, y: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """b·φ, its slopes along x and y, and the skew of one unit of each deformation."""
        phi = self.bpm.signals(x, y)
        along_x, along_y = self.bpm.gradient(x, y)
        factors = gains_of(unknowns)
        skews = np.empty((len(x), 0))
        if self.deformations:
            skews, skews_along_x, skews_along_y = self.bpm.interpolate(self.deformations.coefficients, x, y)
            amounts = unknowns[SHAPE]
            factors = factors * np.exp(np.outer(skews @ amounts, SKEW))
            along_x = along_x + phi * np.outer(skews_along_x @ amounts, SKEW)
            along_y = along_y + phi * np.outer(skews_along_y @ amounts, SKEW)
        return factors * phi, factors * along_x, factors * along_y, skews


def _share(vectors: Floats, along: Floats) -> Floats:
    """(n, 1): how many times each row of `along` goes into that of `vectors`."""
    return np.asarray(np.einsum("ij,ij->i", vectors, along) / np.einsum("ij,ij->i", along, along))[:, None]


def _without(vectors: Floats, along: Floats) -> Floats:
    return vectors - _share(vectors, along) * along
