"""How well the beam fixes the gains and the shape."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from nlbpm.arrays import Floats
from nlbpm.beam.gains.descent import MIN_SAMPLES, Minimum, noise_of, prior_weights
from nlbpm.beam.gains.surface import GAINS, SHAPE, Projection, Surface

_LEAST_MOTION = 10.0  # over the noise; buttons whose noise differs by a tenth then bias a gain by under 0.1%
_STRETCHES = 16
_SHAPE_CHI2 = 30.0  # noise alone gives more once in 200,000 times, or less often


@dataclass(frozen=True, eq=False)
class Uncertainty:
    errors: Floats  # of each unknown, one standard deviation
    covariance: Floats
    misfit: float  # the rms distance that is not noise; 0 if none stands out
    shape_differs: bool


def uncertainty_of(surface: Surface, raw: Floats, minimum: Minimum) -> Uncertainty | None:
    """None if the beam moved too little for there to be a true minimum."""
    projection = minimum.projection
    if len(projection.distance) < MIN_SAMPLES:
        return None
    curvature = _curvature(surface, raw[minimum.kept], minimum)
    if not _moved_enough(projection.slopes[:, GAINS], curvature[GAINS, GAINS]):
        return None
    prior = prior_weights(projection)
    curvature += np.diag(prior)
    if not np.linalg.eigvalsh(curvature)[0] > 0:
        return None
    inverse = np.asarray(np.linalg.inv(curvature), dtype=np.float64)

    from_noise, inflation = _noise_variances(projection, inverse)
    # Where the beam leaves a deformation open, the prior holds it to the map, and the BPM may have one unit of it.
    from_prior = inverse**2 @ prior**2
    # A misfit does not average away: as much again may lie hidden in the unknowns.
    misfit = _misfit(projection)
    from_misfit = misfit**2 * len(projection.distance) * np.diag(inverse)
    errors = np.sqrt(from_noise * inflation + from_prior + from_misfit)
    scales = errors / np.sqrt(np.diag(inverse))

    amounts = minimum.unknowns[SHAPE]
    noise_variance = noise_of(projection) ** 2 * inflation.max()
    chi2 = amounts @ np.linalg.solve(inverse[SHAPE, SHAPE], amounts) / noise_variance
    return Uncertainty(errors, inverse * np.outer(scales, scales), misfit, bool(chi2 > _SHAPE_CHI2))


def _curvature(surface: Surface, raw: Floats, minimum: Minimum) -> Floats:
    """The true second derivative of half the summed squares. Unlike Σ slopes², it counts no noise as motion."""
    step = 1e-4
    x, y = minimum.projection.x, minimum.projection.y

    def gradients(shift: Floats) -> Floats:
        return surface.project(raw, minimum.unknowns + shift, x, y).gradients

    shifts = step * np.eye(surface.unknown_count)
    rows = np.array([np.nansum(gradients(shift) - gradients(-shift), axis=0) for shift in shifts])
    return np.asarray((rows + rows.T) / (4 * step))


def _moved_enough(slopes: Floats, curvature: Floats) -> bool:
    """Whether true motion outweighs noise for every mix of gains, even without the few furthest samples."""
    motion_and_noise = slopes.T @ slopes
    eigenvalues = np.linalg.eigvalsh(motion_and_noise)
    if not eigenvalues[0] > 1e-11 * eigenvalues[-1]:
        return False
    # Two glitches beside a beam at rest would fit perfectly, and pass for motion.
    leverage = np.einsum("ij,ij->i", slopes @ np.linalg.inv(motion_and_noise), slopes)
    furthest = max(3, len(leverage) // 100)
    usual = slopes[np.argsort(leverage)[:-furthest]]
    motion = usual.T @ usual
    needed = _LEAST_MOTION**2 * (motion_and_noise - curvature)
    return bool(np.linalg.eigvalsh(motion + needed)[0] > 0 and np.linalg.eigvalsh(motion - needed)[0] > 0)


def _misfit(projection: Projection) -> float:
    """The part of the residual that samples share with their nearest neighbours, as noise would not."""
    places, index = np.unique(np.column_stack([projection.x, projection.y]), axis=0, return_index=True)
    distance = projection.distance[index]
    _, neighbours = KDTree(places).query(places, k=[2])
    products = distance * distance[np.ravel(neighbours)]
    # Most pairs are counted from both ends, which doubles the variance.
    standard_error = np.sqrt(2 * np.mean(products**2) / len(products))
    if products.mean() > 4 * standard_error:
        return float(np.sqrt(products.mean()))
    return 0.0


def _noise_variances(projection: Projection, inverse: Floats) -> tuple[Floats, Floats]:
    """Each unknown's variance if the samples are independent, and the factor by which it grows if they are not."""
    pulls = projection.gradients @ inverse  # how far each sample draws each unknown
    samples, unknowns = pulls.shape
    variances = (pulls**2).sum(axis=0) * samples / (samples - unknowns)
    if samples < 10 * _STRETCHES:  # Few residuals give a poor figure for each sample, so they are pooled.
        pooled = noise_of(projection) ** 2 * ((projection.slopes @ inverse) ** 2).sum(axis=0)
        variances = np.maximum(variances, pooled)
    # Drift, and noise that a filter has smoothed, show as stretches of time that pull together.
    together = sum(stretch.sum(axis=0) ** 2 for stretch in np.array_split(pulls, _STRETCHES))
    factors = together / variances.clip(1e-300)
    return variances, np.where(factors > 2, factors, 1.0)
