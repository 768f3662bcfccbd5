"""Real lattices in pyAT with wrong quadrupoles, their twiss tables, and free and driven motion in them."""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files

import numpy as np

from nlbpm.beam.optics.values import TurnRecord
from nlbpm.config.model_optics import read_model_optics
from support.lattice import at

EXCITER = "SHAKER"


@dataclass(frozen=True, eq=False)
class Machine:
    """Arrays have the planes, or the modes, on their first axis and the BPMs on the next. Positions are in mm."""

    ring: at.Lattice

    @cached_property
    def monitors(self):
        return self.ring.get_uint32_index(at.Monitor)

    @cached_property
    def names(self):
        return [self.ring[index].FamName for index in self.monitors]

    @cached_property
    def twiss(self):
        """At the ring's start and after each element."""
        return at.linopt4(self.ring, refpts=range(len(self.ring) + 1))[2]

    @cached_property
    def whole_tunes(self):
        return self.twiss.mu[-1] / (2 * np.pi)

    @property
    def tunes(self):
        return self.whole_tunes % 1

    @property
    def beta(self):
        return self.twiss.beta[self.monitors].T

    @property
    def phase(self):
        return self.twiss.mu[self.monitors].T

    @cached_property
    def cbar12(self):
        """From pyAT's one-turn matrix at each BPM, by Sagan and Rubin's formula."""
        turn, along = self._matrices
        turns = along[self.monitors] @ turn @ np.linalg.inv(along[self.monitors])
        m, n = turns[:, :2, 2:], turns[:, 2:, :2]
        h = m + np.array([[n[:, 1, 1], -n[:, 0, 1]], [-n[:, 1, 0], n[:, 0, 0]]]).transpose(2, 0, 1)
        split = np.einsum("bii->b", turns[:, :2, :2] - turns[:, 2:, 2:])
        root = np.sqrt(split**2 + 4 * np.linalg.det(h))
        gamma = np.sqrt((1 + np.abs(split) / root) / 2)
        return -h[:, 0, 1] * np.sign(split) / (gamma * root * np.sqrt(self.beta.prod(axis=0)))

    @cached_property
    def _matrices(self):
        """Of one turn, and from the start to each element's entrance."""
        return at.find_m44(self.ring, refpts=range(len(self.ring)))

    @cached_property
    def modes(self):
        """(modes, planes, BPMs): the eigenvectors of one turn at each BPM, with an rms of 1 in their own plane."""
        turn, along = self._matrices
        values, vectors = np.linalg.eig(turn)
        picks = [np.abs(values - np.exp(2j * np.pi * tune)).argmin() for tune in self.tunes]
        modes = (along[self.monitors] @ vectors[:, picks])[:, [0, 2]].T
        return np.array([mode / np.sqrt(np.mean(np.abs(mode[own]) ** 2)) for own, mode in enumerate(modes)])

    def kicked(self, turns, size=0.2, envelopes=(1.0, 1.0)):
        """(planes, BPMs, turns). Each mode's complex envelope is a closed form."""
        rotations = np.exp(2j * np.pi * np.outer(self.tunes, np.arange(turns)))
        motions = size * rotations * np.array([np.broadcast_to(each, turns) for each in envelopes])
        return np.einsum("mpb,mt->pbt", self.modes, motions).real

    def tracked(self, turns, size=0.2):
        """The same by tracking, sextupoles and all."""
        start = np.zeros(6)
        start[[0, 2]] = 1e-3 * size * np.sqrt(self.twiss.beta[0] / self.beta.mean(axis=1))
        return 1e3 * self.ring.track(start, nturns=turns, refpts=self.monitors)[0][[0, 2], 0]

    def driven(self, turns, tunes, size=0.2, ramp=2000):
        """Kicked at the exciter on every turn, after a slow rise that leaves no free motion."""
        turn, along = self._matrices
        place = self.ring.get_uint32_index(EXCITER)[0]
        back = np.linalg.inv(along[place])[:, [1, 3]]
        count = np.arange(-ramp, turns)
        rise = np.sin(np.pi / 2 * np.clip(1 + count / max(ramp, 1), 0, 1)) ** 2
        kicks = back @ (rise * np.cos(2 * np.pi * np.outer(tunes, count) + [[0.7], [2.1]]))
        before = np.zeros((len(count) + 1, 4))
        for index, kick in enumerate(kicks.T):
            before[index + 1] = turn @ (before[index] + kick)
        states = before[ramp:-1].T + (self.monitors > place)[:, None, None] * kicks[:, ramp:]
        motion = (along[self.monitors] @ states)[:, [0, 2]].swapaxes(0, 1)
        return motion * size / np.sqrt(2 * np.mean(motion**2, axis=(1, 2), keepdims=True))

    def write_table(self, path, bpms_only=False):
        twiss, lines = self.twiss, []
        for index, element in enumerate(self.ring):
            name = element.FamName
            if not (isinstance(element, at.Monitor) or name == EXCITER):
                name = f"{'Q' if isinstance(element, at.Quadrupole) else 'E'}{index}"
                if bpms_only:
                    continue
            after, strength = twiss[index + 1], getattr(element, "K", 0.0) * element.Length
            numbers = [
                after.s_pos,
                element.Length,
                strength,
                0,
                *after.beta,
                *after.alpha,
                *after.mu / (2 * np.pi),
            ]
            lines.append(f'"{name}" ' + " ".join(f"{number:.10g}" for number in numbers))
        head = [f"@ Q{plane + 1} %le {tune:.10g}" for plane, tune in enumerate(self.whole_tunes)]
        head += ["* NAME S L K1L K2L BETX BETY ALFX ALFY MUX MUY", "$ %s" + " %le" * 10]
        path.write_text("\n".join([*head, *lines, ""]))
        return path

    def model(self, folder, bpms_only=False, exciter=None):
        table = self.write_table(folder / "twiss.tfs", bpms_only)
        return read_model_optics(table, self.names, (exciter, exciter))


