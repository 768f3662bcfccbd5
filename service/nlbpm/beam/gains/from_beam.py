"""Button gains from the beam alone.

Four signals for three unknowns (x, y, q) leave one residual a sample: the distance from the raw signals to the
surface bᵢ·q·φᵢ(x, y). The gains minimise its summed square.

One of the three gain ratios shifts that surface. The other two mimic an offset in x and in y, and show only as a
tilt of the surface, so they need a beam that moved, by much more than noise seems to move it. Off the centre, a map
that is not quite the BPM's tilts it too, so the BPM's shape is fitted with the gains.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nlbpm.arrays import Bools, Floats
from nlbpm.beam.gains.deformations import deformations_of
from nlbpm.beam.gains.descent import MIN_SAMPLES, Minimum, descend
from nlbpm.beam.gains.shape import SIGNIFICANT, Shape, describe_shape
from nlbpm.beam.gains.surface import GAINS, SHAPE, Surface, gains_of
from nlbpm.beam.gains.uncertainty import uncertainty_of
from nlbpm.beam.position.fit import Fit, fit_position
from nlbpm.errors import InputError
from nlbpm.maps.response import ResponseMap

MAX_ERROR = 0.005
LARGEST_RATIO = 2.0  # between two gains; beyond it a wrong order or a dead button is likelier
_WEAKEST_BEAM = 0.05  # of the usual sum
_MOST_OUTLIERS = 0.2
_LARGEST_DEFORMATION = 4.0  # in its units; deformations are linear, and a larger one biases the gains


@dataclass(frozen=True, eq=False)
class BeamGains:
    """What `gains_from_beam` found.

    Attributes:
        gains: Shape (4,), in the paper's order, with the first 1. NaN if they were refused.
        errors: Shape (4,), one standard deviation of each gain: 0 for the first, infinite if the beam says nothing.
        refusal: Why the beam does not give the gains, or None.
        used: Shape (n,), which samples were fitted.
        motion: The beam's rms motion in x and y, in mm.
        misfit: The rms residual that is neither noise nor shape, over the mean signal; 0 if none stands out.
        shape: Whether the BPM differs from its map, and what would fit. None if the beam says nothing.
    """

    gains: Floats
    errors: Floats
    refusal: str | None
    used: Bools
    motion: tuple[float, float]
    misfit: float = 0.0
    shape: Shape | None = None

    @property
    def valid(self) -> bool:
        return self.refusal is None


def gains_from_beam(
    bpm: ResponseMap, signals: ArrayLike, *, max_error: float = MAX_ERROR, trust_map: bool = False
) -> BeamGains:
    """Fit the four buttons' gains, and the BPM's shape, to a beam that moved in both planes.

    Samples without beam, outside the trusted region or far off the rest are left out.

    Args:
        bpm: The map, from `load_map`. It need only be near the BPM's.
        signals: Raw signals less their pedestals, in any one unit, of shape (n, 4): in time order, and with
            the buttons in the paper's order.
        max_error: The largest standard error of a gain that will do, as a fraction of it.
        trust_map: Take the map for exact, which gives narrower errors about an orbit off the centre. The gains
            are refused if the beam shows that it is not.

    Returns:
        `gains` and `errors`, each of shape (4,), with the first gain 1; and `shape`, which says whether the
        BPM differs from its map, and how. If the result is not `valid`, its gains are NaN and `refusal` says why.

    Raises:
        InputError: If `signals` has another shape or type, or `max_error` is not positive.
    """
    raw = _checked(signals)
    if not max_error > 0:
        raise InputError(f"max_error must be positive, not {max_error}")
    positions = fit_position(bpm, raw)
    usable = _with_beam(raw, positions.valid)
    if usable.sum() < MIN_SAMPLES:
        reason = f"only {usable.sum()} of {len(raw)} samples have a usable beam, and {MIN_SAMPLES} are needed"
        return _unknown(reason, usable, (np.nan, np.nan))

    found = _fit(Surface(bpm, deformations_of(bpm)), raw, positions, usable)
    if trust_map:
        if found.shape and found.shape.differs:
            return _refused(found, "the beam shows that the map is not this BPM's, so it cannot be trusted")
        found = replace(_fit(Surface(bpm, None), raw, positions, usable), shape=found.shape)
    if not found.valid:
        return found
    worst = (found.errors / found.gains).max()
    if worst <= max_error:
        return found
    cause, remedy = _why_uncertain(found, positions, trust_map)
    effect = (
        f"with {_as_text(found.motion)} a gain is uncertain by {worst:.2%}, over the limit of {max_error:.2%}"
    )
    return _refused(found, f"{cause}: {effect}; {remedy}")


def _checked(signals: ArrayLike) -> Floats:
    given = np.asanyarray(signals)
    if given.dtype.kind not in "fiu" or given.ndim != 2 or given.shape[1] != 4:
        raise InputError(f"signals must be real numbers of shape (n, 4), not {given.dtype} of {given.shape}")
    return np.asarray(np.ma.filled(given.astype(np.float64), np.nan))


def _with_beam(raw: Floats, valid: Bools) -> Bools:
    """Which of the valid samples have more than a trace of beam."""
    if not valid.any():
        return valid
    sums = np.where(valid[:, None], raw, 0).sum(axis=1)
    usual = np.quantile(sums[valid], 0.98, method="lower")
    return np.asarray(sums > _WEAKEST_BEAM * usual)


def _fit(surface: Surface, raw: Floats, positions: Fit, usable: Bools) -> BeamGains:
    """`positions` are those with gains of 1."""
    scaled = raw[usable] / raw[usable].mean()
    minimum = descend(surface, scaled)
    uncertainty = uncertainty_of(surface, scaled, minimum)
    if uncertainty is None:
        # With too little motion nothing holds the gains, and they may wander until the map is left behind.
        motion = _motion(positions, usable)
        return _unknown(_why_no_minimum(surface.bpm, motion), usable, motion)
    used = usable.copy()
    used[usable] = minimum.kept
    motion = _motion(positions, used)
    if reason := _why_implausible(minimum):
        return _unknown(reason, used, motion)

    shape = None
    if surface.deformations:
        amounts = minimum.unknowns[SHAPE]
        covariance = uncertainty.covariance[SHAPE, SHAPE]
        shape = describe_shape(surface.bpm, amounts, covariance, uncertainty.shape_differs)
        if (np.abs(amounts) - SIGNIFICANT * uncertainty.errors[SHAPE]).max() > _LARGEST_DEFORMATION:
            reason = (
                "the signals are those of quite another BPM; check the geometry, button order and pedestals"
            )
            return replace(_unknown(reason, used, motion), shape=shape)
    gains = gains_of(minimum.unknowns)
    errors = gains * np.append(0.0, uncertainty.errors[GAINS])
    return BeamGains(gains, errors, None, used, motion, uncertainty.misfit, shape)


def _motion(positions: Fit, used: Bools) -> tuple[float, float]:
    return float(positions.x[used].std()), float(positions.y[used].std())


def _as_text(motion: tuple[float, float]) -> str:
    return f"{motion[0]:.2g} × {motion[1]:.2g} mm rms"


def _unknown(reason: str, used: Bools, motion: tuple[float, float]) -> BeamGains:
    return BeamGains(np.full(4, np.nan), np.array([0, np.inf, np.inf, np.inf]), reason, used, motion)


def _refused(found: BeamGains, reason: str) -> BeamGains:
    return replace(found, gains=np.full(4, np.nan), refusal=reason)


def _why_no_minimum(bpm: ResponseMap, motion: tuple[float, float]) -> str:
    if min(motion) < 0.02 * min(bpm.kx, bpm.ky):
        return f"the beam moved too little ({_as_text(motion)}) to tell a gain from an offset; move it in both planes"
    return (
        f"the beam's motion ({_as_text(motion)}) cannot tell a gain from an offset: it keeps to a line or a few "
        "places, or is too little for the scatter about the map; check also the button order and the geometry"
    )


def _why_implausible(minimum: Minimum) -> str | None:
    gains, outliers = gains_of(minimum.unknowns), 1 - minimum.kept.mean()
    remedy = "check the button order, the cables and the geometry"
    if gains.max() > LARGEST_RATIO * gains.min():
        return f"one gain would be {gains.max() / gains.min():.1f} times another; {remedy}"
    if not minimum.converged:
        return f"the fit did not settle; {remedy}"
    if outliers > _MOST_OUTLIERS:
        return f"{outliers:.0%} of the samples do not fit the gains that suit the rest; {remedy}"
    return None


def _why_uncertain(found: BeamGains, positions: Fit, trust_map: bool) -> tuple[str, str]:
    """The cause and the remedy."""
    if found.misfit:
        cause = f"the signals depart from the map by {found.misfit:.2%}"
        return cause, "check the button order, the pedestals and the geometry"
    x, y = positions.x[found.used].mean(), positions.y[found.used].mean()
    off_centre = abs(x) > 2 * found.motion[0] or abs(y) > 2 * found.motion[1]
    if off_centre and not trust_map:
        cause = f"the beam moved too little for an orbit as far off the centre as ({x:.1f}, {y:.1f}) mm"
        return cause, "move it further or about the centre, or trust the map"
    return "the beam moved too little", "move it further, or take more samples"
