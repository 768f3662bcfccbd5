"""Judge lock-in readings by their own misfit, since the noise that a site states may be far off.

Errors of gain and of the map leave a misfit in phase with the motion. The part in quadrature is noise alone.
"""

import numpy as np

from nlbpm.arrays import Bools, Floats
from nlbpm.beam.optics.oscillation import Motion
from nlbpm.beam.optics.significance import least_power

_ENOUGH_BPMS = 8  # to measure the noise, rather than only check it
_CHECK_FALSE_ALARM = 1e-3
_LEAST_VARIANCE = 1e-16  # of the stated one
# Of χ² with 0, 1 and 2 degrees of freedom: the median, and the level passed once in a thousand.
_MEDIAN = np.array([np.nan, 0.455, 1.386])
_RARE = np.array([np.inf, 10.83, 13.82])


def judge_lockin(motion: Motion, plane: int) -> tuple[Bools, Floats]:
    """Where the line is above the noise, and the factor by which each BPM's errors are larger than stated."""
    own, spare = motion.amplitudes[:, plane], motion.redundancy
    power = np.abs(own / motion.errors[:, plane]) ** 2 / 2
    quadrature = np.sum((motion.misfit * np.exp(-1j * np.angle(own))[:, None]).imag ** 2, axis=1)
    witnesses = np.isfinite(quadrature) & (power > 0) & (spare > 0)
    # Against a BPM's whole misfit. With no spare button there is none, and nothing to object to.
    beats_own_misfit = (spare == 0) | (
        power > least_power(2 * spare, _CHECK_FALSE_ALARM) * motion.chi2 / (2 * spare)
    )
    if np.count_nonzero(witnesses) >= _ENOUGH_BPMS:
        variance = max(float(np.median((quadrature / _MEDIAN[spare])[witnesses])), _LEAST_VARIANCE)
        seen = power > variance * least_power(spare[witnesses].sum() / 2)
        seen &= beats_own_misfit | (motion.chi2 < variance * 2 * spare)
    else:
        variance = 1.0
        seen = (power > least_power(1e6)) & beats_own_misfit
    noisier = quadrature > variance * _RARE[spare]
    return seen, np.sqrt(np.where(noisier, quadrature / spare, variance))
