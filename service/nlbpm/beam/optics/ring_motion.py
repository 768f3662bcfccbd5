"""The motion that all BPMs share, mode by mode, and each BPM's part in it.

Each BPM is fitted to the ring's motion, and the ring's motion to the BPMs, in turn. A BPM has as much say as the fit
explains of it, so a broken one has next to none.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlbpm.arrays import Complexes, Floats, Singles
from nlbpm.beam.optics.demodulation import fit_modes, make_basis, subtract
from nlbpm.beam.optics.envelope import carriers, fit_motion, pieces_for
from nlbpm.beam.optics.mode_mixing import unmix
from nlbpm.beam.optics.ring_signal import RingSignal, find_sidebands, ring_noise, ring_signal
from nlbpm.beam.optics.robust import or_zero, typical
from nlbpm.beam.optics.turn_block import LEAST_NOISE, MIN_TURNS, TurnBlock
from nlbpm.compiled.vectors import aligned_empty

WIDEST = 0.05  # in tune: how far from a line its sidebands are followed

_ROUNDS, _MOST_ROUNDS = 2, 6
_SETTLED, _SETTLED_IN_NOISE = 2e-5, 0.3  # a round's change in the phasors: of their size, and of their error
_LONGEST = 0.9  # of the most turns that BPMs have: such BPMs show how the motion evolved
_MOST_SAY = 3.0  # times a typical BPM's
_SPLINE_REACH = 2.3  # times that of the sidebands; a spline still passes some of a line this far off
_LEAST_SPLINE_REACH = 3.0  # widths
_DEAD = 0.02  # of the motion's greatest size
_WORTH_CUTTING = 0.8  # of the turns
_SIDEBAND_REACH = 0.15  # in tune: the highest synchrotron tune


@dataclass(eq=False)
class Mode:
    """Its frequency is the tune folded into (0, 0.5). The last fields are filled in as it is followed."""

    plane: int
    frequency: float
    stop: int  # the column up to which its line is seen best
    widest: float = WIDEST
    pieces: int = 1  # of its envelope
    noise: float = 0.0  # the variance of the motion, as one turn gives it
    mixing_err: float = 0.0  # how much of the other mode's motion may be left in it
    # The frequency of one, beyond its envelope, with the same pattern round the ring.
    stronger_line: float = np.nan


class RingMotion:
    """`block` ends where the motion has died, and has lost its spikes.

    `motions` (modes, turns), `phasors` (modes, planes, BPMs) and `fit` are in the order of the modes.
    """

    def __init__(self, block: TurnBlock, modes: Sequence[Mode]) -> None:
        self.block, self.modes = block, modes
        self._left = aligned_empty(block.positions.shape[1:], block.positions.dtype)
        self._carriers = carriers([mode.frequency for mode in modes], block.turns)
        self._are_close = False
        self.motions = self._carriers.copy()
        for mode, motion in zip(modes, self.motions, strict=True):
            motion[mode.stop :] = 0
        self._refit()
        self._sum_residuals()
        self._plan_envelopes()
        for done in range(1, _MOST_ROUNDS + 1):
            self._follow(is_first=done == 1)
            before = self.phasors
            self._refit()
            if done == _MOST_ROUNDS or (done >= _ROUNDS and self._is_settled(before)):
                break
            self._sum_residuals(clip=done == 1)
            if done == 1:  # The sidebands no longer stand in the way.
                for mode, left in zip(modes, self._signals, strict=True):
                    mode.noise = ring_noise(left, min(mode.stop, self.block.turns))
        del self._carriers  # A long record's take much memory.

    def residuals(self, plane: int) -> Singles:
        """What the fit leaves of a plane, (BPMs, turns). The next call writes over it."""
        block = self.block
        self._squares = subtract(
            block.positions[plane], block.usable, self.basis, self.fit.coefficients[plane], self._left
        )
        return self._left

    def _refit(self) -> None:
        self.basis = make_basis(self.motions)
        self.fit = fit_modes(self.block.positions, self.block.usable, self.basis)
        self.phasors = self.fit.phasors()

    def _sum_residuals(self, clip: bool = False) -> None:
        """What the fit leaves of each mode, and of the other one too where they are yet to be parted."""
        self._signals: list[RingSignal] = []
        self._weights: list[Floats] = []
        for index, mode in enumerate(self.modes):
            left = self.residuals(mode.plane)
            if clip and self.block.leave_out_spikes(left):
                self._refit()
                left = self.residuals(mode.plane)
            pattern = self.phasors[index, mode.plane]
            self._weights.append(self._say(pattern))
            self._signals.append(ring_signal(left, self.block, pattern, self._weights[index]))

    def _say(self, phasors: Complexes) -> Floats:
        """Each BPM's weight in the ring's motion, by the latest residuals."""
        counts = self.block.counts()
        ranked = sorted(counts.tolist())
        longest = ranked[-2 if len(ranked) - ranked.count(0) > 3 else -1]
        is_long = counts >= max(math.ceil(_LONGEST * longest), MIN_TURNS)
        weights = is_long / (self._squares / np.maximum(counts, 1) + LEAST_NOISE**2)
        say = weights * np.abs(phasors) ** 2
        witnesses = say[is_long]
        if len(witnesses) in (2, 3):
            most = _MOST_SAY * say.max()
        else:
            most = _MOST_SAY * typical(witnesses if len(witnesses) else say)
        capped: Floats = or_zero(weights * np.minimum(most / say, 1) / most)
        return capped

    def _plan_envelopes(self) -> None:
        """Give each envelope as many pieces as its sidebands need, and no more than keep its mirror image out."""
        turns = self.block.turns
        reaches, limits, stronger = [], [], []
        self._late_noise = []
        for index, (mode, left) in enumerate(zip(self.modes, self._signals, strict=True)):
            limit = min(mode.widest, min(mode.frequency, 0.5 - mode.frequency) / _SPLINE_REACH * 1.5)
            found = [
                find_sidebands(left, self._carriers[index], stop, limit)
                for stop in sorted({mode.stop, turns})
            ]
            reach = max(each.reach for each in found)
            if mode.stop < turns:  # It dies away, if it does nothing else.
                reach = max(reach, 1 / mode.stop)
            reaches.append(min(reach, limit))
            limits.append(limit)
            stronger.append(found[0].stronger)
            self._late_noise.append(max(each.noise for each in found))
            mode.noise = found[0].noise
        if len(self.modes) == 2:
            distance = abs(self.modes[0].frequency - self.modes[1].frequency)
            unresolved = distance < _LEAST_SPLINE_REACH / turns
            overlap = distance < _SPLINE_REACH * max(reaches)
            self._are_close = unresolved or (overlap and 1.2 * distance < min(limits))
            if self._are_close:
                reaches = [min(max(reaches) + 1.5 * distance + 1 / turns, max(*limits, 2 * distance))] * 2
            else:
                reaches = [min(reach, distance / _SPLINE_REACH) for reach in reaches]
        for mode, reach, distances in zip(self.modes, reaches, stronger, strict=True):
            mode.pieces = pieces_for(reach, turns)
            beyond = (mode.frequency + each for each in distances if reach < abs(each) < _SIDEBAND_REACH)
            mode.stronger_line = next((line for line in beyond if 0 < line < 0.5), np.nan)

    def _follow(self, is_first: bool) -> None:
        modes = self.modes
        if self._are_close:
            shares = np.array([[self._share_of_other(index)] for index in (0, 1)])
            self.motions += shares * self.motions[::-1]
        for index, mode in enumerate(modes):
            fit_motion(self._signals[index], self.motions[index], self._carriers[index], mode.pieces)
        self._signals.clear()
        if self._are_close:
            distance, noise = abs(modes[0].frequency - modes[1].frequency), [mode.noise for mode in modes]
            self.motions[:], errors = unmix(self.motions, distance, modes[0].pieces, np.array(noise))
            modes[0].mixing_err, modes[1].mixing_err = errors.tolist()
        if is_first:
            self._end_with_the_motion()

    def _share_of_other(self, index: int) -> complex:
        """How much of the other mode's motion a mode's signal holds."""
        plane, weights = self.modes[index].plane, self._weights[index]
        own, other = self.phasors[index, plane], self.phasors[1 - index, plane]
        return complex(np.sum(weights * own.conj() * other) / np.sum(weights * np.abs(own) ** 2))

    def _end_with_the_motion(self) -> None:
        turns, ends = self.block.turns, []
        for mode, motion, noise in zip(self.modes, self.motions, self._late_noise, strict=True):
            power = np.abs(motion) ** 2
            power -= max(4 * noise * (mode.pieces + 3) / turns, _DEAD**2 * power[power.argmax()])
            ends.append(int(power.cumsum().argmax()) + 1)
        end = max(*ends, 2 * MIN_TURNS)
        if end < _WORTH_CUTTING * turns:
            self.block = replace(self.block, turns=end)
            self._carriers, self.motions = self._carriers[:, :end], self.motions[:, :end].copy()
            for mode in self.modes:
                mode.pieces = -(-mode.pieces * end // turns)

    def _is_settled(self, before: Complexes) -> bool:
        """Whether the last round changed the witnesses' phasors by a common factor alone."""
        for index, (mode, weights) in enumerate(zip(self.modes, self._weights, strict=True)):
            old, new, motion = before[index, mode.plane], self.phasors[index, mode.plane], self.motions[index]
            weighted = weights * new
            norm = np.vdot(weighted, new).real
            change = old * (norm / np.vdot(weighted, old)) - new
            noise = mode.noise * np.count_nonzero(weights) / np.vdot(motion, motion).real
            if np.vdot(weights * change, change).real / norm > _SETTLED**2 + _SETTLED_IN_NOISE**2 * noise:
                return False
        return True
