"""Each button's phasor in each mode, straight from the records' waveforms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Bools, Bytes, Complexes, Floats, Ints, Records, Singles
from nlbpm.beam.optics.demodulation import ModeFit, overlaps, project, solve_modes, subtract
from nlbpm.beam.optics.records import ShotRecords
from nlbpm.beam.optics.ring_motion import RingMotion
from nlbpm.beam.optics.tapers import kept_if_short, tukey
from nlbpm.beam.optics.turn_block import TurnBlock
from nlbpm.beam.optics.white_noise import NoiseMeter
from nlbpm.compiled.parts import entry
from nlbpm.compiled.vectors import LANES
from nlbpm.compiled.wire import ABSENT, read_wire

_SAMPLES = 1 << 15  # of each button, held at a time
_CHANNELS = 5  # the buttons, and q


@dataclass(frozen=True, eq=False)
class ButtonLines:
    """In corrected signals. A BPM that has none is NaN."""

    phasors: Complexes  # (modes, BPMs, 4); they multiply the ring's motion
    gain: Floats  # (modes, BPMs): the error of either part of a phasor, for unit noise on each turn
    charge: Floats  # (modes, BPMs): q, where the motion is; NaN if the record has none
    means: Floats  # (BPMs, 4)
    noise: Floats | None  # of one sample, if it was asked for
    masked: Ints


def button_lines(records: ShotRecords, ring: RingMotion, with_noise: bool) -> ButtonLines:
    """A button follows the current, which need not fall in a straight line. So this fit has a taper."""
    block, basis, modes = ring.block, ring.basis, len(ring.modes)
    bpms, turns, window = len(records.lengths), block.turns, _window(block.turns)
    powers = window * (basis[2::2] ** 2 + basis[3::2] ** 2)
    if min(block.counts().tolist()) < turns:
        # The taper does not soften a record's own ends, so follow the current closely.
        basis = np.vstack([basis, basis[1] ** 2, basis[1] * basis[1] * basis[1]])
    gram, weighted = overlaps(block.usable, basis * np.sqrt(window)), basis * window
    sums, charge = np.zeros((4, bpms, len(basis))), np.zeros((bpms, modes))
    levels, variance = np.full((_CHANNELS, bpms), np.nan), np.zeros((4, bpms))
    for some, series in _series(records, block, levels):
        sums[:, some] = project(series[:4].reshape(4 * len(some), -1), weighted).reshape(4, len(some), -1)
        charge[some] = project(series[4], powers)
        if with_noise:
            fit = solve_modes(sums[:, some], gram[some])
            variance[:, some] = _variances(series[:4], block.usable[some], basis, fit)
    fit = solve_modes(sums, gram)
    fit = ModeFit(fit.coefficients, fit.covariance @ overlaps(block.usable, weighted) @ fit.covariance)
    diagonal = gram.diagonal(0, 1, 2).T[2 : 2 + 2 * modes]
    gains, masked, noise = records.gains, records.masked, None
    if with_noise:
        rounding = np.finfo(np.float32).eps * np.abs(levels[:4].T / gains).max(axis=1)
        noise = np.sqrt(np.sum(variance.T / gains**2, axis=1) / np.where(masked < 0, 4, 3)) + rounding
    return ButtonLines(
        phasors=fit.phasors()[:modes].swapaxes(1, 2) / gains,
        gain=fit.noise_gains()[:modes],
        charge=np.where(records.has_charge, levels[4] + charge.T / (diagonal[::2] + diagonal[1::2]), np.nan),
        means=((fit.coefficients[:, :, 0] + levels[:4]).T - records.pedestals) / gains,
        noise=noise,
        masked=masked,
    )


@kept_if_short
def _window(turns: int) -> Singles:
    return tukey(turns, turns / 8)


@kept_if_short
def _noise_window(turns: int) -> Singles:
    return tukey(turns, turns / 4)


def _variances(buttons: Singles, usable: Bools, basis: Singles, fit: ModeFit) -> list[Floats]:
    """Of each button's noise on one turn."""
    meter, left, variances = NoiseMeter(usable, _noise_window(basis.shape[1])), np.empty_like(buttons[0]), []
    for series, coefficients in zip(buttons, fit.coefficients, strict=True):
        subtract(series, usable, basis, coefficients, left)
        variances.append(meter.variance(left))
    return variances


def _series(records: ShotRecords, block: TurnBlock, levels: Floats) -> Iterator[tuple[Ints, Singles]]:
    """A few BPMs at a time, and their (channels, BPMs, turns) on the block's columns, less their `levels`."""
    together = max(_SAMPLES // block.turns, 1)
    for batch in records.batches:
        data = batch.signals.data()
        for first in range(0, len(batch.places), together):
            places = batch.places[first : first + together]
            series = np.empty((_CHANNELS, len(places), block.turns + LANES), np.float32)
            _decode(places, data, batch.q, records.masked, block.starts, block.usable, series, levels)
            yield places["bpm"], series


@entry
def _decode(
    places: Records,
    data: Bytes,
    charges: Singles,
    masked: Ints,
    starts: Ints,
    usable: Bools,
    series: Singles,
    levels: Floats,
) -> None:
    """Taking a usable turn's level off each series spares the sums' precision.

    Unusable turns and a masked button are zero, and a button with no waveform is NaN.
    """
    turns = series.shape[2] - LANES
    for row in range(len(places)):
        place = places[row]
        good, start, first = usable[place.bpm], starts[place.bpm], 0
        while first < turns and not good[first]:
            first += 1
        count = min(start + place.turns, turns) - first
        for channel in range(_CHANNELS):
            values, is_used = series[channel, row], channel != masked[place.bpm]
            came = first < turns and (channel == 4 or place.starts[channel] != ABSENT)
            if came and channel == 4:
                source, target = charges[place.column + first - start :], values[first:]
                for turn in range(count):
                    target[turn] = source[turn]
            elif came:
                read_wire(
                    data, place.starts[channel], place.kinds[channel], first - start, count, values, first
                )
            level = values[first] if came else np.float32(np.nan)
            levels[channel, place.bpm] = level if is_used else 0.0
            for turn in range(turns):
                values[turn] = values[turn] - level if good[turn] & is_used else np.float32(0)
