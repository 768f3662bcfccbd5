"""Whether the beam fits a BPM far better with its buttons in another order.

Four signals for three unknowns leave one residual. A wrong order moves some of the beam's offset into it, where it
shows if it is more than gain errors could be, or if it follows the beam's motion. An order that mirrors the BPM
onto itself fits exactly as well, and so can never be found.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.special import fdtri

from nlbpm.arrays import Bools, Floats
from nlbpm.beam.position.fit import fit_position
from nlbpm.config.button_order import PAPER_LABELS, ButtonOrder, parse_button_order
from nlbpm.maps.response import ResponseMap

# Under order k, corner c has the signal now taken for corner _ORDERS[k, c]. The first is the order in use.
_ORDERS = np.array(list(permutations(range(4))))
_SKEW = np.array([1.0, -1, -1, 1])
_MOST_SAMPLES = 128
_NO_FIT = 0.5  # the residual that stands for a sample that cannot be placed
_FAR_BETTER = 4.0
_BEYOND_GAINS = 0.15  # four times the residual of a typical uncalibrated BPM
_BEYOND_GAINS_OF_MANY = 0.06
_FITS = 0.1
_LEAST_SAMPLES = 12
_LEAST_MOTION = 0.002  # of the mean signal; below it, noise that channels share could pass for motion
_SHARE_OF_MOTION = 0.3  # gain errors of a tenth leak less than this into the residual
_CHANCE = 1e-4


@dataclass(frozen=True, eq=False)
class OrderFits:
    """One BPM's residual, over the mean signal, under each order."""

    rms: Floats
    scatter: Floats  # about its mean, which gain errors hardly change; infinite where that is unknown
    motion: float  # the same measure of all that the signals did, but for the current


@dataclass(frozen=True)
class BetterOrder:
    order: ButtonOrder
    residuals: tuple[float, float]  # with the order in use and with this one
    by_motion: bool  # whether those are the residual's scatter


def fit_orders(response: ResponseMap, signals: Floats) -> OrderFits:
    """`signals` is (n, 4): corrected, positive, and in what is taken for the paper's order."""
    signals = signals[:: len(signals) // _MOST_SAMPLES + 1]
    shares = signals / signals.mean(axis=1, keepdims=True)
    tried = np.moveaxis(shares[:, _ORDERS], 1, 0)
    fit = fit_position(response, tried)
    signed = fit.residual * np.sign((tried - fit.q[..., None] * response.signals(fit.x, fit.y)) @ _SKEW)
    rms = np.sqrt(np.mean(np.where(fit.valid, fit.residual, _NO_FIT) ** 2, axis=1))
    enough = fit.valid.sum(axis=1) >= max(_LEAST_SAMPLES, 0.9 * len(signals))
    scatter = np.full(len(_ORDERS), np.inf)
    scatter[enough] = np.nanstd(signed[enough], axis=1)
    return OrderFits(rms, scatter, float(np.sqrt(shares.var(axis=0).sum())))


def better_order(fits: OrderFits, order: ButtonOrder) -> BetterOrder | None:
    rms, scatter = fits.rms, np.where(fits.rms < _BEYOND_GAINS, fits.scatter, np.inf)
    own = fits.scatter[0]
    if max(_LEAST_MOTION, _SHARE_OF_MOTION * fits.motion, _FAR_BETTER * scatter.min()) < own < np.inf:
        return _choose(order, np.r_[own, scatter[1:]], by_motion=True)
    if rms[0] > max(_BEYOND_GAINS, _FAR_BETTER * rms.min()) and rms.min() < _FITS:
        return _choose(order, rms, by_motion=False)
    return None


def better_for_all(fits: Sequence[OrderFits], order: ButtonOrder) -> BetterOrder | None:
    """For BPMs that are wired alike. Their gain errors differ, so together they show what one alone cannot."""
    # Medians, so that a few faulty BPMs do not speak for the ring; scaled to a normal rms.
    typical = 1.4826 * np.median([each.rms for each in fits], axis=0)
    freedom = max(0.37 * len(fits), 1)  # a median's efficiency
    ratio = max(2.0, float(np.sqrt(fdtri(freedom, freedom, 1 - _CHANCE))))
    if typical[0] > max(_BEYOND_GAINS_OF_MANY, ratio * typical.min()) and typical.min() < _FITS:
        return _choose(order, typical / 1.4826, by_motion=False)
    return None


def _choose(order: ButtonOrder, residuals: Floats, by_motion: bool) -> BetterOrder:
    """Of the orders that fit about as well as the best, one with a name, or else the least changed."""
    slack = _LEAST_MOTION if by_motion else _BEYOND_GAINS_OF_MANY
    good: Bools = residuals <= min(1.5 * residuals.min() + slack, residuals[0] / 2)
    named = [parse_button_order(name) for name in ("ABCD", "paper")]
    options = {_relabelled(order, _ORDERS[index].tolist()): index for index in np.flatnonzero(good)}
    chosen = min(options, key=lambda new: (new not in named, sum(map(str.__ne__, new.labels, order.labels))))
    return BetterOrder(chosen, (float(residuals[0]), float(residuals[options[chosen]])), by_motion)


def _relabelled(order: ButtonOrder, sources: list[int]) -> ButtonOrder:
    return ButtonOrder(tuple(PAPER_LABELS[sources.index(PAPER_LABELS.index(old))] for old in order.labels))
