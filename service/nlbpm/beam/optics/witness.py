"""Judge each BPM against the motion that the ring shares, and give its phasors with their errors.

A sound BPM is a fixed multiple of that motion from the first turn to the last. So its phasor is taken again under a
few smooth weights in time. How far it wanders between them, beyond its noise, is both an error and a verdict.
"""

from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Bools, Complexes, Floats, Ints
from nlbpm.beam.optics.lapses import has_lapses
from nlbpm.beam.optics.probe import Probe
from nlbpm.beam.optics.ring_motion import RingMotion
from nlbpm.beam.optics.robust import LEAST_RING, median, or_zero, scatter
from nlbpm.beam.optics.significance import least_power, spectrum_freedom
from nlbpm.beam.optics.turn_block import MIN_TURNS
from nlbpm.beam.optics.values import OpticsFault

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
    """One for each of the ring's modes."""
    block = ring.block
    counts = block.counts()
    probes = [Probe(mode.motion, block.usable) for mode in ring.modes]
    phasors = np.array([ring.fit.phasors(index) for index in range(len(probes))])
    gains = [ring.fit.noise_gain(index) for index in range(len(probes))]
    noise, white, excess = np.empty((3, *phasors.shape))  # (modes, planes, BPMs)
    lapses = np.zeros((len(probes), len(counts)), bool)
    are_alike = probes[0].is_like(probes[-1])
    for plane in (0, 1):
        left = ring.residuals(plane)
        for index, (mode, probe) in enumerate(zip(ring.modes, probes, strict=True)):
            noise[index, plane] = noise[0, plane] if index and are_alike else probe.noise(left, counts)
            white[index, plane] = noise[index, plane] * gains[index]
            shift, shift_gain, excess[index, plane] = probe.wander(
                left, phasors[index, plane], noise[index, plane], is_own=plane == mode.plane
            )
            # A taper costs a fifth in noise, and so is used only as far as another line is seen to leak in.
            shift_err = shift_gain * noise[index, plane]
            share = np.fmax(1 - 2 * (_TAPER_FROM * shift_err / np.abs(shift)) ** 2, 0) ** 0.25
            phasors[index, plane] += share * or_zero(shift)
            white[index, plane] = np.hypot(white[index, plane], or_zero(share * shift_err))
            if plane == mode.plane:
                lapses[index] = has_lapses(
                    left, block.positions[plane], block.usable, mode.motion, phasors[index, plane]
                )
    results = []
    for index, (mode, probe) in enumerate(zip(ring.modes, probes, strict=True)):
        own = index, mode.plane
        freedom = spectrum_freedom(np.minimum(counts, 2 * probe.duration))
        size = np.abs(phasors[own])
        seen = (size / white[own]) ** 2 > 2 * least_power(freedom)
        fault = np.where(seen, OpticsFault.NONE, OpticsFault.NO_LINE)
        fault[_is_noisy(size * probe.size, noise[own], seen, probe.duration)] = OpticsFault.NOISY
        fault[_is_unlike(size, white[own], excess[own], seen) | lapses[index]] = OpticsFault.UNLIKE_RING
        fault[counts < MIN_TURNS] = OpticsFault.NO_DATA
        results.append(Testimony(phasors[index], np.hypot(white[index], excess[index]), excess[index], fault))
    return results


def _is_unlike(size: Floats, error: Floats, wander: Floats, seen: Bools) -> Bools:
    limit = np.maximum(_MOST_WANDER * size, _WANDER_OVER_NOISE * error)
    if np.count_nonzero(seen) >= LEAST_RING:
        usual = np.maximum(median(wander[seen]), median((wander / size)[seen]) * size)
        limit = np.maximum(limit, _WANDER_OVER_RING * usual)
    return wander > limit


def _is_noisy(amplitude: Floats, noise: Floats, seen: Bools, turns: float) -> Bools:
    """Electronics that drop readings or have the wrong range show as noise, and their amplitude is wrong as well."""
    if np.count_nonzero(seen) < LEAST_RING:
        return np.zeros(len(seen), bool)
    over_ring, share = noise / median(noise[seen]), noise / amplitude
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
