"""When a line stands above the noise."""

import numpy as np
from numpy.typing import ArrayLike

from nlbpm.arrays import Floats

FALSE_ALARM = 1e-6  # the chance that noise alone makes one BPM's phase valid


def least_power(freedom: ArrayLike, chance: float = FALSE_ALARM) -> Floats:
    """The |A|² that noise alone exceeds with this chance, in units of its estimated mean.

    `freedom` counts the real numbers behind the estimate: the fewer, the higher the bar (Fisher's F).
    """
    half = np.asarray(freedom, dtype=np.float64) / 2
    bar: Floats = half * np.expm1(-np.log(chance) / half)
    return bar


def spectrum_freedom(turns: ArrayLike) -> Floats:
    """The degrees of freedom of a noise level that is the median of a Hann spectrum of so many turns."""
    return np.minimum(np.asarray(turns, dtype=np.float64) / 4, 200.0)
