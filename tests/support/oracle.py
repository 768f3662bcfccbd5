"""The paper's own fit: scan the map's grid for the least χ², then Levenberg-Marquardt from there."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import binary_erosion
from scipy.optimize import least_squares


@dataclass(frozen=True)
class OracleFit:
    x: np.ndarray
    y: np.ndarray
    q: np.ndarray
    chi2: np.ndarray


@lru_cache(maxsize=16)
def _scan(bpm, used):
    x, y = bpm.grid.nodes(bpm.potentials.shape)
    phi = bpm.signals(x, y)[..., used]
    lit = (phi > 0).all(axis=-1)
    norm = np.linalg.norm(phi[lit], axis=-1)
    return (
        x[lit],
        y[lit],
        norm,
        phi[lit] / norm[:, None],
        np.flatnonzero(binary_erosion(lit, iterations=8)[lit]),
    )


def _fit_one(bpm, signals, used):
    x, y, norm, directions, inner = _scan(bpm, tuple(used))
    scale = signals[used].sum()
    target = signals[used] / scale
    overlap = directions @ target

    def misses(p):
        return np.nan_to_num(p[2] * bpm.signals(p[0], p[1])[used]) - target

    def jacobian(p):
        along_x, along_y = bpm.gradient(p[0], p[1])
        return np.nan_to_num(
            np.stack([p[2] * along_x, p[2] * along_y, bpm.signals(p[0], p[1])], axis=-1)[used]
        )

    def descend(node):
        start = [x[node], y[node], overlap[node] / norm[node]]
        return least_squares(
            misses, start, jacobian, method="lm", xtol=1e-13, ftol=1e-15, gtol=1e-15, max_nfev=200
        )

    # By the wall χ² has narrow valleys that end off the map, so the best node further in gets its turn too.
    nodes = {overlap.argmax(), *([inner[overlap[inner].argmax()]] if len(inner) else [])}
    found = min(map(descend, nodes), key=lambda result: result.cost)
    return found.x[0], found.x[1], found.x[2] * scale, 2 * found.cost * scale**2


def oracle_fit(bpm, signals, sigma=1.0, masked=None):
    """Fit signals of shape (..., 4), at a few milliseconds each. It knows nothing of the trusted region."""
    signals = np.asarray(signals, dtype=float)
    used = [button for button in range(4) if button != masked]
    fits = np.array([_fit_one(bpm, row, used) for row in signals.reshape(-1, 4)])
    x, y, q, squares = (column.reshape(signals.shape[:-1]) for column in fits.T)
    return OracleFit(x, y, q, squares / sigma**2)


def spread_over(bpm, rng, count, masked=None):
    """x and y of beams spread evenly over the whole trusted region."""
    x, y = bpm.grid.nodes(bpm.potentials.shape)
    x, y = (rng.uniform(values.min(), values.max(), 8 * count) for values in (x, y))
    inside = np.flatnonzero(bpm.trusted(x, y, masked))[:count]
    assert len(inside) == count
    return x[inside], y[inside]
