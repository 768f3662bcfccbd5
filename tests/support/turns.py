"""Turn-by-turn records of known motion in a round pipe, with signals from the closed form."""

from functools import cache

import numpy as np

import nlbpm
from nlbpm.beam.optics.solver import OpticsSolver, TurnRecord
from nlbpm.maps.build import make_map
from nlbpm.maps.response import Grid
from support.round_pipe import round_pipe_signals

TUNES = (0.556, 0.637)
NOISE = 9.0  # CESR's, on a centred signal of 16,384
CHARGE = 16384 / round_pipe_signals(0.0, 0.0)[0]


@cache
def pipe():
    return nlbpm.load_map("sirius-ring")


@cache
def pipe_without_sum():
    """The same pipe as an imported map whose four signals add up to 1."""
    grid = Grid(-11.0, -11.0, 0.25, 0.25)
    x, y = grid.nodes((89, 89))
    phi = round_pipe_signals(x, y)
    phi /= phi.sum(axis=-1, keepdims=True)
    phi[np.hypot(x, y) > 10.9] = np.nan
    edge = 11 * np.exp(2j * np.pi * np.linspace(0, 1, 65))
    outline = np.column_stack([edge.real, edge.imag])
    return make_map(
        grid, phi, outline=outline, button_outlines=[], mirror_symmetric=True, sum_normalised=True
    )


def wrapped(angle):
    return np.angle(np.exp(1j * np.asarray(angle)))


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def random_phasors(rng, bpms, least, most):
    return rng.uniform(least, most, bpms) * np.exp(2j * np.pi * rng.random(bpms))


def line(phasors, tune, turns, envelope=1.0):
    """Re(phasor · envelope · exp(2πi·tune·n)), shape (BPMs, turns)."""
    return np.outer(phasors, envelope * np.exp(2j * np.pi * tune * np.arange(turns))).real


def orbit(rng, bpms, radius=6.0):
    """x and y, each (BPMs, 1), at this distance from the centre: half the pipe's radius unless told."""
    places = random_phasors(rng, bpms, radius, radius)[:, None]
    return places.real, places.imag


def records_of_signals(signals, bpm=None, masked=None):
    fit = nlbpm.fit_position(bpm or pipe(), signals, masked=masked)
    return [TurnRecord(*parts, masked) for parts in zip(signals, fit.x, fit.y, fit.q, strict=True)]


def records(x, y, rng=None, noise=NOISE, current=1.0, bpm=None):
    """Fitted records of a beam at x and y, (BPMs, turns). They have noise only if given `rng`."""
    signals = CHARGE * np.asarray(current)[..., None] * round_pipe_signals(x, y)
    if rng is not None:
        signals += rng.normal(0, noise, signals.shape)
    return records_of_signals(signals, bpm)


def cut(record, turns):
    return TurnRecord(record.signals[turns], record.x[turns], record.y[turns], record.q[turns])


def spoiled(record, turns):
    """The record with these turns unusable."""
    parts = [part.copy() for part in (record.signals, record.x, record.y, record.q)]
    for part in parts:
        part[turns] = np.nan
    return TurnRecord(*parts)


def solver(bpms, tunes=TUNES, *, bpm=None, sigma=NOISE, roll=0.0, turn_offset=0, model=None, **options):
    return OpticsSolver([bpm or pipe()] * bpms, sigma, roll, turn_offset, tunes, model, **options)
