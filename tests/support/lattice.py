"""A FODO ring in pyAT, with its tracking and its optics: truth that the product did not make."""

import contextlib
import io
import warnings
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from nlbpm.beam.optics.solver import ModelOptics

with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
    import at

CESR_TUNES = (0.556, 0.637)


@dataclass(frozen=True)
class Lattice:
    """Arrays have the BPMs on their first axis and the planes on their last."""

    ring: at.Lattice
    monitors: np.ndarray
    names: list
    s: np.ndarray  # m
    tunes: np.ndarray  # fractional
    beta: np.ndarray
    alpha: np.ndarray
    phase: np.ndarray  # rad, from the ring's start

    @property
    def advance(self):
        """As the product gives it: in [0, 2π), and NaN at the first BPM."""
        return np.diff(self.phase, axis=0, prepend=np.nan) % (2 * np.pi)

    @property
    def model(self):
        return ModelOptics(*self.beta.T, *self.alpha.T, *self.phase.T)

    @cached_property
    def cbar(self):
        """C̄ = Gₐ C G_b⁻¹, shape (BPMs, 2, 2), where G takes a mode to its normalised coordinates."""
        # pyAT 0.9 carries C along the ring wrongly, so each BPM is made the ring's start in turn.
        coupling = np.array([at.linopt4(self.ring.rotate(int(index)))[0].C for index in self.monitors])
        root, zero = np.sqrt(self.beta), np.zeros_like(self.beta)
        g_a, g_b = np.array([[1 / root, zero], [self.alpha / root, root]]).transpose(3, 2, 0, 1)
        return g_a @ coupling @ np.linalg.inv(g_b)

    def track(self, turns, amplitudes):
        """x and y in mm, each (BPMs, turns), after a kick to about these amplitudes at the largest β."""
        start = np.zeros(6)
        start[[0, 2]] = 1e-3 * np.asarray(amplitudes) * np.sqrt(self.beta[0] / self.beta.max(axis=0))
        start[[1, 3]] = -start[[0, 2]] * self.alpha[0] / self.beta[0]
        seen = self.ring.track(start, nturns=turns, refpts=self.monitors)[0]
        return 1e3 * seen[0, 0], 1e3 * seen[2, 0]


@cache
def fodo_lattice(bpms=100, tunes=CESR_TUNES, skew=0.0, gradient_error=0.0):
    """A BPM at each of an even number of quadrupoles, ten at least.

    `skew` and `gradient_error` are the strengths, in 1/m, of thin lenses added once the tunes are set.
    """
    cells = bpms // 2
    elements = []
    for index in range(bpms):
        elements += [
            at.Monitor(f"BPM{index + 1:03}"),
            at.Quadrupole("QD" if index % 2 else "QF", 0.4, -0.4 if index % 2 else 0.4),
            at.Drift("D", 7.0 + 0.2 * np.sin(index)),  # uneven, so that no two advances are alike
        ]
    ring = at.Lattice(elements, energy=5.3e9, periodicity=1)
    _set_tunes(ring, np.asarray(tunes) + max(cells // 5, 1))
    ring.insert(3 * (bpms // 3), at.ThinMultipole("ERRORS", [0, skew], [0, gradient_error]))
    monitors = ring.get_uint32_index(at.Monitor)
    _, whole, optics = at.linopt4(ring, refpts=monitors)
    return Lattice(
        ring=ring,
        monitors=monitors,
        names=[ring[index].FamName for index in monitors],
        s=optics.s_pos,
        tunes=whole.tune % 1,
        beta=optics.beta,
        alpha=optics.alpha,
        phase=optics.mu,
    )


def _set_tunes(ring, wanted):
    """Newton's method on the two families, from the thin-lens solution."""
    families = ring["QF"], ring["QD"]

    def tunes_at(strengths):
        for family, strength in zip(families, strengths, strict=True):
            for quadrupole in family:
                quadrupole.K = strength
        return at.linopt2(ring, refpts=range(len(ring) + 1))[2].mu[-1] / (2 * np.pi)

    strengths = np.array([1, -1]) * 2 * np.sin(np.pi * wanted / len(families[0])) / (7.27 * 0.4)
    now = tunes_at(strengths)
    slopes = np.column_stack([(tunes_at(strengths + step) - now) / 1e-5 for step in 1e-5 * np.eye(2)])
    for _ in range(20):
        strengths -= np.linalg.solve(slopes, now - wanted)
        now = tunes_at(strengths)
        if np.abs(now - wanted).max() < 1e-7:
            return
    raise AssertionError(f"the lattice reached tunes {now}, not {wanted}")


def write_model(path, lattice):
    columns = np.column_stack([lattice.beta, lattice.phase / (2 * np.pi)]).tolist()
    rows = [f'"{name}" {" ".join(map(str, row))}' for name, row in zip(lattice.names, columns, strict=True)]
    path.write_text("\n".join(["* NAME BETX BETY MUX MUY", "$ %s %le %le %le %le", *rows]))
