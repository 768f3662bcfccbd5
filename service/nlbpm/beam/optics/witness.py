"""Judge each BPM against the motion that the ring shares, and give its phasors with their errors.

A sound BPM is a fixed multiple of that motion from the first turn to the last. So its phasor is taken again under a
few smooth weights in time. How far it wanders between them, beyond its noise, is both an error and a verdict.
"""

from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Bools, Complexes, Floats, Ints
from nlbpm.beam.optics.demodulation import inverses, overlaps, project, white_variance
from nlbpm.beam.optics.lapses import has_lapses
from nlbpm.beam.optics.ring_motion import RingMotion
from nlbpm.beam.optics.robust import median, or_zero, scatter
from nlbpm.beam.optics.significance import least_power, spectrum_freedom
from nlbpm.beam.optics.turn_block import LEAST_NOISE, MIN_TURNS, Singles, taper
from nlbpm.beam.optics.values import OpticsFault

_SHAPES = 4
_CHANCE_WANDER = 2.5  # times the mean square that noise gives; it passes this once in a hundred
_MOST_WANDER = 0.01  # of the phasor
_WANDER_OVER_NOISE, _WANDER_OVER_RING = 4.0, 8.0
_TAPER_FROM = 3.0  # standard deviations between the plain phasor and the tapered one
# A BPM is noisy if it has so many times the median BPM's noise, and that is such a share of its amplitude.
_FAR_NOISIER, _FAR_NOISIER_SHARE = 10.0, 0.05
_NOISIER, _NOISIER_SHARE = 2.5, 0.2  # This holds where the others are alike, and see the motion well.
_NOISE_SCATTERS, _LEAST_FOR_SCATTER = 4.0, 12
_ALIKE = 0.99  # the squared correlation of two modes' sizes in time
_MOST_OF_IT = 0.8  # of the motion's energy
_LEAST_RING = 3  # BPMs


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
    probes = [_Probe(mode.motion, block.usable) for mode in ring.modes]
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
            share = or_zero(np.clip(1 - 2 * (_TAPER_FROM * shift_err / np.abs(shift)) ** 2, 0, 1)) ** 0.25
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
    if np.count_nonzero(seen) >= _LEAST_RING:
        usual = np.maximum(median(wander[seen]), median((wander / size)[seen]) * size)
        limit = np.maximum(limit, _WANDER_OVER_RING * usual)
    return wander > limit


def _is_noisy(amplitude: Floats, noise: Floats, seen: Bools, turns: float) -> Bools:
    """Electronics that drop readings or have the wrong range show as noise, and their amplitude is wrong as well."""
    if np.count_nonzero(seen) < _LEAST_RING:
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


class _Probe:
    """Weights in time for one mode. Their clock is its energy, so that they suit a kick as well as a shaker."""

    def __init__(self, motion: Complexes, usable: Bools) -> None:
        size = np.abs(motion)
        power = size**2 / np.sum(size**2)
        self.size = np.sqrt(np.sum(power * size**2))  # where the energy is
        self.duration = 1 / np.sum(power**2)  # turns
        self._usable, self._window = usable, size * taper(len(size), self.duration / 16)
        time = (2 * np.cumsum(power) - power - 1).astype(np.float32)
        shapes = np.empty((_SHAPES + 2, len(time)), np.float32)
        shapes[0], shapes[1] = 1, np.cos(np.float32(np.pi / 2) * time) ** 2
        for order in range(2, len(shapes)):
            shapes[order] = shapes[order - 1] * time
        self._basis = np.empty((2 * _SHAPES + 2, len(time)), np.float32)
        np.multiply(shapes[1:], motion.real.astype(np.float32), out=self._basis[: _SHAPES + 1])
        np.multiply(shapes[1:], motion.imag.astype(np.float32), out=self._basis[_SHAPES + 1 :])
        shapes *= size.astype(np.float32)
        gram = overlaps(usable, shapes) / 2
        self._means, self._gram = gram[:, 0, 1:], gram[:, 1:, 1:]
        self._taper_gain = np.sqrt(np.maximum(gram[:, 1, 1] / gram[:, 0, 1] ** 2 - 1 / gram[:, 0, 0], 0))
        # Combinations of the shapes that a steady phasor does not move, and in which noise is even and independent.
        steady = np.concatenate(
            [
                -self._means[:, 1:, None] / self._means[:, :1, None],
                np.tile(np.eye(_SHAPES), (len(gram), 1, 1)),
            ],
            axis=2,
        )
        steady = or_zero(steady)
        covariance = steady @ self._gram @ steady.swapaxes(1, 2)
        covariance += 1e-7 * (gram[:, :1, :1] + 1e-30) * np.eye(_SHAPES)
        self._steady, self._inverse = steady, inverses(covariance)
        self._energy = gram[:, 0, 0]

    def is_like(self, other: "_Probe") -> bool:
        """Whether the two modes move on the same turns, and so meet the same noise."""
        one, two = self._window, other._window
        return bool((one @ two) ** 2 > _ALIKE * (one @ one) * (two @ two))

    def noise(self, left: Singles, counts: Ints) -> Floats:
        """On one turn, where the motion is: a large oscillation takes the beam to where a BPM is noisier."""
        variance = white_variance(left, self._usable, self._window) * counts / (counts - 6)
        noise: Floats = np.sqrt(variance) + LEAST_NOISE
        return noise

    def wander(
        self, left: Singles, phasors: Complexes, noise: Floats, is_own: bool
    ) -> tuple[Complexes, Floats, Floats]:
        """What a taper adds to each phasor; the error of that for unit noise; the rms wander beyond the noise."""
        parts = project(left, self._basis)
        sums: Complexes = parts[:, : _SHAPES + 1] - 1j * parts[:, _SHAPES + 1 :]
        # What the envelope missed is common to the BPMs that saw all of it, and moves no advance.
        saw_all = self._energy > _MOST_OF_IT * self._energy.max()
        scale = (saw_all * phasors)[:, None] * self._means[:, :1]
        clear = saw_all & (np.abs(phasors) * np.sqrt(self._energy) > 10 * noise)
        if is_own and np.count_nonzero(clear) >= _LEAST_RING:
            ranked = np.sort((sums / scale)[clear].view(np.float64), axis=0)
            common = (ranked[(len(ranked) - 1) // 2] + ranked[len(ranked) // 2]).view(np.complex128) / 2
            sums = sums - common * scale
        moved = np.einsum("bkl,bl->bk", self._steady, sums)
        square = np.einsum("bk,bkl,bl->b", moved.conj(), self._inverse, moved).real / (2 * _SHAPES)
        excess = np.sqrt(np.maximum(square - _CHANCE_WANDER * noise**2, 0) / self._energy)
        return sums[:, 0] / self._means[:, 0], self._taper_gain, excess
