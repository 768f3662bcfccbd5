"""From the beam to the counts that the BPMs' electronics send. Buttons are in the paper's order."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Complexes, Floats, Ints
from nlbpm.config.keys.limits import Limits
from nlbpm.config.ring import Bpm
from nlbpm.maps.response import ResponseMap
from nlbpm.simulator.beam import FULL_CURRENT, Beam

_CENTRED_COUNTS = 16384.0
_SIGNAL_OVER_NOISE = 16384 / 9  # CESR's, in one turn
_HEADROOM = 1.25  # for gains and noise
# The pretzel, a sweep of 5 × 3 mm and the shakers together stay in this box.
_BOX: Complexes = (22 * np.linspace(-1, 1, 9)[:, None] + 8j * np.linspace(-1, 1, 5)).ravel()
_FACTORS = np.linspace(1, 0.01, 100)
_SAMPLES_AT_ONCE = 32768


class Fault(IntEnum):
    NONE = 0
    SILENT = 1
    INVALID = 2
    DEAD_BUTTON = 3
    SATURATED = 4
    NAN = 5
    CLOCK_ZERO = 6
    CLOCK_FROZEN = 7
    CLOCK_BACK = 8
    CLOCK_AHEAD = 9
    WEAK_BUTTON = 10
    FROZEN = 11


def _in_own_frame(bpm: Bpm, positions: Complexes) -> tuple[Floats, Floats]:
    own = positions * np.exp(-1j * bpm.roll) + complex(*bpm.offset)
    return own.real, own.imag


def size_up(bpms: Sequence[Bpm], limits: Limits, turns_scale: float) -> tuple[Floats, Floats]:
    """Each BPM's factor on the orbit that keeps it where its map is trusted, and its q at full current."""
    room, charge = np.empty(len(bpms)), np.empty(len(bpms))
    for index, bpm in enumerate(bpms):
        fits = bpm.map.trusted(*_in_own_frame(bpm, _BOX * _FACTORS[:, None])).all(axis=1)
        room[index] = _FACTORS[fits.argmax() if fits.any() else -1]
        noise = max(bpm.noise, bpm.turns_noise)
        counts = max(_CENTRED_COUNTS, _SIGNAL_OVER_NOISE * noise, limits.min_sum or 0)
        charge[index] = counts / bpm.map.signals(0.0, 0.0).mean()
        if limits.saturation:
            peak = np.nan_to_num(bpm.map.signals(*_in_own_frame(bpm, room[index] * _BOX)), nan=1).max()
            most = max(limits.saturation - max(bpm.pedestals), 0) / (_HEADROOM * peak * max(turns_scale, 1))
            charge[index] = min(charge[index], most)
    return room, charge


