"""How far noise on the buttons moves a fitted position."""

import numpy as np

from nlbpm.arrays import Floats


def noise_gain(phi: Floats, along_x: Floats, along_y: Floats, masked: int | None = None) -> Floats:
    """The rms position error in mm, along its worst direction, for noise of 1 on each φ with q unknown."""
    used = [button for button in range(4) if button != masked]
    phi, along_x, along_y = phi[..., used], along_x[..., used], along_y[..., used]
    with np.errstate(divide="ignore", invalid="ignore"):
        # What q can take up of a slope says nothing of the position.
        along_x, along_y = (
            slope - phi * (np.vecdot(slope, phi) / np.vecdot(phi, phi))[..., None]
            for slope in (along_x, along_y)
        )
        xx, xy, yy = np.vecdot(along_x, along_x), np.vecdot(along_x, along_y), np.vecdot(along_y, along_y)
        least_eigenvalue = (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)
        return np.asarray(1 / np.sqrt(least_eigenvalue))
