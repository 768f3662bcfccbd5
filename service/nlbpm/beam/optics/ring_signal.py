"""One plane's turns summed over the BPMs, each matched to its own phasor, and the spectrum of that."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from nlbpm.arrays import Bools, Complexes, Floats, Ints, Singles
from nlbpm.beam.optics.tapers import hann, kept_if_short
from nlbpm.beam.optics.turn_block import TurnBlock
from nlbpm.beam.optics.turn_sums import CACHED_TURNS
from nlbpm.beam.optics.white_noise import noise_level
from nlbpm.compiled.parts import summing_entry

_HANN_REACH = 2.0  # widths; a steady line is this broad already
_CLEAR_OF_NOISE, _DYNAMIC_RANGE = 25.0, 1e-7  # in power
_NOISE_TURNS = 2048


class RingSignal(NamedTuple):
    """For motion z, it is (`weight` · z + `mirror` · conj z) / 2 on each turn, and noise."""

    values: Singles  # (real and imaginary part, turns)
    weight: Floats
    mirror: Complexes


class Sidebands(NamedTuple):
    """What the ring's signal holds about a steady line."""

    reach: float  # in tune, from the line to the farthest of them
    noise: float  # the variance of the motion, as one turn gives it
    stronger: list[
        float
    ]  # the distances in tune at which there is more power than in the line, the most first


def ring_signal(values: Singles, block: TurnBlock, phasors: Complexes, weights: Floats) -> RingSignal:
    turns = block.turns
    signal = RingSignal(np.zeros((2, turns), np.float32), np.zeros(turns), np.zeros(turns, np.complex128))
    _add_bpms(
        values, block.usable, block.counts(), phasors, weights, *signal[:2], signal.mirror.view(np.float64)
    )
    return signal


def ring_noise(left: RingSignal, stop: int) -> float:
    """The variance of the motion, as one of the turns before `stop` gives it."""
    return noise_level(_spectrum(left, None, min(stop, _NOISE_TURNS)))


def find_sidebands(left: RingSignal, rotation: Complexes, stop: int, farthest: float) -> Sidebands:
    """From what a steady line of size 1 leaves of the turns before `stop`."""
    power = _spectrum(left, rotation, stop)
    distances, noise = _distances(len(power)), noise_level(power)
    # Real noise is seldom white, and only that near the line counts.
    local = noise_level(power[distances < max(2 * farthest, 64 / stop)])
    is_near = distances < farthest + _HANN_REACH / stop
    near = power[is_near]
    bar = max(_CLEAR_OF_NOISE * max(noise, local), _DYNAMIC_RANGE * max(stop, near.item(near.argmax())))
    reach = max(distances[is_near][near > bar].tolist(), default=0.0) - _HANN_REACH / stop
    bins = (power > stop / 1.5).nonzero()[0]  # the power of a line of size 1, under Hann's window
    if len(bins):
        bins = bins[(-power[bins]).argsort(kind="stable")]
    stronger = [(at if 2 * at < len(power) else at - len(power)) / len(power) for at in bins.tolist()]
    return Sidebands(max(reach, 0.0), noise, stronger)


def _spectrum(signal: RingSignal, rotation: Complexes | None, stop: int) -> Singles:
    """The power about the carrier, if there is one, in an FFT's order: white noise gives its variance."""
    values = np.zeros(scipy.fft.next_fast_len(stop), np.complex64)
    window = hann(stop) * (2 / signal.weight[signal.weight.argmax()]).astype(np.float32)
    values.real[:stop], values.imag[:stop] = signal.values[:, :stop] * window
    if rotation is not None:
        values[:stop] *= rotation[:stop].astype(np.complex64).conj()
    power: Singles = np.abs(scipy.fft.fft(values, overwrite_x=True)) ** 2
    return power


@kept_if_short
def _distances(bins: int) -> Floats:
    """In tune, from the carrier."""
    distances: Floats = np.abs(scipy.fft.fftfreq(bins))
    return distances


@summing_entry
def _add_bpms(
    values: Singles,
    usable: Bools,
    counts: Ints,
    phasors: Complexes,
    weights: Floats,
    sums: Singles,
    weight: Floats,
    mirror: Floats,
) -> None:
    """A turn's `weight` and `mirror`, whose parts alternate, are those of all BPMs less those that lack it."""
    turns = len(weight)
    for start in range(0, turns, CACHED_TURNS):
        count = min(CACHED_TURNS, turns - start)
        real_sums, imaginary_sums = sums[0, start:], sums[1, start:]
        ring_weight = ring_real = ring_imaginary = 0.0
        for bpm in range(len(values)):
            real, imaginary, data = phasors[bpm].real, -phasors[bpm].imag, values[bpm, start:]
            pull_real, pull_imaginary = weights[bpm] * real, weights[bpm] * imaginary
            for turn in range(count):
                real_sums[turn] += np.float32(pull_real) * data[turn]
                imaginary_sums[turn] += np.float32(pull_imaginary) * data[turn]
            own_weight = pull_real * real + pull_imaginary * imaginary
            own_real, own_imaginary = pull_real * real - pull_imaginary * imaginary, 2 * pull_real * imaginary
            ring_weight += own_weight
            ring_real += own_real
            ring_imaginary += own_imaginary
            for turn in range(start, start + count if counts[bpm] < turns and own_weight != 0 else 0):
                if not usable[bpm, turn]:
                    weight[turn] -= own_weight
                    mirror[2 * turn] -= own_real
                    mirror[2 * turn + 1] -= own_imaginary
        for turn in range(start, start + count):
            weight[turn] += ring_weight
            mirror[2 * turn] += ring_real
            mirror[2 * turn + 1] += ring_imaginary
