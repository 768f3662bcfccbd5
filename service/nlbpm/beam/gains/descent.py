"""Find the gains, and the deformations, that bring the surface nearest to the samples."""

from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Bools, Floats
from nlbpm.beam.gains.surface import GAINS, SHAPE, Projection, Surface, gains_of
from nlbpm.beam.position.fit import fit_position

MIN_SAMPLES = 16
_OUTLIER = 5.0  # robust standard deviations
_SIGMA_PER_MEDIAN = 1.4826  # of the size of Gaussian noise
_LEAST_SCATTER = 1e-4  # of the mean signal: less than this off the surface is never an outlier
_LEAST_NOISE = 1e-6  # of the mean signal: no map is more exact
_LONGEST_STEP = 0.1  # in the logarithm of a gain
_PRIOR_WIDTH = 3.0  # in a deformation's units; a narrower prior would bias the gains
_CONVERGED = 1e-6
_MOST_STEPS = 30


@dataclass(frozen=True, eq=False)
class Minimum:
    unknowns: Floats
    kept: Bools  # which samples are on the map, and no outliers
    projection: Projection  # of those
    converged: bool


def noise_of(projection: Projection) -> float:
    samples, unknowns = projection.slopes.shape
    return max(float(np.sqrt(np.sum(projection.distance**2) / (samples - unknowns))), _LEAST_NOISE)


def prior_weights(projection: Projection) -> Floats:
    """The weight of each unknown's square beside the squared distances. The gains have none."""
    weights = np.zeros(projection.slopes.shape[1])
    weights[SHAPE] = (noise_of(projection) / _PRIOR_WIDTH) ** 2
    return weights


def descend(surface: Surface, raw: Floats) -> Minimum:
    """Gauss-Newton steps, for signals with a mean of 1. The cut on outliers tightens as the unknowns come right."""
    unknowns, kept = np.zeros(surface.unknown_count), np.ones(len(raw), bool)
    for count in range(_MOST_STEPS):
        start = fit_position(surface.bpm, raw / gains_of(unknowns))
        projection = surface.project(raw, unknowns, start.x, start.y)
        on_map = np.isfinite(projection.distance)
        if on_map.sum() < MIN_SAMPLES:
            return Minimum(unknowns, on_map, projection[on_map], converged=False)
        inliers = _inliers(projection.distance)
        if count >= _MOST_STEPS // 2:
            # By now a sample that is out stays out, or one on the edge could come and go for ever.
            inliers &= kept
        kept = inliers
        projection = projection[kept]
        if kept.sum() <= surface.unknown_count:
            break
        step = _step(projection, unknowns)
        length = max(np.abs(step[GAINS]).max(), np.abs(projection.slopes[:, SHAPE] @ step[SHAPE]).max())
        if length < _CONVERGED:
            return Minimum(unknowns, kept, projection, converged=True)
        if count < _MOST_STEPS - 1:
            unknowns = unknowns + step * min(1.0, _LONGEST_STEP / length)
    return Minimum(unknowns, kept, projection, converged=False)


def _inliers(distance: Floats) -> Bools:
    sizes = np.abs(distance)
    scatter = max(_SIGMA_PER_MEDIAN * float(np.median(sizes[np.isfinite(sizes)])), _LEAST_SCATTER)
    return sizes < _OUTLIER * scatter


def _step(projection: Projection, unknowns: Floats) -> Floats:
    """The prior enters as one more row for each unknown."""
    weights = np.sqrt(prior_weights(projection))
    slopes = np.vstack([projection.slopes, np.diag(weights)])
    misses = np.append(projection.distance, weights * unknowns)
    return np.asarray(np.linalg.lstsq(slopes, -misses, rcond=1e-9)[0], dtype=np.float64)
