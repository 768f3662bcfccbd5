"""The simulated ring's linear optics at its BPMs, and the closed orbit that a kick makes."""

from dataclasses import dataclass, replace

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.config.model_dispersion import read_model_dispersion
from nlbpm.config.ring import Ring

CESR_TUNES = (0.556, 0.637)
_MOMENTUM_COMPACTION = 0.01
_DISPERSION_OVER_ROOT_BETA = 0.3
_MOST_CORRECTORS = 50
_LEAST_SINE = 0.03  # On an integer tune there is no closed orbit.


@dataclass(frozen=True, eq=False)
class Lattice:
    """Arrays are (planes, BPMs): β and dispersion in m, phase in rad."""

    tunes: tuple[float, float]
    beta: Floats
    phase: Floats
    dispersion: Floats
    momentum_compaction: float

    @property
    def correctors(self) -> Ints:
        """The BPMs that have a corrector of each plane beside them: every second one, or fewer."""
        count = self.beta.shape[1]
        wanted = min((count + 1) // 2, _MOST_CORRECTORS)
        return np.asarray(np.arange(wanted) * count // wanted)

    def response(self, places: Ints) -> Floats:
        """The orbit for a kick at each of these BPMs, in mm/mrad: (planes, BPMs, places)."""
        half_turn = np.pi * np.reshape(self.tunes, (2, 1, 1))
        sine = np.sin(half_turn)
        sine = np.copysign(np.maximum(np.abs(sine), _LEAST_SINE), sine)
        # By beam order, not by the phases' sizes, so that a model may give them modulo 2π.
        downstream = np.sign(np.arange(self.beta.shape[1])[:, None] - places)
        advance = downstream * (self.phase[:, :, None] - self.phase[:, None, places])
        size = np.sqrt(self.beta[:, :, None] * self.beta[:, None, places])
        return np.asarray(size * np.cos(advance - half_turn) / (2 * sine))

    def with_beat(self, beat: float) -> "Lattice":
        """The wave that a wrong quadrupole leaves: `beat` rad in phase, and twice that share of β."""
        wave = 2 * self.phase + 1
        return replace(
            self, beta=self.beta / (1 + 2 * beat * np.cos(wave)), phase=self.phase + beat * np.sin(wave)
        )


def design_lattice(count: int, tunes: tuple[float, float]) -> Lattice:
    """Something like a FODO ring, uneven so that no two advances are alike. Fractional tunes gain a whole part."""
    tune_x, tune_y = (tune if tune >= 1 else tune + max(count // 10, 1) for tune in tunes)
    index, plane = np.arange(count), np.arange(2)[:, None]
    beta = 20 + 7 * (-1.0) ** (index + plane) + 2 * np.sin(1.3 * index + plane)
    steps = 1 + 0.2 * np.sin(2.1 * index + 2 * plane)
    share = (np.cumsum(steps, axis=1) - steps / 2) / steps.sum(axis=1, keepdims=True)
    phase = 2 * np.pi * np.array([[tune_x], [tune_y]]) * share
    dispersion = np.sqrt(beta) * [[_DISPERSION_OVER_ROOT_BETA], [0]]
    return Lattice((tune_x, tune_y), beta, phase, dispersion, _MOMENTUM_COMPACTION)


def ring_lattice(ring: Ring) -> Lattice:
    """The ring's model optics where it has them, and the design's elsewhere."""
    optics, model = ring.file.optics, ring.model
    design = design_lattice(len(ring.bpms), (optics.tune_x, optics.tune_y) if optics else CESR_TUNES)
    if model is None:
        return design
    beta, phase = np.array([model.beta_x, model.beta_y]), np.array([model.phase_x, model.phase_y])
    given = read_model_dispersion(ring)
    return Lattice(
        design.tunes,
        np.where(np.isnan(beta), design.beta, beta),
        np.where(np.isnan(phase), design.phase, phase),
        np.where(np.isnan(given.at_bpms.T), design.dispersion, given.at_bpms.T),
        float(np.nan_to_num(given.momentum_compaction)) or design.momentum_compaction,
    )
