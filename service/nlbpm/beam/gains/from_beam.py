"""Button gains from the beam alone.

Four signals for three unknowns (x, y, q) leave one residual a sample: the distance from the raw signals to the
surface bᵢ·q·φᵢ(x, y). The gains minimise its summed square. Distances are taken among the raw signals, where the
noise is: among corrected ones, a larger gain would shrink the noise and be preferred for it.

One of the three gain ratios shifts that surface. The other two mimic an offset in x and in y, and show only as a
tilt of the surface, so they need a beam that moved, by much more than noise seems to move it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from nlbpm.arrays import Bools, Floats
from nlbpm.beam.position.fit import fit_position
from nlbpm.errors import InputError
from nlbpm.maps.response import ResponseMap

MIN_SAMPLES = 16
MAX_ERROR = 0.005
_LEAST_MOTION = 10.0  # over the noise; buttons whose noise differs by a tenth then bias a gain by under 0.1%
LARGEST_RATIO = 2.0  # between two gains; beyond it a wrong order or a dead button is likelier
_WEAKEST_BEAM = 0.05  # of the usual sum
_OUTLIER = 5.0  # robust standard deviations
_MOST_OUTLIERS = 0.2
_LEAST_SCATTER = 1e-4  # of the mean signal: less than this off the surface is never an outlier
_LONGEST_STEP = 0.1
_CONVERGED = 1e-6
_MOST_STEPS = 30
_STRETCHES = 16


@dataclass(frozen=True, eq=False)
class BeamGains:
    gains: Floats  # in the paper's order, with b₁ = 1; NaN if refused
    errors: Floats  # one standard deviation, 0 for b₁; infinite where the beam says nothing
    refusal: str | None  # why the beam does not give the gains
    used: Bools  # which samples were fitted
    motion: tuple[float, float]  # rms in x and y, in mm
    misfit: float = 0.0  # the rms residual that is not noise, over the mean signal; 0 if none stands out

    @property
    def valid(self) -> bool:
        return self.refusal is None


@dataclass(frozen=True, eq=False)
class _Feet:
    """For each sample, the nearest point of the surface."""

    x: Floats
    y: Floats
    distance: Floats  # signed, in raw counts
    slopes: Floats  # (n, 3): of the distance, against log b₂, log b₃ and log b₄

    def __getitem__(self, rows: Bools) -> "_Feet":
        return _Feet(self.x[rows], self.y[rows], self.distance[rows], self.slopes[rows])

    @property
    def scores(self) -> Floats:
        return self.slopes * self.distance[:, None]


def gains_from_beam(bpm: ResponseMap, signals: ArrayLike, *, max_error: float = MAX_ERROR) -> BeamGains:
    """Fit the gains to (n, 4) signals in time order, less their pedestals and in the paper's order.

    Samples without beam, outside the trusted region or far off the rest are left out. If the others cannot give
    every gain within `max_error`, the result is not `valid`, its gains are NaN and `refusal` says why.
    """
    raw = _checked(signals)
    if not max_error > 0:
        raise InputError(f"max_error must be positive, not {max_error}")
    first = fit_position(bpm, raw)
    used = first.valid
    if used.any():
        sums = np.where(used[:, None], raw, 0).sum(axis=1)
        used = sums > _WEAKEST_BEAM * np.quantile(sums[used], 0.98, method="lower")
    if used.sum() < MIN_SAMPLES:
        reason = f"only {used.sum()} of {len(raw)} samples have a usable beam, and {MIN_SAMPLES} are needed"
        return _refused(reason, used, (np.nan, np.nan))

    raw, x, y = raw[used] / raw[used].mean(), first.x[used], first.y[used]
    logs, feet, kept, settled = _descend(bpm, raw)
    feet = feet[kept]
    curvature = _curvature(bpm, raw[kept], logs, feet)
    # With too little motion nothing holds the gains, and they may wander until the map is left behind.
    if kept.sum() < MIN_SAMPLES or not _moved_enough(feet, curvature):
        motion = (float(x.std()), float(y.std()))
        return _refused(_why_not_enough(bpm, motion), used, motion)

    used[used] = kept
    motion = (float(x[kept].std()), float(y[kept].std()))
    gains = np.exp(np.r_[0.0, logs])
    misfit = _misfit(feet)
    errors = gains * np.r_[0.0, np.sqrt(_variances(feet, curvature, misfit))]
    if doubt := _doubt(gains, settled, kept):
        return _refused(doubt, used, motion)
    if not (worst := (errors / gains).max()) <= max_error:
        cause = f"the signals depart from the map by {misfit:.2%}" if misfit else "the beam moved too little"
        reason = f"{cause}: with {_moved(motion)} a gain is uncertain by {worst:.2%}, over the limit of {max_error:.2%}"
        return BeamGains(np.full(4, np.nan), errors, reason, used, motion, misfit)
    return BeamGains(gains, errors, None, used, motion, misfit)


def _checked(signals: ArrayLike) -> Floats:
    given = np.asanyarray(signals)
    if given.dtype.kind not in "fiu" or given.ndim != 2 or given.shape[1] != 4:
        raise InputError(f"signals must be real numbers of shape (n, 4), not {given.dtype} of {given.shape}")
    return np.asarray(np.ma.filled(given.astype(np.float64), np.nan))


def _refused(reason: str, used: Bools, motion: tuple[float, float]) -> BeamGains:
    return BeamGains(np.full(4, np.nan), np.array([0, np.inf, np.inf, np.inf]), reason, used, motion)


def _moved(motion: tuple[float, float]) -> str:
    return f"{motion[0]:.2g} × {motion[1]:.2g} mm rms"


def _why_not_enough(bpm: ResponseMap, motion: tuple[float, float]) -> str:
    if min(motion) < 0.02 * min(bpm.kx, bpm.ky):
        return f"the beam moved too little ({_moved(motion)}) to tell a gain from an offset; move it in both planes"
    return (
        f"the beam's motion ({_moved(motion)}) cannot tell a gain from an offset: it keeps to a line or a few "
        "places, or is too little for the scatter about the map; check also the button order and the geometry"
    )


def _doubt(gains: Floats, settled: bool, kept: Bools) -> str | None:
    remedy = "check the button order, the cables and the geometry"
    if gains.max() > LARGEST_RATIO * gains.min():
        return f"one gain would be {gains.max() / gains.min():.1f} times another; {remedy}"
    if not settled:
        return f"the fit did not settle; {remedy}"
    if 1 - kept.mean() > _MOST_OUTLIERS:
        return f"{1 - kept.mean():.0%} of the samples do not fit the gains that suit the rest; {remedy}"
    return None


def _descend(bpm: ResponseMap, raw: Floats) -> tuple[Floats, _Feet, Bools, bool]:
    """Gauss-Newton steps in log b. The cut on outliers tightens as the gains come right."""
    logs, kept = np.zeros(3), np.ones(len(raw), bool)
    for count in range(_MOST_STEPS):
        start = fit_position(bpm, raw / np.exp(np.r_[0.0, logs]))
        feet = _project(bpm, raw, logs, start.x, start.y)
        sizes = np.abs(feet.distance)
        found = np.isfinite(sizes)
        if found.sum() < MIN_SAMPLES:
            return logs, feet, found, False
        scatter = max(1.4826 * float(np.median(sizes[found])), _LEAST_SCATTER)
        # In the end a sample that is out stays out, or one on the edge could come and go for ever.
        kept = (sizes < _OUTLIER * scatter) & (kept | (count < _MOST_STEPS // 2))
        step = np.linalg.lstsq(feet.slopes[kept], -feet.distance[kept], rcond=1e-9)[0]
        if (length := np.abs(step).max()) < _CONVERGED:
            return logs, feet, kept, True
        if count < _MOST_STEPS - 1:
            logs = logs + step * min(1.0, _LONGEST_STEP / length)
    return logs, feet, kept, False


def _project(bpm: ResponseMap, raw: Floats, logs: Floats, x: Floats, y: Floats) -> _Feet:
    """Move from positions that are nearly right to the nearest points of the surface with these gains."""
    gains = np.exp(np.r_[0.0, logs])
    with np.errstate(all="ignore"):
        for _ in range(2):
            phi, along_x, along_y = (gains * part for part in (bpm.signals(x, y), *bpm.gradient(x, y)))
            # Gram-Schmidt on the three tangents, last first, solves for q, q·dx and q·dy at once.
            across_x = _without(along_x, phi)
            across_y = _without(_without(along_y, phi), across_x)
            q_dy = _share(raw, across_y)
            q_dx = _share(raw - q_dy * along_y, across_x)
            q = _share(raw - q_dy * along_y - q_dx * along_x, phi)
            x, y = x + (q_dx / q)[:, 0], y + (q_dy / q)[:, 0]
        normal = _without(_without(_without(np.array([1.0, -1, -1, 1]) / phi, phi), across_x), across_y)
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        distance = np.einsum("ij,ij->i", normal, raw)
        return _Feet(x, y, distance, (-normal * (raw - distance[:, None] * normal))[:, 1:])


def _share(vectors: Floats, along: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", vectors, along) / np.einsum("ij,ij->i", along, along))[:, None]


def _without(vectors: Floats, along: Floats) -> Floats:
    return vectors - _share(vectors, along) * along


def _curvature(bpm: ResponseMap, raw: Floats, logs: Floats, feet: _Feet) -> Floats:
    """The true second derivative of half the summed squares. Unlike Σ slopes², it counts no noise as motion."""
    step = 1e-4

    def scores(shift: Floats) -> Floats:
        return _project(bpm, raw, logs + shift, feet.x, feet.y).scores

    rows = np.array([np.nansum(scores(shift) - scores(-shift), axis=0) for shift in step * np.eye(3)])
    return np.asarray((rows + rows.T) / (4 * step))


def _moved_enough(feet: _Feet, curvature: Floats) -> bool:
    """Whether true motion outweighs noise for every mix of gains, even without the few furthest samples."""
    seeming = feet.slopes.T @ feet.slopes
    sizes = np.linalg.eigvalsh(seeming)
    if not sizes[0] > 1e-11 * sizes[-1]:
        return False
    # Two glitches beside a beam at rest would fit perfectly, and pass for motion.
    leverage = np.einsum("ij,ij->i", feet.slopes @ np.linalg.inv(seeming), feet.slopes)
    usual = feet.slopes[np.argsort(leverage)[: -max(3, len(leverage) // 100)]]
    noise = seeming - curvature
    return all(
        np.linalg.eigvalsh(usual.T @ usual + sign * _LEAST_MOTION**2 * noise)[0] > 0 for sign in (1, -1)
    )


def _misfit(feet: _Feet) -> float:
    """The part of the residual that samples share with their nearest neighbours, as noise would not."""
    places, index = np.unique(np.c_[feet.x, feet.y], axis=0, return_index=True)
    distance = feet.distance[index]
    products = distance * distance[np.ravel(KDTree(places).query(places, k=[2])[1])]
    # Most pairs are counted from both ends.
    stands_out = products.mean() > 4 * np.sqrt(2 * np.mean(products**2) / len(products))
    return float(np.sqrt(products.mean())) if stands_out else 0.0


def _variances(feet: _Feet, curvature: Floats, misfit: float) -> Floats:
    """Of log b₂, log b₃ and log b₄."""
    inverse = np.linalg.inv(curvature)
    pulls = feet.scores @ inverse
    count = len(pulls)
    noise = (pulls**2).sum(axis=0) * count / (count - 3)
    if count < 10 * _STRETCHES:  # Few residuals give a poor figure for each sample, so they are pooled.
        noise = np.maximum(noise, np.diag(inverse) * (feet.distance**2).sum() / (count - 3))
    # Drift, and noise that a filter has smoothed, show as stretches of time that pull together.
    together = sum(stretch.sum(axis=0) ** 2 for stretch in np.array_split(pulls, _STRETCHES))
    # A misfit does not average away: as much again may lie hidden in the gains.
    return np.asarray(np.where(together > 2 * noise, together, noise) + misfit**2 * count * np.diag(inverse))
