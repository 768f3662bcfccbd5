"""Turn a measured map, whose points are off any grid, repeated or noisy, into smooth potentials on a grid."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from nlbpm.arrays import Bools, Complexes, Floats
from nlbpm.errors import InputError
from nlbpm.maps.polynomials import MOST_UNCERTAIN, GeneralTerms, Surfaces, best_surfaces, differential
from nlbpm.maps.response import Grid

NOISY = 2e-4  # of a signal; less than this moves a position by about a micrometre
_NOISIEST = 0.02
_FEWEST_POINTS = 25
_MOST_POINTS = 10_000  # More would make the fit slow, and hardly better.
_STRAY = 6  # times the noise
_ROUNDS = 20  # of leaving out stray points
_STEPS = 160  # of the grid, across its longer side
_CENTRAL_POINTS = 37  # from which the noise is judged
_GENTLE_CHANGE = 0.17  # of a signal, from one node to the next
_LEAST_COVERED = 0.5  # of the area that the points span
_SAME_PLACE = 1e-3  # of the scan's size
_REPEATS_AGREE = 0.1
_RMS_PER_MEDIAN = 1.4826
_TOO_SPARSE = "the points are too far apart to show the map between them; scan the whole area"


@dataclass(frozen=True, eq=False)
class Smoothed:
    grid: Grid
    potentials: Floats  # (y, x, buttons), with NaN outside the scanned area
    noise: float  # rms, of a signal
    notes: list[str]


def spacing(points: Complexes) -> float:
    """Roughly how far apart the points are round the one that is nearest to the origin, in mm."""
    reaches = np.sort(np.abs(points - points[np.abs(points).argmin()]))
    even = np.sqrt(np.ptp(points.real) * np.ptp(points.imag) / len(points))
    return float(max(even, reaches[:12][-1] / 2))


def is_noisy(points: Complexes, values: Floats, gridded: Floats) -> bool:
    """Whether points on a grid were measured. That is judged at the centre, where a field is smoothest."""
    if _roughness(gridded) < NOISY or len(points) < _FEWEST_POINTS:
        return False
    # Across a long step the field itself changes in ways that cannot be told from noise.
    change = max(np.nanmedian(np.abs(np.diff(np.log(gridded), axis=axis))) for axis in (0, 1))
    least_noise = NOISY * max(1, change / _GENTLE_CHANGE) ** 7
    return bool(_central_noise(points, values) > least_noise)


def _roughness(gridded: Floats) -> float:
    """A grid's relative noise, from differences of so high an order that a field has none. NaN if it is small."""
    order, size = 8, np.sqrt(12_870)  # the norm of that difference's weights
    along = [np.diff(np.log(gridded), order, axis).ravel() for axis in (0, 1) if gridded.shape[axis] > order]
    known = np.concatenate([np.empty(0), *along])
    known = known[np.isfinite(known)]
    if not len(known):
        return np.nan
    return float(_RMS_PER_MEDIAN * np.median(np.abs(known)) / size)


