"""Fit each BPM's position as a straight line in the knob, or as a plane in two."""

from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.errors import InputError
from nlbpm.tools.scan.readings import Readings

_SAME_SETTING = 1 / 500  # of a knob's range: readings this close are averaged
_LEAST_INDEPENDENCE = (
    0.02  # the least singular value of the settings, each scaled to its range, over the largest
)


@dataclass(frozen=True, eq=False)
class Lines:
    """After their first axis, if that is of settings or knobs, arrays are (BPMs, MODES, PLANES). Lengths are mm."""

    settings: Floats  # (settings, knobs)
    means: Floats  # of the readings at each setting
    fitted: Floats  # the line at each setting
    slopes: Floats  # for each knob, per unit of it
    errors: Floats  # of the slopes; NaN if nothing was measured twice
    departures: (
        Floats  # the largest distance of a mean from the line; NaN if the line must pass through them all
    )
    counts: Ints  # settings with a usable reading


def _are_independent(scaled: Floats) -> bool:
    if len(scaled) <= scaled.shape[1]:
        return False
    spreads = np.linalg.svd(scaled - scaled.mean(axis=0), compute_uv=False)
    return bool(spreads[-1] > _LEAST_INDEPENDENCE * spreads[0])


def _sums(values: Floats, setting_of: Ints) -> Floats:
    sums = np.zeros((setting_of.max() + 1, *values.shape[1:]))
    np.add.at(sums, setting_of, values)
    return sums


def _fit_one(scaled: Floats, means: Floats, variances: Floats, bends: Floats) -> tuple[Floats, Floats, float]:
    """The intercept and slopes, their errors, and the departure.

    Every setting counts alike, because the orbit drifts between settings however long it is read at each. The error
    is from the readings' own scatter, or from that of the means about the line if that gives more.
    `bends` are the columns of higher terms, as many of which are fitted as leave a setting to spare.
    """
    design = np.column_stack([np.ones(len(scaled)), scaled])
    terms = design.shape[1]
    room = len(np.unique(scaled[:, 0].round(2))) - 3
    design = np.column_stack([design, bends[:, : max(room, 0)]])
    solver = np.linalg.pinv(design)
    line = solver @ means
    rest, freedom = means - design @ line, len(means) - len(line)
    variance = solver**2 @ variances
    if freedom == 0:
        return line[:terms], np.sqrt(variance[:terms]), np.nan
    from_rest = (solver**2).sum(axis=1) * (rest @ rest) / freedom
    return line[:terms], np.sqrt(np.fmax(variance, from_rest))[:terms], float(np.abs(rest).max())


def fit_lines(readings: Readings, tangent_at: float = 0.0, degree: int = 1) -> Lines:
    """The slopes are those of a polynomial of this `degree` in the first knob, at the value `tangent_at`."""
    kept = np.isfinite(readings.settings).all(axis=1)
    if not kept.any():
        raise InputError(f"no reading has a number for {' and '.join(readings.knobs)}")
    values, positions = readings.settings[kept], readings.positions[kept]
    usable = np.isfinite(positions)
    if not usable.any():
        raise InputError("no BPM has a usable position in any reading")
    lowest, span = values.min(axis=0), np.ptp(values, axis=0)
    if (span == 0).any():
        still = int(span.argmin())
        raise InputError(
            f"{readings.knobs[still]} is {lowest[still]:.12g} in every reading; a slope needs it stepped"
        )
    shares = (values - lowest) / span
    setting_of = np.unique(np.rint(shares / _SAME_SETTING), axis=0, return_inverse=True)[1].ravel()
    scaled = _sums(shares, setting_of) / np.bincount(setting_of)[:, None]
    if not _are_independent(scaled):
        raise InputError(f"{' and '.join(readings.knobs)} moved only together; step each on its own too")

    counts = _sums(usable.astype(float), setting_of)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = _sums(np.where(usable, positions, 0), setting_of) / counts
        squares = np.where(usable, positions - means[setting_of], 0) ** 2
        repeats = np.maximum(counts - 1, 0).sum(axis=0)
        variances = squares.sum(axis=0) / repeats / counts

    shape = positions.shape[1:]
    lines, errors = np.full((2, 1 + len(span), *shape), np.nan)
    departures = np.full(shape, np.nan)
    bends = (scaled[:, :1] - (tangent_at - lowest[0]) / span[0]) ** np.arange(2, degree + 1)
    for at in np.ndindex(shape):
        seen = counts[:, *at] > 0
        if _are_independent(scaled[seen]):
            lines[:, *at], errors[:, *at], departures[at] = _fit_one(
                scaled[seen], means[seen, *at], variances[seen, *at], bends[seen]
            )
    per_unit = 1 / span[:, None, None, None]
    return Lines(
        settings=lowest + scaled * span,
        means=means,
        fitted=lines[0] + np.tensordot(scaled, lines[1:], 1),
        slopes=lines[1:] * per_unit,
        errors=errors[1:] * per_unit,
        departures=departures,
        counts=(counts > 0).sum(axis=0),
    )
