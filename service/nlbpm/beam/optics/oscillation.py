"""The paper's phase fit: each button's complex signal Cᵢ to the beam's complex amplitudes Aₓ and A_y."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nlbpm.arrays import Bools, Complexes, Floats, Ints
from nlbpm.beam.optics.button_fit import fit_buttons
from nlbpm.errors import InputError

if TYPE_CHECKING:
    from nlbpm.maps.response import ResponseMap

# The side of the pipe on which each button lies, in x and in y.
_SIDES = np.array([[-1.0, 1.0, -1.0, 1.0], [-1.0, -1.0, 1.0, 1.0]])
_SKEW = _SIDES[0] * _SIDES[1]
_BUTTONS = np.arange(4)
_MAX_REWEIGHTINGS = 30


class ClosedOrbit(Protocol):
    """What the phase fit needs of a position fit."""

    @property
    def x(self) -> ArrayLike: ...
    @property
    def y(self) -> ArrayLike: ...
    @property
    def q(self) -> ArrayLike: ...


@dataclass(frozen=True, eq=False)
class Oscillation:
    """The beam moves as x(n) = Re(ax·exp(2πi·tune·n)), in mm. Arrays of the phasors' leading shape.

    Attributes:
        ax, ay: The complex amplitudes, in mm; NaN where not valid.
        ax_err, ay_err: One standard deviation of the real or the imaginary part, in mm. Over the amplitude, it is
            the error of the phase in rad.
        chi2: Of the fit.
        valid: Whether the fit could be made. Whether there is a line is for |ax| and `ax_err` to say.
    """

    ax: Complexes
    ay: Complexes
    ax_err: Floats
    ay_err: Floats
    chi2: Floats
    valid: Bools


@dataclass(frozen=True, eq=False)
class ButtonResponse:
    """How the signals of BPMs answer a small motion about their closed orbits."""

    signals: Floats  # (..., 4), q·φᵢ
    slopes: Floats  # (..., 2, 4), the paper's r, along the ring's x and y
    scales: Floats  # (..., 2), kx and ky
    axes: Floats  # (..., 2, 2), from the BPM's frame to the ring's
    free_sum: Bools  # (...), the map does not know how the sum of the signals moves with the beam

    def scaled(self, factor: Floats) -> ButtonResponse:
        """At so many times the q."""
        signals, slopes = self.signals * factor[..., None], self.slopes * factor[..., None, None]
        return ButtonResponse(signals, slopes, self.scales, self.axes, self.free_sum)


@dataclass(frozen=True, eq=False)
class Motion:
    """A fit with the planes on the last axis, and what it left over."""

    amplitudes: Complexes  # (..., 2)
    errors: Floats  # (..., 2)
    misfit: Complexes  # (..., 4), in units of each button's σᵢ
    redundancy: Ints  # (...), buttons beyond those that the fit needs

    @property
    def chi2(self) -> Floats:
        chi2: Floats = _power(self.misfit).sum(axis=-1)
        return chi2


def fit_oscillation(
    bpm: ResponseMap,
    fit: ClosedOrbit,
    phasors: ArrayLike,
    *,
    noise: ArrayLike = 1.0,
    phase_jitter: float = 0.0,
    masked: ArrayLike | None = None,
) -> Oscillation:
    """Solve Cᵢ = r_{i,x}·Aₓ + r_{i,y}·A_y by weighted least squares, about the closed orbit `fit`.

    The real and imaginary parts of each Cᵢ have the variance noise² + (phase_jitter·|Cᵢ|)², with the |Cᵢ| that
    the fit predicts.

    Args:
        bpm: The map, from `load_map`.
        fit: The closed orbit, as from `fit_position`: `x` and `y` in mm and `q` in the signals' unit, of shape (...).
        phasors: The gain-corrected complex amplitudes Cᵢ, in that unit, of shape (..., 4) in the paper's order.
        noise: The rms noise of a phasor's real or imaginary part, in that unit: one number, or of shape (...).
        phase_jitter: The rms noise of a phasor's phase, in rad.
        masked: The index, 0 to 3, of a button to leave out, or an array of shape (...) with −1 for none.

    Returns:
        Arrays of shape (...): the complex amplitudes `ax` and `ay` and their errors in mm, `chi2` and `valid`.

    Raises:
        InputError: If the shapes do not match, or `noise`, `phase_jitter` or `masked` is out of range.
    """
    phasors = np.asarray(phasors, dtype=np.complex128)
    if phasors.shape[-1:] != (4,):
        raise InputError(f"phasors has shape {phasors.shape}: its last axis must hold the four buttons")
    noise = np.asarray(noise, dtype=np.float64)
    if not np.all((noise > 0) & np.isfinite(noise)):
        raise InputError("noise must be positive and finite")
    if not 0 <= phase_jitter < np.inf:
        raise InputError(f"phase_jitter is {phase_jitter}: it must be finite and not negative")
    masked = np.asarray(-1 if masked is None else masked)
    if masked.dtype.kind not in "iu" or np.any((masked < -1) | (masked > 3)):
        raise InputError("masked must be a button's index from 0 to 3, or -1 for none")
    try:
        x, y, q, noise, masked, _ = np.broadcast_arrays(fit.x, fit.y, fit.q, noise, masked, phasors[..., 0])
    except ValueError:
        raise InputError(
            f"phasors {phasors.shape} does not match the shapes of fit {np.shape(fit.x)}, "
            f"noise {noise.shape} and masked {masked.shape}, which lack the buttons' axis"
        ) from None
    with np.errstate(all="ignore"):
        response = RingResponse([(bpm, ...)], np.zeros(x.shape)).at(x, y, q)
        motion = solve_motion(response, phasors, noise, phase_jitter, masked)
        valid = np.isfinite(motion.chi2) & np.isfinite(motion.errors).all(axis=-1)
        ax, ay = np.moveaxis(np.where(valid[..., None], motion.amplitudes, complex(np.nan, np.nan)), -1, 0)
        ax_err, ay_err = np.moveaxis(np.where(valid[..., None], motion.errors, np.nan), -1, 0)
        return Oscillation(ax, ay, ax_err, ay_err, np.where(valid, motion.chi2, np.nan)[()], valid)


class RingResponse:
    """Of BPMs that have several maps. Each map comes with the indices of its BPMs."""

    def __init__(self, maps: Sequence[tuple[ResponseMap, Ints | EllipsisType]], roll: Floats) -> None:
        self._maps = maps
        self._scales, self._free_sum = np.empty((*roll.shape, 2)), np.empty(roll.shape, bool)
        for bpm, at in maps:
            self._scales[at], self._free_sum[at] = (bpm.kx, bpm.ky), bpm.sum_normalised
        cos, sin = np.cos(roll), np.sin(roll)
        self.axes = np.stack([cos, -sin, sin, cos], axis=-1).reshape(*roll.shape, 2, 2)

    def at(self, x: Floats, y: Floats, q: Floats | None = None) -> ButtonResponse:
        """At closed orbits in the BPMs' own frames, with a q of 1 unless told. NaN where the orbit is unknown."""
        signals, gradient = np.empty((*x.shape, 4)), np.empty((*x.shape, 2, 4))
        for bpm, at in self._maps:
            place = x[at], y[at]
            signals[at], (gradient[at, 0, :], gradient[at, 1, :]) = bpm.signals(*place), bpm.gradient(*place)
        unit = ButtonResponse(signals, self.axes @ gradient, self._scales, self.axes, self._free_sum)
        return unit if q is None else unit.scaled(np.where(np.isfinite(q) & (q > 0), q, np.nan))


