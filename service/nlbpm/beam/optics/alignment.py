"""Find the BPMs that are whole turns out of step, or have a reversed plane, from the model's advances.

A BPM that is k turns out adds 2π·k·tune to its phase in each plane, and a reversed plane adds π. Errors of the lattice
change the advances too, but all round the ring, and so their size can be read from the ring itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints
from nlbpm.beam.optics.robust import scatter, wrapped
from nlbpm.beam.optics.values import ModelOptics, ModeReading

_MOST_TURNS = 8
_LEAST_BPMS = 5
_LEAST_SCATTER = 0.06  # rad; however good the model is elsewhere, an advance may be this far from it
_SUSPECT, _WILD = 4.0, 12.0  # scatters
_TAILS = 6.0  # Student's degrees of freedom: a lattice's errors have longer tails than a normal law
# Costs are −2 log likelihood. They let a clean jump of 7 scatters in one plane pass for a fault.
_CHANGE_COST, _TURN_COST, _REVERSAL_COST = 12.0, 1.0, 2.0
_BPM_COST, _MOST_BPM_COST = 0.2, 4.0  # for each BPM that is said to be wrong

# Turns out of step, and whether x and y are reversed. The first is that of a sound BPM.
_TURNS = sorted(range(-_MOST_TURNS, _MOST_TURNS + 1), key=abs)
_STATES = np.array(list(product(_TURNS, (0, 1), (0, 1))))
_CHANGES = np.abs(_STATES[:, None] - _STATES[None, :])
_CHANGE_COSTS = _CHANGE_COST * _CHANGES.any(axis=2) + _CHANGES @ [_TURN_COST, _REVERSAL_COST, _REVERSAL_COST]


@dataclass(frozen=True, eq=False)
class Alignment:
    """What the phases say of each BPM's timing and signs, against those of most of the ring."""

    judged: Bools  # it has a phase and a model, and so have enough others
    turn_offset: Ints  # what its `turn_offset` should be
    out_of_step: Bools  # that is not what it has
    reversed: Bools  # (planes, BPMs)
    unexplained: Bools  # far from two neighbours that agree, by no whole number of turns
    scatter: Floats  # rad, in each plane: of sound advances about the model's; NaN for a plane without phases


def find_alignment(
    readings: Sequence[ModeReading], model: ModelOptics | None, turn_offset: Ints
) -> Alignment:
    """From the readings of one mode or of both, which were made with this `turn_offset`."""
    count = len(turn_offset)
    judged, unexplained = np.zeros((2, count), bool)
    states = np.zeros(count, np.int64)
    seen, typical = np.zeros((2, count), bool), np.full(2, np.nan)
    if model is not None and readings:
        ring = _Phases(readings, model)
        seen = np.isfinite(ring.excess)
        # A BPM with one plane cannot carry the other's phase on to the next, so it is judged afterwards.
        measured = seen[seen.sum(axis=1) >= _LEAST_BPMS]
        chain = np.flatnonzero(measured.all(axis=0) & measured.any(axis=0))
        if len(chain) < _LEAST_BPMS <= measured.sum():
            chain = np.flatnonzero(measured[measured.sum(axis=1).argmax()])
        if len(chain) >= _LEAST_BPMS:
            judged = measured.any(axis=0)
            typical = ring.measure_scatter(chain)
            chain = chain[~ring.stands_alone(chain)]
            states[chain] = ring.block_states(chain)
            lone = judged.copy()
            lone[chain] = False
            for bpm in np.flatnonzero(lone).tolist():
                states[bpm], unexplained[bpm] = ring.lone_state(bpm, chain, states)
    turns, flips = _STATES[states, 0], _STATES[states, 1:].T
    return Alignment(judged, turn_offset + turns, turns != 0, (flips == 1) & seen, unexplained, typical)


