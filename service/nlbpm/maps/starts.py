"""Tables that take signals straight to a position close to the fit's minimum.

Three contrasts describe any four positive signals but for their scale: `a` along one diagonal, `b` along the other,
and `w` between the diagonals. In a two-dimensional field (a, b) fixes the position. Noise and gain errors also
move w off the value that belongs there, and the minimum moves with it, so a node holds (x, y, dx/dw, dy/dw), in
cells, with x and y taken at w = 0. The contrasts are of square roots, which spreads out the corners where one
button has nearly all the signal. Table 0 is for four buttons, and table 1 + i does without button i.
"""

import numpy as np
from scipy.spatial import KDTree

from nlbpm.arrays import Bools, Floats

NODES = 97  # along a and along b, each from -1 to 1
_STEEPEST = 2  # dx/dw or dy/dw, in units of the map's shorter side


def contrasts(signals: Floats, masked: int | None) -> Floats:
    """(a, b, w) on the last axis. The fit's kernel works out the same."""
    roots = np.sqrt(signals)
    if masked is not None:
        # Its neighbours in x and in y stand in for the masked button.
        roots[..., masked] = np.sqrt(roots[..., masked ^ 1] * roots[..., masked ^ 2])
    r1, r2, r3, r4 = np.moveaxis(roots, -1, 0)
    pairs = [(r4, r1), (r2, r3), (r1 * r4, r2 * r3)]
    return np.stack([(one - other) / (one + other) for one, other in pairs], axis=-1)


def start_table(phi: Floats, along_x: Floats, along_y: Floats, usable: Bools, masked: int | None) -> Floats:
    """Shape (NODES, NODES, 4) over (b, a), from φ and its slopes per cell at a map's nodes."""
    rows, columns = np.nonzero(usable)
    axis = np.linspace(-1, 1, NODES)
    targets = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    tree = KDTree(contrasts(phi[usable], masked)[:, :2], balanced_tree=False, compact_nodes=False)
    nearest = tree.query(targets)[1]
    node = rows[nearest], columns[nearest]
    phi, along_x, along_y = phi[node], along_x[node], along_y[node]
    here = contrasts(phi, masked)

    def rate(direction: Floats) -> Floats:
        step = 1e-6 / np.abs(direction / phi).max(axis=-1, keepdims=True).clip(1e-9)
        return np.asarray((contrasts(phi + step * direction, masked) - here) / step)

    jacobian = np.stack([rate(along_x), rate(along_y)], axis=-1)
    inverse = np.linalg.pinv(jacobian[:, :2])
    shift = np.einsum("nij,nj->ni", inverse, targets - here[:, :2])
    # A target that no beam can produce stays by the nearest node.
    shift /= np.maximum(1, np.abs(shift).max(axis=-1, keepdims=True) / 2)
    position = np.stack(node[::-1], axis=-1) + shift
    slope = np.zeros_like(position)
    if masked is None:
        # Along the normal of the model's surface the signals change, but the minimum stays where it is.
        normal = rate(np.linalg.svd(np.stack([phi, along_x, along_y], axis=1))[2][:, 3])
        drift = np.einsum("nij,nj->ni", inverse, normal[:, :2])
        off_surface = normal[:, 2] - np.einsum("ni,ni->n", jacobian[:, 2], drift)
        slope = -drift / off_surface[:, None]
        # Where the map goes blind the slopes grow without bound, and would spoil their neighbours' starts.
        steepest = _STEEPEST * min(np.ptp(rows), np.ptp(columns))
        slope /= np.maximum(1, np.linalg.norm(slope, axis=-1, keepdims=True) / steepest) ** 2
        position -= slope * (here[:, 2] + np.einsum("ni,ni->n", jacobian[:, 2], shift))[:, None]
    return np.concatenate([position, slope], axis=-1).reshape(NODES, NODES, 4)
