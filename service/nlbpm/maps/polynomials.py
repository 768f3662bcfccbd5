"""Least-squares polynomials in x and y, whose degree is the one that best predicts a point left out of the fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import qr, solve_triangular

from nlbpm.arrays import Complexes, Floats

MOST_UNCERTAIN = 2  # times the noise of one point
_HIGHEST_HARMONIC = 60
_HIGHEST_GENERAL = 24
_MOST_TERMS = 0.7  # for each point
_INDEPENDENT = 1e-9  # A term with less of its own than this cannot be told from the others at these points.


class HarmonicTerms:
    """The real and imaginary parts of polynomials in x + iy, which obey Laplace's equation as a wire's signals do.

    Arnoldi's process makes them orthogonal at the points, whatever shape those cover.
    """

    is_logarithmic = False

    def __init__(self, points: Complexes) -> None:
        self._scale = np.abs(points).max()
        self._steps: list[tuple[Complexes, float]] = []
        powers = np.ones((len(points), _HIGHEST_HARMONIC + 1), complex, order="F")
        for degree in range(1, min(_HIGHEST_HARMONIC, int(_MOST_TERMS * len(points) - 1) // 2) + 1):
            power = points / self._scale * powers[:, degree - 1]
            overlaps = (power.conj() @ powers[:, :degree]).conj() / len(points)
            power -= powers[:, :degree] @ overlaps
            size = float(np.linalg.norm(power) / np.sqrt(len(points)))
            if size < _INDEPENDENT:
                break
            powers[:, degree] = power / size
            self._steps.append((overlaps, size))
        self.counts = [2 * degree + 1 for degree in range(len(self._steps) + 1)]  # of terms, by degree

    def at(self, points: Complexes, degree: int) -> Floats:
        powers = np.ones((len(points), degree + 1), complex, order="F")
        for at, (overlaps, size) in enumerate(self._steps[:degree], 1):
            powers[:, at] = (points / self._scale * powers[:, at - 1] - powers[:, :at] @ overlaps) / size
        return np.delete(np.stack([powers.real, powers.imag], axis=2).reshape(len(points), -1), 1, axis=1)


class GeneralTerms:
    """Any polynomial in x and y, for the logarithm of signals that are no plain two-dimensional field."""

    is_logarithmic = True

    def __init__(self, points: Complexes) -> None:
        self._spans = [(part.min(), np.ptp(part)) for part in (points.real, points.imag)]
        counts = [(degree + 1) * (degree + 2) // 2 for degree in range(_HIGHEST_GENERAL + 1)]
        self.counts = [count for count in counts if count <= _MOST_TERMS * len(points)]

    def at(self, points: Complexes, degree: int) -> Floats:
        across, up = (
            chebvander(2 * (part - start) / span - 1, degree)
            for part, (start, span) in zip((points.real, points.imag), self._spans, strict=True)
        )
        pairs = [(total - in_y, in_y) for total in range(degree + 1) for in_y in range(total + 1)]
        return np.stack([across[:, in_x] * up[:, in_y] for in_x, in_y in pairs], axis=1)


Terms = HarmonicTerms | GeneralTerms


@dataclass(frozen=True, eq=False)
class Surfaces:
    """One polynomial for each button. Residuals are relative to the signal, and are (points, buttons)."""

    terms: Terms
    degree: int
    coefficients: Floats  # (terms, buttons)
    triangles: list[Floats]  # each button's R, of the weighted terms' QR
    residuals: Floats
    leverages: Floats  # how much of its own noise each point puts into the fit

    @property
    def misses(self) -> Floats:
        """The residual that each point would have if it were left out of the fit."""
        return self.residuals / np.maximum(1 - self.leverages, 1e-9)

    @property
    def scatter(self) -> Floats:
        """The residuals, each scaled to the size of its point's noise."""
        return np.asarray(self.residuals / np.sqrt(np.maximum(1 - self.leverages, 1e-9)))

    def signals(self, points: Complexes) -> Floats:
        values = self.terms.at(points, self.degree) @ self.coefficients
        return np.exp(values.clip(-300, 300)) if self.terms.is_logarithmic else values

    def uncertainty(self, points: Complexes) -> Floats:
        """The worst button's, as a multiple of the noise of one measured point."""
        terms = self.terms.at(points, self.degree).T
        sizes = [np.linalg.norm(solve_triangular(r, terms, trans="T"), axis=0) for r in self.triangles]
        relative = np.stack(sizes, axis=1)
        if not self.terms.is_logarithmic:
            relative /= np.abs(self.signals(points)).clip(1e-300)
        return np.asarray(relative.max(axis=1))


def differential(relative: Floats) -> Floats:
    """Without what all four buttons share, which is a change in the source and moves no position."""
    if relative.shape[1] == 1:
        return relative
    return np.asarray((relative - relative.mean(axis=1, keepdims=True)) * np.sqrt(4 / 3))


def best_surfaces(points: Complexes, values: Floats, between: Complexes) -> tuple[Surfaces, Surfaces]:
    """The best fit that is also well determined `between` the points, and the best at the points alone.

    A high degree can meet every line of a scan, and swing from one to the next.
    """
    kinds: list[Terms] = [HarmonicTerms(points), GeneralTerms(points)]
    fits = [fit for terms in kinds for fit in _every_degree(terms, points, values)]
    # The mean size, unlike the mean square, is not decided by one corner or one glitch.
    fits.sort(key=lambda fit: np.abs(differential(fit.misses)).mean())
    steady = (fit for fit in fits if np.quantile(fit.uncertainty(between), 0.97) < MOST_UNCERTAIN)
    return next(steady, fits[-1]), fits[0]


def _every_degree(terms: Terms, points: Complexes, values: Floats) -> Iterator[Surfaces]:
    """One factorisation serves all degrees, since each only adds terms to the last."""
    design = terms.at(points, len(terms.counts) - 1)
    if terms.is_logarithmic:
        targets, factors = np.log(values), [qr(design, mode="economic")] * values.shape[1]
    else:
        targets = np.ones_like(values)
        factors = [qr(design / column[:, None], mode="economic") for column in values.T]
    projections = [q.T @ target for (q, _), target in zip(factors, targets.T, strict=True)]
    residuals, leverages, start = targets, np.zeros_like(values), 0
    for degree, count in enumerate(terms.counts):
        triangles: list[Floats] = [np.asarray(r[:count, :count], np.float64) for _, r in factors]
        if any(np.abs(np.diag(r)).min() < _INDEPENDENT * abs(r[0, 0]) for r in triangles):
            return
        added = [q[:, start:count] for q, _ in factors]
        fitted = [q @ part[start:count] for q, part in zip(added, projections, strict=True)]
        residuals = residuals - np.stack(fitted, axis=1)
        leverages = leverages + np.stack([(q**2).sum(axis=1) for q in added], axis=1)
        solutions = [
            solve_triangular(r, part[:count]) for r, part in zip(triangles, projections, strict=True)
        ]
        yield Surfaces(terms, degree, np.stack(solutions, axis=1), triangles, residuals, leverages)
        start = count