def smooth(points: Complexes, values: Floats) -> Smoothed:
    """`points` are x + iy in mm, and `values` (points, 1 or 4) are positive."""
    notes = []
    places = _count_places(points, values)
    if places < _FEWEST_POINTS:
        raise InputError(
            f"a measured map needs at least {_FEWEST_POINTS} different points, and this has {places}"
        )
    if len(points) > _MOST_POINTS:
        notes.append(f"{_MOST_POINTS:,} of the {len(points):,} points are fitted, picked evenly at random.")
        picked = np.random.default_rng(0).choice(len(points), _MOST_POINTS, replace=False)
        points, values = points[picked], values[picked]
    _check_covers_an_area(points)
    fit, kept = _fit_without_strays(points, values)
    noise = _noise(fit)
    if noise > _NOISIEST:
        raise InputError(
            f"the signals scatter by {noise:.1%} about any smooth map; check --columns and --signal-unit, "
            "and that the points are of one BPM"
        )
    grid, potentials = _on_fine_grid(fit, points, kept)

    form = "polynomials in the signals' logarithm" if fit.terms.is_logarithmic else "a two-dimensional field"
    notes.append(f"Smoothed as {form}, of degree {fit.degree}. The noise is {100 * noise:.2g}% of a signal.")
    if values.shape[1] == 4:
        misfits, unit = 1e3 * _shifts(fit, points[kept]), " µm"
    else:
        misfits, unit = 100 * np.abs(fit.residuals), "%"
    rms = np.sqrt(np.mean(misfits**2))
    notes.append(f"The points miss the map by {rms:.3g}{unit} rms, and {misfits.max():.3g}{unit} at most.")
    if not kept.all():
        nearest = points[~kept][np.abs(points[~kept]).argmin()]
        notes.append(
            f"Points left out, as glitches or as too close to a button for their spacing: {(~kept).sum():,}. "
            f"The nearest to the centre is at ({nearest.real:.4g}, {nearest.imag:.4g}) mm."
        )
    return Smoothed(grid, potentials, noise, notes)


def _pairs(points: Complexes) -> Floats:
    return np.stack([points.real, points.imag], axis=1)


def _count_places(points: Complexes, values: Floats) -> int:
    """Points that were measured again are all fitted, but they must be the same measurement."""
    size = max(np.ptp(points.real), np.ptp(points.imag), 1e-9)
    cells = np.round(points / (_SAME_PLACE * size))
    _, first, place = np.unique(cells, return_index=True, return_inverse=True)
    is_same = np.abs(points - points[first[place]]) < 1e-6 * size
    differs = np.abs(differential(np.log(values / values[first[place]]))).max(axis=1) > _REPEATS_AGREE
    if (is_same & differs).any():
        point = points[(is_same & differs).argmax()]
        raise InputError(
            f"the point ({point.real:g}, {point.imag:g}) mm is there twice, with values that differ by more "
            f"than {_REPEATS_AGREE:.0%}"
        )
    return len(first)