class Electronics:
    """That of the BPMs which one simulator serves. Each method takes their `faults`, which act on button 1."""

    def __init__(
        self, bpms: Sequence[Bpm], limits: Limits, gains: Floats, scales: Floats, charge: Floats
    ) -> None:
        self.weak_gain = 1.0
        self._bpms, self._gains, self._charge = bpms, gains, charge / FULL_CURRENT
        self._unroll = scales * np.exp(-1j * np.array([bpm.roll for bpm in bpms]))
        self._offset = np.array([complex(*bpm.offset) for bpm in bpms])
        self._pedestals = np.array([bpm.pedestals for bpm in bpms])
        self._noise = np.array([bpm.noise for bpm in bpms])
        self._turns_noise = np.array([bpm.turns_noise for bpm in bpms])
        self._turn_offset = np.array([bpm.turn_offset for bpm in bpms])
        # Rounded up, so that it still reaches the limit in a waveform's single precision.
        self._clip = limits.saturation and float(np.nextafter(np.float32(limits.saturation), np.inf))
        members: dict[ResponseMap, list[int]] = {}
        for index, bpm in enumerate(bpms):
            members.setdefault(bpm.map, []).append(index)
        self._groups = [(response, np.array(indices)) for response, indices in members.items()]

    def signals(self, orbit: Complexes, current: float, faults: Ints, rng: np.random.Generator) -> Floats:
        """(BPMs, 4)."""
        own = orbit * self._unroll + self._offset
        phi = np.empty((len(own), 4))
        for response, at in self._groups:
            phi[at] = response.signals(own.real[at], own.imag[at])
        raw: Floats = rng.standard_normal(phi.shape) * self._noise[:, None]
        self._digitise(phi[:, :, None], raw[:, :, None], current, faults, slice(None))
        return raw

    def record(
        self,
        orbit: Complexes,
        modes: Complexes,
        beam: Beam,
        current: float,
        turns: int,
        faults: Ints,
        rng: np.random.Generator,
    ) -> NDArray[np.float32]:
        """(BPMs, 4, turns), made in blocks, of which none holds the interpreter for long."""
        waves = np.exp(2j * np.pi * np.outer(beam.tunes, np.arange(turns)))
        basis = np.vstack([np.ones(turns), waves.real, -waves.imag])
        centre = orbit * self._unroll + self._offset
        modes = self._as_seen(modes, np.array(beam.tunes))
        x, y = (
            np.vstack([mean, modes[:, plane].real, modes[:, plane].imag]).T
            for plane, mean in enumerate((centre.real, centre.imag))
        )
        raw = np.empty((len(orbit), 4, turns), np.float32)
        step = max(_SAMPLES_AT_ONCE // turns, 1)
        for response, members in self._groups:
            for at in np.split(members, range(step, len(members), step)):
                phi = response.signals(x[at] @ basis, y[at] @ basis)
                block = rng.standard_normal((len(at), 4, turns), np.float32)
                block *= self._turns_noise[at, None, None].astype(np.float32)
                self._digitise(phi.transpose(0, 2, 1).astype(np.float32, "C"), block, current, faults[at], at)
                raw[at] = block
        return raw

    def lockin(
        self,
        plane: int,
        orbit: Complexes,
        modes: Complexes,
        beam: Beam,
        current: float,
        faults: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        """(BPMs, 8) for one mode: amplitudes then phases, or I then Q."""
        own = orbit * self._unroll + self._offset
        along_x, along_y = self._as_seen(modes, np.array(beam.tunes))[plane, :, :, None]
        phasors = np.empty((len(own), 4), complex)
        for response, at in self._groups:
            slope_x, slope_y = np.nan_to_num(response.gradient(own.real[at], own.imag[at]))
            phasors[at] = slope_x * along_x[at] + slope_y * along_y[at]
        phasors *= current * self._charge[:, None]
        phasors[faults == Fault.DEAD_BUTTON, 0] = 0
        phasors[faults == Fault.WEAK_BUTTON, 0] *= self.weak_gain
        inputs = [bpm.lockin[plane] for bpm in self._bpms]
        noise = np.array([[each.noise if each else 0.0] for each in inputs])
        phasors = (phasors + noise * rng.standard_normal((len(own), 8)).view(complex)) * self._gains
        phasors[faults == Fault.NAN, 0] = complex(np.nan, np.nan)
        unit = np.array([[(each and each.radians_per_unit) or np.nan] for each in inputs])
        polar = np.hstack([np.abs(phasors), np.angle(phasors) / unit])
        return np.where(np.isnan(unit), np.hstack([phasors.real, phasors.imag]), polar)

    def _as_seen(self, modes: Complexes, tunes: Floats) -> Complexes:
        """On each BPM's own axes, and from its own first sample."""
        cos, sin = self._unroll.real, -self._unroll.imag
        turned = np.stack([cos * modes[:, 0] + sin * modes[:, 1], cos * modes[:, 1] - sin * modes[:, 0]], 1)
        return np.asarray(turned * np.exp(2j * np.pi * tunes[:, None, None] * self._turn_offset))

    def _digitise(
        self, phi: NDArray[Any], raw: NDArray[Any], current: float, faults: Ints, at: Ints | slice
    ) -> None:
        """`raw` comes holding the noise. Both arrays are (BPMs, 4, samples), and both are overwritten."""
        phi[np.isnan(phi)] = 0  # A beam beyond the wall gives no signal.
        if faulty := faults.any():
            phi[faults == Fault.DEAD_BUTTON, 0] = 0
            phi[faults == Fault.WEAK_BUTTON, 0] *= self.weak_gain
        phi *= (current * self._charge[at, None, None]).astype(phi.dtype)
        raw += phi
        raw *= self._gains[at, :, None].astype(raw.dtype)
        raw += self._pedestals[at, :, None].astype(raw.dtype)
        if self._clip:
            np.minimum(raw, self._clip, out=raw)
        if faulty:
            saturated = faults == Fault.SATURATED
            raw[saturated, 0] = self._clip or FULL_CURRENT * self._charge[at][saturated, None]
            raw[faults == Fault.NAN, 0] = np.nan
