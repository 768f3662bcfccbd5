"""Where the beam is. It depends only on the controls and the time, so separate simulators agree on it.

A position is a complex number, x + iy, in mm on the ring's axes.
"""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nlbpm.arrays import Complexes, Floats
from nlbpm.simulator.lattice import Lattice

FULL_CURRENT = 100.0  # mA
RF_FREQUENCY = 500e6  # Hz
_REFILL_NS = 120 * 10**9
_LIFETIME_NS = 600 * 10**9
_VERTICAL_PRETZEL = 0.2  # of the horizontal one
_MM_A_METRE = 1e3
_SWEEP_FRAMES = (37, 23)
_GOLDEN_STEP = 0x9E3779B9  # of 2**32


def golden_angle(count: int) -> float:
    """Angles that keep as far as any can from those of the counts just before."""
    return 2 * math.pi * (count * _GOLDEN_STEP % 2**32) / 2**32


def corrector_names(lattice: Lattice, plane: int) -> list[str]:
    return [f"COR:{'XY'[plane]}{number}" for number in range(1, len(lattice.correctors) + 1)]


@dataclass(frozen=True, eq=False)
class Beam:
    """The beam under one set of controls. It never changes, so a record can be made from it in a thread."""

    still: Complexes  # the closed orbit without jitter and sweep
    jitter: Complexes
    sweep: tuple[Floats, Floats]
    modes: Complexes  # (betatron modes, planes, BPMs): x(n) = Re(modes[:, 0] · exp(2πi · tune · n))
    tunes: tuple[float, float]
    refilled: float  # the current just after a refill

    def orbit(self, frame: int) -> Complexes:
        across, up = (math.cos(2 * math.pi * (frame % period) / period) for period in _SWEEP_FRAMES)
        swept = across * self.sweep[0] + 1j * up * self.sweep[1]
        return np.asarray(self.still + self.jitter * cmath.exp(1j * golden_angle(frame)) + swept)

    def current(self, stamp: int) -> float:
        return self.refilled * math.exp(-(stamp % _REFILL_NS) / _LIFETIME_NS)


class Machine:
    """`room` is each BPM's factor on the pretzel, the separators and the sweep: under 1 where its chamber is small."""

    def __init__(self, lattice: Lattice, room: Floats) -> None:
        self.lattice, self.room = lattice, room
        self.response = lattice.response(lattice.correctors)
        self._correctors = [corrector_names(lattice, plane) for plane in (0, 1)]
        self._stray = lattice.response(np.array([min(1, len(room) - 1)]))[:, :, 0]
        self._envelope = np.sqrt(lattice.beta / lattice.beta.max(axis=1, keepdims=True))
        wave = self._envelope * np.cos(lattice.phase - lattice.phase[:, :1] + 1)
        wave /= np.abs(wave).max(axis=1, keepdims=True)
        self._pretzel = room * (wave[0] + 1j * _VERTICAL_PRETZEL * wave[1])
        separated = self._envelope * np.sin(lattice.phase - lattice.phase[:, :1] + 1)
        self._separated = room * separated / np.abs(separated).max(axis=1, keepdims=True)

    def beam(self, controls: Mapping[str, float]) -> Beam:
        momentum = (1 - controls["RF_FREQUENCY"] / RF_FREQUENCY) / self.lattice.momentum_compaction
        x, y = (
            self.response[plane] @ [controls[name] for name in self._correctors[plane]]
            + self._stray[plane] * controls[f"KICK_{letter}"]
            + self._separated[plane] * controls[f"SEPARATOR_{letter}"]
            + self.lattice.dispersion[plane] * momentum * _MM_A_METRE
            for plane, letter in enumerate("XY")
        )
        return Beam(
            still=controls["PRETZEL"] * self._pretzel + x + 1j * y,
            jitter=controls["JITTER"] * np.exp(1j * self.lattice.phase[0]),
            sweep=(controls["SWEEP_X"] * self.room, controls["SWEEP_Y"] * self.room),
            modes=self._modes(controls),
            tunes=(controls["TUNE_X"], controls["TUNE_Y"]),
            refilled=controls["CURRENT"] * controls["BEAM"],
        )

    def _modes(self, controls: Mapping[str, float]) -> Complexes:
        """Coupled as by the difference resonance alone: C̄ is COUPLING times a rotation by φx − φy."""
        beta, coupling = self.lattice.beta, controls["COUPLING"]
        free = np.sqrt(beta) * np.exp(1j * self.lattice.phase)
        sizes = np.array([controls["SHAKER_X"], controls["SHAKER_Y"]]) / np.sqrt(beta.max(axis=1))
        mixing = np.array([[1, -coupling], [coupling, 1]]) * sizes[:, None]
        return np.asarray(mixing[:, :, None] * free)
