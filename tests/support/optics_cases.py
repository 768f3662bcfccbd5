"""Shots of SOLEIL with known optics, healthy and not. The tests and benchmarks/optics.py share them."""

import tempfile
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np

from nlbpm.beam.optics.values import Tunes
from support.machine import EXCITER, Machine, built, design, of_motion, retuned
from support.turns import rms, solver, wrapped

TURNS, NOISE = 1024, 0.01
BROKEN = 40
CLOSE_TUNES = (0.190, 0.195)
_TURN = np.arange(TURNS)


@dataclass(frozen=True, eq=False)
class Case:
    motion: np.ndarray  # (planes, BPMs, turns) in mm, without noise
    truth: Machine = field(default_factory=built)
    design: Machine = field(default_factory=design)
    driven_tunes: tuple | None = None
    broken: tuple = ()  # the BPMs that may be left out
    scales: np.ndarray | float = 1.0  # of the readings, noise and all

    def readings(self, seed=0):
        return self.scales * (self.motion + np.random.default_rng(seed).normal(0, NOISE, self.motion.shape))

    @property
    def line_tunes(self):
        return self.driven_tunes or tuple(self.truth.tunes)

    @property
    def healthy(self):
        return ~np.isin(np.arange(len(self.truth.names)), self.broken)

    def solver(self, with_model=True, **options):
        model = model_of(self.design, EXCITER if self.driven_tunes else None) if with_model else None
        return solver(len(self.truth.names), tuple(np.round(self.line_tunes, 3)), model=model, **options)

    @property
    def tunes(self):
        return Tunes(None, None, *self.truth.tunes) if self.driven_tunes else Tunes()

    def measure(self, seed=0, **options):
        return self.solver(**options).from_turns(of_motion(self.readings(seed)), tunes=self.tunes)

    def advance_errors(self, plane, phase):
        """Between the healthy BPMs that have a phase."""
        kept = np.isfinite(phase) & self.healthy
        return wrapped(np.diff(phase[kept] - self.truth.phase[plane, kept]))

    def pull(self, plane, mode):
        """The scatter of the phases over their stated error."""
        kept = mode.valid & self.healthy
        errors = np.exp(1j * (mode.phase - self.truth.phase[plane]))[kept]
        mean = np.sum(errors / mode.phase_err[kept] ** 2)
        return rms(np.angle(errors / mean) / mode.phase_err[kept])


@cache
def model_of(machine, exciter=None, bpms_only=False):
    with tempfile.TemporaryDirectory() as folder:
        return machine.model(Path(folder), bpms_only, exciter)


def kicked(envelope=1.0, size=0.3):
    return Case(built().kicked(TURNS, size, (envelope, envelope)))


def tracked():
    return Case(built().tracked(TURNS, 0.3))


def decaying():
    return kicked(np.exp(-_TURN / 60))


def decohering():
    """Meller's envelope, for a kick of five beam sizes whose tune falls with amplitude."""
    angle = _TURN / 500
    return kicked(np.exp(12.5j * angle / (1 - 1j * angle)) / (1 - 1j * angle) ** 2, size=2.0)


def drifting():
    """The tune rises by 0.01."""
    return kicked(np.exp(1j * np.pi * 0.01 * (_TURN - TURNS / 2) ** 2 / TURNS))


def chromatic(chromaticity=6, energy_spread=1e-3, synchrotron_tune=0.002):
    """The beam decoheres, and comes back every synchrotron period."""
    depth = chromaticity * energy_spread / synchrotron_tune
    return kicked(np.exp(-2 * (depth * np.sin(np.pi * synchrotron_tune * _TURN)) ** 2))


def off_energy(chromaticity=6, energy_error=1e-3, synchrotron_tune=0.002):
    """The whole beam's energy swings, and its tune with it."""
    depth = chromaticity * energy_error / synchrotron_tune
    return kicked(np.exp(1j * depth * np.sin(2 * np.pi * synchrotron_tune * _TURN)))


def shaken(distances=(-0.01, 0.01)):
    tunes = tuple(built().tunes + distances)
    return Case(built().driven(TURNS, tunes, 0.3), driven_tunes=tunes)


def wrong_scales():
    return replace(kicked(), scales=np.random.default_rng(1).normal(1, 0.03, (2, len(built().names), 1)))


def poor_model():
    machine = built(errors=5e-3, seed=1)
    return Case(machine.kicked(TURNS, 0.3), machine)


def dropped_turn():
    case = replace(kicked(), broken=(BROKEN,))
    case.motion[:, BROKEN, 500:-1] = case.motion[:, BROKEN, 501:].copy()
    return case


def frozen():
    case = replace(kicked(), broken=(BROKEN,))
    case.motion[:, BROKEN, 500:] = case.motion[:, BROKEN, 500, None]
    return case


def spiky():
    case = kicked()
    case.motion[:, BROKEN, np.random.default_rng(2).choice(TURNS, 10, replace=False)] += 5.0
    return case


def spurred(distance=0.001):
    """1 mm at one BPM, beside a line of 0.1 mm."""
    case = replace(kicked(size=0.1), broken=(BROKEN,))
    case.motion[:, BROKEN] += np.cos(2 * np.pi * np.outer(case.truth.tunes + distance, _TURN))
    return case


def close_tunes(skew=0.0, lifetime=200):
    machine, envelope = retuned(CLOSE_TUNES, skew), np.exp(-_TURN / lifetime)
    return Case(machine.kicked(TURNS, 0.5, (envelope, envelope)), machine, retuned(CLOSE_TUNES))


def coupled():
    return close_tunes(skew=1e-3, lifetime=400)
