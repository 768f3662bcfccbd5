"""Decide where a map's positions can be trusted."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from nlbpm.arrays import Bools, Floats
from nlbpm.maps.resolution import noise_gain
from nlbpm.maps.response import Grid

WORST_RESOLUTION = 25  # times that of four buttons at the centre
# Times the distance to the edge. A centre with a larger kx or ky is itself too poor to measure the rest by.
POOREST_FACTOR = 3
EDGE_MARGIN = 0.1  # of the distance from the centre to the edge
EDGE_CELLS = 2  # on a coarse grid, the spline is poor this close to the edge


def depth_inside(grid: Grid, known: Bools) -> Floats:
    """Each node's distance in mm to the nearest that is not known."""
    depth = ndimage.distance_transform_edt(np.pad(known, 1), sampling=(grid.dy, grid.dx))
    return np.asarray(depth, dtype=np.float64)[1:-1, 1:-1]


def trusted_nodes(
    grid: Grid,
    phi: Floats,
    slopes: tuple[Floats, Floats],
    depth: Floats,
    centre: tuple[int, int],
    masked: int | None,
) -> Bools:
    """The connected nodes round the centre that keep clear of the edge and still resolve the position."""
    along_x, along_y = slopes[0] / grid.dx, slopes[1] / grid.dy
    at_centre = noise_gain(phi[centre], along_x[centre], along_y[centre])
    poorest = 2 * POOREST_FACTOR * depth[centre] / np.abs(phi[centre]).sum().clip(1e-300)
    limit = WORST_RESOLUTION * np.fmin(at_centre, poorest)
    margin = max(EDGE_MARGIN * depth[centre], EDGE_CELLS * max(grid.dx, grid.dy))
    good = (depth > margin) & (phi > 0).all(axis=-1)
    good[good] = noise_gain(phi[good], along_x[good], along_y[good], masked) <= limit
    labels = ndimage.label(good)[0]
    return np.asarray(good & (labels == labels[centre]))


def mimicked_nodes(phi: Floats, slopes: tuple[Floats, Floats], trusted: Bools, masked: int | None) -> Bools:
    """The trusted nodes whose signals a beam somewhere else on the map would give as well.

    A solved field has none. A measured or three-dimensional one may fold over beyond its buttons.
    """
    used = [button for button in range(4) if button != masked]
    phi, along_x, along_y = phi[..., used], slopes[0][..., used], slopes[1][..., used]
    positive = (phi > 0).all(axis=-1)
    mimicked = np.zeros_like(trusted)
    if not trusted.any():
        return mimicked
    direction = np.zeros_like(phi)
    direction[positive] = phi[positive] / np.linalg.norm(phi[positive], axis=-1, keepdims=True)
    # For every node, the trusted one whose signals are most alike. That should be itself, or one nearby.
    _, most_alike = KDTree(direction[trusted]).query(direction[positive])
    nearest = np.argwhere(trusted)[most_alike]
    far = np.abs(np.argwhere(positive) - nearest).max(axis=-1) > 4
    node = tuple(nearest[far].T)
    # One step of the fit from that node says where the distant beam would seem to be.
    basis = np.stack([phi[node], along_x[node], along_y[node]], axis=-1)
    scale, *shift = np.einsum("nij,nj->in", np.linalg.pinv(basis), direction[positive][far])
    within_a_cell = np.abs(shift).max(axis=0) < scale
    mimicked[tuple(nearest[far][within_a_cell].T)] = True
    return np.asarray(ndimage.binary_dilation(mimicked, np.ones((3, 3), dtype=bool), iterations=3))