@cache
def design(name="soleil.m"):
    """One of pyAT's own lattices, with BPMs named in order and an exciter a third of the way round."""
    ring = at.load_lattice(files("machine_data") / name).disable_6d(copy=True)
    elements = [element.deepcopy() for _ in range(ring.periodicity) for element in ring]
    places = [
        at_ for at_, each in enumerate(elements) if isinstance(each, at.Monitor) or "BPM" in each.FamName
    ]
    for number, place in enumerate(places):
        elements[place] = at.Monitor(f"BPM{number + 1:03}")
    elements.insert((places[len(places) // 3] + places[len(places) // 3 + 1]) // 2 + 1, at.Marker(EXCITER))
    return Machine(at.Lattice(elements, energy=ring.energy, periodicity=1))


@cache
def built(name="soleil.m", errors=1e-3, seed=0):
    """The design, with each quadrupole wrong by this share, rms."""
    ring, rng = design(name).ring.deepcopy(), np.random.default_rng(seed)
    for quadrupole in ring[at.Quadrupole]:
        quadrupole.K *= 1 + rng.normal(0, errors)
    return Machine(ring)


def of_motion(motion, rng=None, noise=0.01):
    """Records of positions alone, with noise if given `rng`."""
    if rng is not None:
        motion = motion + rng.normal(0, noise, motion.shape)
    return [TurnRecord(None, x, y) for x, y in zip(*motion, strict=True)]


@cache
def retuned(tunes, skew=0.0, name="soleil.m"):
    """The design at these fractional tunes, and then with a thin skew quadrupole of this strength in 1/m."""
    ring = design(name).ring.deepcopy()
    quadrupoles = [(each, each.K) for each in ring[at.Quadrupole]]

    def tunes_at(scales):
        for quadrupole, strength in quadrupoles:
            quadrupole.K = strength * scales[int(strength < 0)]
        return at.linopt2(ring)[1].tune

    scales = np.ones(2)
    slopes = np.column_stack(
        [(tunes_at(scales + step) - tunes_at(scales)) / 1e-5 for step in 1e-5 * np.eye(2)]
    )
    for _ in range(5):
        scales -= np.linalg.solve(slopes, tunes_at(scales) - tunes)
    assert np.abs(tunes_at(scales) - tunes).max() < 1e-5
    ring.insert(len(ring) // 5, at.ThinMultipole("SKEW", [0, skew], [0, 0]))
    return Machine(ring)