class _Phases:
    """Each BPM's phases less the model's. Arrays have the planes on their first axis, and NaN where unknown."""

    def __init__(self, readings: Sequence[ModeReading], model: ModelOptics) -> None:
        count = len(model.beta_x)
        self.excess, self._variance = np.full((2, 2, count), np.nan)
        self._stretches = np.zeros(count, np.int64) if model.stretches is None else model.stretches
        self._shifts = np.pi * _STATES[:, 1:].T.astype(np.float64)  # (planes, states)
        self._scatter = np.full((2, 1), _LEAST_SCATTER)
        for reading in readings:
            excess = np.angle(reading.at_its_best().own) - model.phase(reading.plane)
            self.excess[reading.plane] = np.where(reading.valid, excess, np.nan)
            self._variance[reading.plane] = reading.phase_err**2
            if np.isfinite(reading.tune):
                self._shifts[reading.plane] += 2 * np.pi * reading.tune * _STATES[:, 0]

    def measure_scatter(self, chain: Ints) -> Floats:
        steps, _ = self._steps(chain[:-1], chain[1:])
        typical = np.array([scatter(each) for each in steps])
        for plane in (0, 1):
            # Where advances alternate between small and large, only the large ones show the lattice's errors.
            sizes = np.sort(np.abs(steps[plane, np.isfinite(steps[plane])]))
            upper = sizes[len(sizes) * 7 // 10] if len(sizes) >= 4 * _LEAST_BPMS else 0.0
            self._scatter[plane] = np.fmax(typical[plane], max(upper, _LEAST_SCATTER))
        return typical

    def stands_alone(self, chain: Ints) -> Bools:
        """Far from both its neighbours, which agree with each other."""
        far, bridged = self._are_far(chain[:-1], chain[1:]), ~self._are_far(chain[:-2], chain[2:])
        alone = np.zeros(len(chain), bool)
        alone[1:-1] = far[:-1] & far[1:] & bridged
        return alone

    def block_states(self, chain: Ints) -> Ints:
        """The likeliest states of the blocks between the chain's jumps, by Viterbi's algorithm."""
        jumps = np.flatnonzero(self._are_far(chain[:-1], chain[1:]))
        if not len(jumps):
            return np.zeros(len(chain), np.int64)
        lengths = np.diff([0, *(jumps + 1), len(chain)])
        blame = np.minimum(_BPM_COST * lengths, _MOST_BPM_COST + lengths / len(chain))
        is_wrong = np.arange(len(_STATES)) > 0
        steps, spreads = self._steps(chain[jumps], chain[jumps + 1])
        shifts = self._shifts[:, None, :] - self._shifts[:, :, None]
        cost, origins = blame[0] * is_wrong, []
        for step, spread, block_blame in zip(steps.T, spreads.T, blame[1:], strict=True):
            misfit = _misfit(step[:, None, None] - shifts, spread[:, None, None])
            paths = cost[:, None] + _CHANGE_COSTS + misfit
            origins.append(paths.argmin(axis=0))
            cost = paths.min(axis=0) + block_blame * is_wrong
        path = [int(cost.argmin())]
        for origin in reversed(origins):
            path.append(int(origin[path[-1]]))
        return np.repeat(path[::-1], lengths)

    def lone_state(self, bpm: int, chain: Ints, states: Ints) -> tuple[int, bool]:
        """The state that fits the chain's BPMs to either side, and whether even that leaves it far from them."""
        place = int(np.searchsorted(chain, bpm))
        beside = chain[max(place - 1, 0) : place + 1]
        steps, spreads = self._steps(beside, np.full(len(beside), bpm))
        left = (steps + self._shifts[:, states[beside]])[:, :, None] - self._shifts[:, None, :]
        costs = (_misfit(left, spreads[:, :, None]) + _CHANGE_COSTS[states[beside]]).sum(axis=0)
        state = int(costs.argmin())
        distance = np.nan_to_num(np.abs(wrapped(left[:, :, state])) / spreads).max(axis=0).min()
        if state in states[beside]:
            return state, bool(distance > _WILD)
        if distance > _SUSPECT:
            return int(states[beside[0]]), True
        return state, False

    def _steps(self, start: Ints, end: Ints) -> tuple[Floats, Floats]:
        """Advances less the model's, and the rms that they would have between sound BPMs."""
        steps = wrapped(self.excess[:, end] - self.excess[:, start])
        steps[:, self._stretches[start] != self._stretches[end]] = np.nan
        return steps, np.sqrt(self._scatter**2 + self._variance[:, start] + self._variance[:, end])

    def _are_far(self, start: Ints, end: Ints) -> Bools:
        steps, spreads = self._steps(start, end)
        return np.asarray(np.any(np.abs(steps) > _SUSPECT * spreads, axis=0))


def _misfit(angles: Floats, spreads: Floats) -> Floats:
    """Summed over the planes."""
    costs: Floats = np.nansum(_TAILS * np.log1p((wrapped(angles) / spreads) ** 2 / _TAILS), axis=0)
    return costs
