"""The round pipe that gives the same four signals as a BPM.

Any two-dimensional chamber can be mapped conformally on to the unit disc, and no signal changes under that mapping.
Whatever their chambers, mirrored BPMs therefore differ only in where their buttons land on the disc, and in how wide
they are there.

The logarithms of four signals hold four things: their scale, a ratio along each diagonal, and the skew. The two ratios
place the beam, and the BPM's shape then decides the skew. Points of the disc, and gradients, are complex numbers.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from nlbpm.arrays import Complexes, Floats

SKEW = np.array([1.0, -1, -1, 1])
_DIAGONALS = np.array([[-1.0, 0, 0, 1], [0, -1, 1, 0]]).T
# Each button's angle is measured from one horizontal half-axis, anticlockwise (1) or clockwise (-1).
_HALF_AXES = np.array([np.pi, 0, np.pi, 0])
_SENSES = np.array([1.0, -1, -1, 1])
_LARGEST_RADIUS = 0.995
_MOST_STEPS = 25
_LONGEST_STEP = 0.3  # at the centre; it shrinks toward the wall
_CONVERGED = 1e-6
_MAP_ERROR = 1e-4  # in the logarithm of a signal: it weighs a map against the first guess at its disc
# The first guess, the lowest and the highest value of what `nearest_disc` fits.
_ANGLE_RANGE = (np.pi / 4, 0.1, np.pi / 2 - 0.1)
_HALF_WIDTH_RANGE = (0.25, 0.02, 1.0)
_LOG_GAIN_RANGE = (0.0, -3.0, 3.0)


@dataclass(frozen=True, eq=False)
class Disc:
    """Four strips on the unit circle, in the paper's order.

    A place on a strip runs from -1, at the edge nearer to the horizontal axis, to 1 at the other.
    """

    angle: float  # of their centres from the horizontal, in rad
    half_widths: Floats  # in rad
    log_gains: Floats  # 0 for a mirrored BPM; buttons that are not alike collect unlike shares

    def signals(self, points: Complexes, first: float = -1, last: float = 1) -> Floats:
        """(n, 4), of the part of each strip between those places. A whole strip gives 1 for a centred beam."""
        start = self._on_wall(first).conj() * points[:, None]
        end = self._on_wall(last).conj() * points[:, None]
        subtended = _SENSES * np.angle((1 - end) * (1 - start).conj())
        return np.asarray((last - first) / 2 + subtended / self.half_widths)

    def edge_signals(self, points: Complexes, place: float) -> Floats:
        """What `signals` would be for narrow buttons at that place of the strips: Poisson's kernel."""
        points = points[:, None]
        return np.asarray((1 - np.abs(points) ** 2) / np.abs(self._on_wall(place) - points) ** 2)

    def locate(self, signals: Floats) -> Complexes:
        """The points that have the same ratios along the diagonals as (n, 4) signals; NaN where there is none."""
        ratios = (np.log(signals) - self.log_gains) @ _DIAGONALS
        points = np.zeros(len(signals), complex)
        moving = np.arange(len(signals))
        for _ in range(_MOST_STEPS):
            here = points[moving]
            step = self._newton_step(here, ratios[moving])
            here = here + _shortened(step, _LONGEST_STEP * (1.1 - np.abs(here)))
            points[moving] = _shortened(here, _LARGEST_RADIUS)
            moving = moving[np.abs(step) > _CONVERGED]
            if not len(moving):
                break
        points[moving] = np.nan
        return points

    def skew_weights(self, points: Complexes) -> Floats:
        """(n, 4): what a small change of each signal's logarithm adds to the skew, at fixed diagonal ratios."""
        gradients = self._log_gradients(points)
        first, second = (gradients @ _DIAGONALS).T
        skew = gradients @ SKEW
        # The skew's gradient as a sum of the two ratios' gradients: that much of a change only moves the beam.
        shares = (
            np.stack([_cross(skew, second), _cross(first, skew)], axis=-1) / _cross(first, second)[:, None]
        )
        return np.asarray((SKEW - shares @ _DIAGONALS.T) / 4)

    def _newton_step(self, points: Complexes, ratios: Floats) -> Complexes:
        first_miss, second_miss = (ratios - np.log(self.signals(points)) @ _DIAGONALS).T
        first, second = (self._log_gradients(points) @ _DIAGONALS).T
        return np.asarray(1j * (second_miss * first - first_miss * second) / _cross(first, second))

    def _on_wall(self, place: float) -> Complexes:
        return np.asarray(np.exp(1j * (_HALF_AXES + _SENSES * (self.angle + place * self.half_widths))))

    def _log_gradients(self, points: Complexes) -> Complexes:
        """(n, 4): ∂ log φ / ∂x + i ∂ log φ / ∂y."""
        start = 1 / (points[:, None] - self._on_wall(-1))
        end = 1 / (points[:, None] - self._on_wall(1))
        return np.asarray(1j * _SENSES * (end - start).conj() / self.half_widths / self.signals(points))


def nearest_disc(signals: Floats, mirrored: bool) -> Disc:
    """The disc whose signals are most like these (n, 4), which a map gives at places all over its middle."""
    if mirrored:
        ranges = [_ANGLE_RANGE, _HALF_WIDTH_RANGE]
    else:
        ranges = [_ANGLE_RANGE] + [_HALF_WIDTH_RANGE] * 4 + [_LOG_GAIN_RANGE] * 3
    guess, lowest, highest = np.array(ranges).T

    def disc(values: Floats) -> Disc:
        if mirrored:
            return Disc(values[0], np.full(4, values[1]), np.zeros(4))
        return Disc(values[0], values[1:5], np.append(0, values[5:]))

    def misses(values: Floats) -> Floats:
        trial = disc(values)
        with np.errstate(all="ignore"):
            expected = trial.signals(trial.locate(signals))
            skews = (np.log(signals / expected) - trial.log_gains) @ SKEW / 4
        # Narrow buttons hardly show their angle, so the guess keeps a little weight.
        return np.append(np.nan_to_num(skews, nan=0.1) / _MAP_ERROR, values - guess)

    return disc(least_squares(misses, guess, bounds=(lowest, highest), xtol=1e-4, max_nfev=40).x)


def _cross(one: Complexes, other: Complexes) -> Floats:
    return np.asarray((one.conj() * other).imag)


def _shortened(vectors: Complexes, longest: Floats | float) -> Complexes:
    return np.asarray(vectors / np.maximum(1, np.abs(vectors) / longest))
