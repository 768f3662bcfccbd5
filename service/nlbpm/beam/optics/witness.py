"""Judge each BPM against the motion that the ring shares, and give its phasors with their errors.

A sound BPM is a fixed multiple of that motion from the first turn to the last. So its phasor is taken again under a
few smooth weights in time. How far it wanders between them, beyond its noise, is both an error and a verdict.
"""

from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Bools, Complexes, Floats, Ints
from nlbpm.beam.optics.lapses import Lapses
from nlbpm.beam.optics.probe import WEIGHTS, Probe
from nlbpm.beam.optics.ring_motion import RingMotion
from nlbpm.beam.optics.robust import LEAST_RING, median, or_zero, scatter
from nlbpm.beam.optics.significance import least_power, spectrum_freedom
from nlbpm.beam.optics.turn_block import LEAST_NOISE, MIN_TURNS
from nlbpm.beam.optics.values import OpticsFault
from nlbpm.beam.optics.white_noise import NoiseMeter

_MOST_WANDER = 0.01  # of the phasor
_WANDER_OVER_NOISE, _WANDER_OVER_RING = 4.0, 8.0
_TAPER_FROM = 3.0  # standard deviations between the plain phasor and the tapered one
# A BPM is noisy if it has so many times the median BPM's noise, and that is such a share of its amplitude.
_FAR_NOISIER, _FAR_NOISIER_SHARE = 10.0, 0.05
_NOISIER, _NOISIER_SHARE = 2.5, 0.2  # This holds where the others are alike, and see the motion well.
_NOISE_SCATTERS, _LEAST_FOR_SCATTER = 4.0, 12


@dataclass(frozen=True, eq=False)
class Testimony:
    """Of one mode. Phasors multiply the ring's motion in it."""

    phasors: Complexes  # (planes, BPMs)
    errors: Floats  # (planes, BPMs), of either part of a phasor
    wander: Floats  # (planes, BPMs): the part of the error that is not noise
    fault: Ints


def testimonies(ring: RingMotion) -> list[Testimony]:
    """One for each of the ring's modes. Arrays are (modes, planes, BPMs), or (modes, BPMs) of the own planes."""
    block, counts = ring.block, ring.block.counts()
    probe = Probe(ring.motions, block.usable)
    noise, sums, lapses = _read_residuals(ring, probe)
    shift, shift_err, excess = probe.wander(sums, noise)
    # A taper costs a fifth in noise, and so is used only as far as another line is seen to leak in.
    share = np.fmax(1 - 2 * (_TAPER_FROM * shift_err / np.abs(shift)) ** 2, 0) ** 0.25
    phasors = ring.phasors + share * or_zero(shift)
    white = np.hypot(noise * ring.fit.noise_gains()[:, None], or_zero(share * shift_err))
    sizes, errors = np.abs(phasors), np.hypot(white, excess)
    least = 2 * least_power(spectrum_freedom(np.minimum(counts, 2 * probe.durations)))
    results = []
    for index, mode in enumerate(ring.modes):
        own = index, mode.plane
        size = sizes[own]
        seen = (size / white[own]) ** 2 > least[index]
        noisy = _is_noisy(size * probe.sizes[index], noise[own], seen, probe.durations.item(index))
        unlike = _is_unlike(size, white[own], excess[own], seen)
        unlike |= lapses[mode.plane].found(block.positions[mode.plane], block.usable, phasors[own])
        fault = np.where(seen, OpticsFault.NONE.value, OpticsFault.NO_LINE.value)
        fault[noisy] = OpticsFault.NOISY.value
        fault[unlike] = OpticsFault.UNLIKE_RING.value
        fault[counts < MIN_TURNS] = OpticsFault.NO_DATA.value
        results.append(Testimony(phasors[index], errors[index], excess[index], fault))
    return results


def _read_residuals(ring: RingMotion, probe: Probe) -> tuple[Floats, Complexes, dict[int, Lapses]]:
    """The noise on one turn, the probe's sums, and the lapses of each plane's mode."""
    usable, counts = ring.block.usable, ring.block.counts()
    meters = [NoiseMeter(usable, window) for window in probe.windows[: 1 if probe.are_alike() else 2]]
    variance, sums = np.empty(ring.phasors.shape), np.empty((*ring.phasors.shape, WEIGHTS), complex)
    lapses: dict[int, Lapses] = {}
    for plane in (0, 1):
        left = ring.residuals(plane)
        variance[:, plane], sums[:, plane] = [meter.variance(left) for meter in meters], probe.sums(left)
        for mode, motion in zip(ring.modes, ring.motions, strict=True):
            if mode.plane == plane:
                lapses[plane] = Lapses(left, motion)
    noise = np.sqrt(variance * (counts / (counts - 6))) + LEAST_NOISE
    for index, mode in enumerate(ring.modes):
        own = index, mode.plane
        probe.take_out_common(index, sums[own], ring.phasors[own], noise[own])
    return noise, sums, lapses


def _is_unlike(size: Floats, error: Floats, wander: Floats, seen: Bools) -> Bools:
    limit = np.maximum(_MOST_WANDER * size, _WANDER_OVER_NOISE * error)
    if np.count_nonzero(wander > limit) and np.count_nonzero(seen) >= LEAST_RING:
        usual = np.maximum(median(wander[seen]), median((wander / size)[seen]) * size)
        limit = np.maximum(limit, _WANDER_OVER_RING * usual)
    return wander > limit


def _is_noisy(amplitude: Floats, noise: Floats, seen: Bools, turns: float) -> Bools:
    """Electronics that drop readings or have the wrong range show as noise, and their amplitude is wrong as well."""
    share = noise / amplitude
    if not np.count_nonzero(share > _FAR_NOISIER_SHARE) or np.count_nonzero(seen) < LEAST_RING:
        return np.zeros(len(seen), bool)
    over_ring = noise / median(noise[seen])
    noisy: Bools = (over_ring > _FAR_NOISIER) & (share > _FAR_NOISIER_SHARE)
    usual_share = median(share[seen])
    if (
        usual_share < _NOISIER_SHARE
        and np.count_nonzero(seen) >= _LEAST_FOR_SCATTER
        and turns > 4 * MIN_TURNS
    ):
        limit = max(_NOISIER, np.exp(_NOISE_SCATTERS * scatter(np.log(over_ring[seen]))))
        noisy |= (over_ring > limit) & (share > max(_NOISIER_SHARE, _NOISIER * usual_share))
    return noisy