def _fitted(points: Complexes, values: Floats) -> tuple[Surfaces, float]:
    """The fit, and the most that the noise can be. What a fit is too stiff to follow is not noise."""
    mesh, is_small = _triangulated(points)
    middles = points[mesh.simplices[is_small]].mean(axis=1)
    fit, closest = best_surfaces(points, values, middles[:: 1 + len(middles) // 500])
    return fit, min(_noise(fit), 1.5 * _noise(closest))


def _central_noise(points: Complexes, values: Floats) -> float:
    central = np.argsort(np.abs(points), kind="stable")[:_CENTRAL_POINTS]
    return _fitted(points[central], values[central])[1]


def _check_covers_an_area(points: Complexes) -> None:
    """A cross or a ring of points leaves even a cubic open between them."""
    middles = points[_triangulated(points)[0].simplices].mean(axis=1)
    cubic = GeneralTerms(points)
    weights = cubic.at(middles[:: 1 + len(middles) // 500], 3) @ np.linalg.pinv(cubic.at(points, 3), rtol=0)
    if not np.median(np.linalg.norm(weights, axis=1)) < MOST_UNCERTAIN:
        raise InputError(_TOO_SPARSE)


def _noise(fit: Surfaces) -> float:
    return float(_RMS_PER_MEDIAN * np.median(np.abs(differential(fit.scatter))))


def _fit_without_strays(points: Complexes, values: Floats) -> tuple[Surfaces, Bools]:
    """A stray is a glitch, or lies so near a button that no polynomial follows the field there."""
    kept = np.ones(len(points), bool)
    most_noise = 2 * _central_noise(points, values) + NOISY
    for _ in range(_ROUNDS):
        fit, noise = _fitted(points[kept], values[kept])
        sizes = np.abs(differential(fit.scatter)).max(axis=1)
        # Where the noise is a fixed voltage, a weak signal has more of it.
        weakness = np.maximum(np.median(values[kept]) / values[kept].min(axis=1), 1)
        excess = sizes / (_STRAY * np.maximum(noise * weakness, NOISY / 2))
        if excess.max() >= 1:  # A bad point pulls its neighbours' residuals along, so the worst go first.
            strays = excess >= max(1, excess.max() / 3)
        elif _noise(fit) > most_noise:  # The steep parts have bent the whole fit.
            strongest = values[kept].max(axis=1) / values[kept].min(axis=1)
            strays = strongest >= np.quantile(strongest, 0.9)
        else:
            return fit, kept
        kept[np.flatnonzero(kept)[strays]] = False
        if kept.sum() < max(len(points) / 3, _FEWEST_POINTS - 2):
            break
    raise InputError(
        "the points are too far apart for a smooth map to follow them; scan the whole area in finer steps, "
        "leave out those close to the wall, or give a regular grid and --no-smoothing"
    )


def _triangulated(points: Complexes) -> tuple[Delaunay, Bools]:
    """The triangles between the points, and which of them span no wide gap."""
    try:
        mesh = Delaunay(_pairs(points))
    except QhullError:
        raise InputError("the points lie along one line, but a map covers an area") from None
    corners = points[mesh.simplices]
    longest = np.abs(corners - np.roll(corners, 1, axis=1)).max(axis=1)
    is_small = longest <= max(3 * float(np.median(longest)), 0.3 * np.abs(points).max())
    return mesh, is_small


def _on_fine_grid(fit: Surfaces, points: Complexes, kept: Bools) -> tuple[Grid, Floats]:
    """With a node at the origin and equal steps, so that it can be mirrored and turned."""
    lowest, highest = _pairs(points[kept]).min(axis=0), _pairs(points[kept]).max(axis=0)
    step = (highest - lowest).max() / _STEPS
    first, last = np.floor(lowest / step), np.ceil(highest / step)
    grid = Grid(float(first[0] * step), float(first[1] * step), float(step), float(step))
    x, y = grid.nodes(tuple((last - first + 1).astype(int)[::-1]))
    nodes = x + 1j * y
    covered = _scanned_area(nodes, points, kept)
    covered[covered] = fit.uncertainty(nodes[covered]) < MOST_UNCERTAIN
    if covered.sum() * step**2 < _LEAST_COVERED * ConvexHull(_pairs(points[kept])).volume:
        raise InputError(_TOO_SPARSE)
    potentials = np.full((*nodes.shape, fit.coefficients.shape[1]), np.nan)
    potentials[covered] = fit.signals(nodes[covered])
    potentials[~(potentials > 0).all(axis=-1)] = np.nan
    return grid, potentials


def _scanned_area(nodes: Complexes, points: Complexes, kept: Bools) -> Bools:
    """Between the points, but for wide gaps, and for where the edge is made of strays."""
    mesh, is_small = _triangulated(points[kept])
    places = _pairs(nodes.ravel())
    triangle = mesh.find_simplex(places)
    inside = ((triangle >= 0) & is_small[triangle]).reshape(nodes.shape)
    by_a_sound_point = kept[KDTree(_pairs(points)).query(places)[1]].reshape(nodes.shape)
    return np.asarray(inside & ndimage.binary_fill_holes(inside & by_a_sound_point))


def _shifts(fit: Surfaces, points: Complexes) -> Floats:
    """How far from each point the map puts its signals, in mm."""
    step = 1e-4 * np.abs(points).max()
    signals = fit.signals(points)
    slopes = [(fit.signals(points + way * step) / signals - 1) / step for way in (1, 1j)]
    basis = np.stack([*slopes, np.ones_like(signals)], axis=-1)
    across, up, _ = np.einsum("nij,nj->in", np.linalg.pinv(basis), fit.residuals)
    return np.asarray(np.hypot(across, up))