def solve_motion(
    response: ButtonResponse, phasors: Complexes, noise: Floats, jitter: float, masked: Ints
) -> Motion:
    """The paper's fit, with σᵢ iterated."""
    used = masked[..., None] != _BUTTONS
    phasors = np.where(used, phasors, 0)
    floor = noise[..., None] ** 2
    fit = partial(fit_buttons, response.signals, response.slopes, response.free_sum, phasors)
    weights = used / floor
    amplitudes, errors, predicted = fit(weights)
    for _ in range(_MAX_REWEIGHTINGS if jitter else 0):
        weights = used / (floor + jitter**2 * _power(predicted))
        before = amplitudes
        amplitudes, errors, predicted = fit(weights)
        if not np.any(np.abs(amplitudes - before) > 1e-3 * errors):
            break
    misfit = (phasors - predicted) * np.sqrt(weights)
    return Motion(amplitudes, errors, misfit, _redundancy(response, masked))


def linear_motion(
    response: ButtonResponse, phasors: Complexes, noise: Floats, jitter: float, masked: Ints, plane: int
) -> Motion:
    """The old method. The phase in `plane` is that of the paper's signed sum of unit phasors.

    That sum has no size, so amplitudes and coupling are those of the difference-over-sum position.
    The misfit is that of the map at this motion, and so shows how wrong the motion is.
    """
    used = masked[..., None] != _BUTTONS
    phasors = np.where(used, phasors, 0)
    size = np.abs(phasors)
    sigma = np.sqrt(noise[..., None] ** 2 + (jitter * size) ** 2)
    units = np.where(size == 0, 0, phasors / size)
    signs = _dot(response.axes[..., plane, None, :], _SIDES.T)
    total = _dot(signs, units)
    direction = total / np.abs(total)
    wander = np.minimum(sigma / size, 1.0) * (units * direction.conj()[..., None]).real
    phase_error = np.sqrt(_dot(signs**2, wander**2)) / np.abs(total)

    # A linear BPM has no skew term, which gives the missing button.
    filled = np.where(used, phasors, -_SKEW * _dot(_SKEW, phasors)[..., None])
    signal_sum = response.signals.sum(axis=-1, keepdims=True)
    ratios = _dot(_SIDES, response.signals[..., None, :]) / signal_sum
    own_frame = response.scales * _dot(_SIDES - ratios[..., None], filled[..., None, :]) / signal_sum
    amplitudes = _dot(response.axes, own_frame[..., None, :])
    amplitudes *= (direction * np.exp(-1j * np.angle(amplitudes[..., plane])))[..., None]

    left = phasors - (amplitudes[..., None] * response.slopes).sum(axis=-2)
    shape = used * response.signals
    left -= (response.free_sum * _dot(shape, left) / _dot(shape, shape))[..., None] * shape
    errors = np.abs(amplitudes) * phase_error[..., None]
    return Motion(amplitudes, errors, used * left / sigma, _redundancy(response, masked))


def _redundancy(response: ButtonResponse, masked: Ints) -> Ints:
    return np.asarray(np.where(masked < 0, 2, 1) - response.free_sum)


def _dot(left: Floats, right: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.einsum("...i,...i->...", left, right))


def _power(values: Complexes) -> Floats:
    return values.real**2 + values.imag**2
