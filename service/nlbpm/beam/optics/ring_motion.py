"""The motion that all BPMs share, mode by mode, and each BPM's part in it.

Each BPM is fitted to the ring's motion, and the ring's motion to the BPMs, in turn. A BPM has as much say as the fit
explains of it, so a broken one has next to none.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlbpm.arrays import Complexes, Floats
from nlbpm.beam.optics.demodulation import ModeFit, fit_modes, make_basis, subtract
from nlbpm.beam.optics.envelope import (
    RingSignal,
    carrier,
    find_sidebands,
    fit_motion,
    pieces_for,
    ring_noise,
    ring_signal,
)
from nlbpm.beam.optics.mode_mixing import unmix
from nlbpm.beam.optics.robust import or_zero, typical
from nlbpm.beam.optics.turn_block import LEAST_NOISE, MIN_TURNS, Singles, TurnBlock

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


@dataclass(frozen=True, eq=False)
class Mode:
    """Its frequency is the tune folded into (0, 0.5). The last fields are filled in as it is followed."""

    plane: int
    frequency: float
    stop: int  # the column up to which its line is seen best
    widest: float = WIDEST
    motion: Complexes = None  # type: ignore[assignment]  # on each turn
    pieces: int = 1  # of its envelope
    noise: float = 0.0  # the variance of the motion, as one turn gives it
    mixing_err: float = 0.0  # how much of the other mode's motion may be left in it
    # The frequency of one, beyond its envelope, with the same pattern round the ring.
    stronger_line: float = np.nan


class RingMotion:
    """`block` ends where the motion has died, and has lost its spikes. `modes` and `fit` are in the same order."""

    def __init__(self, block: TurnBlock, modes: Sequence[Mode]) -> None:
        self.block = block
        self._left = np.empty(block.positions.shape[1:], np.float32)
        self._carriers = [carrier(mode.frequency, block.turns) for mode in modes]
        self._are_close = False
        self.modes = [
            replace(mode, motion=rotation * (np.arange(block.turns) < mode.stop))
            for mode, rotation in zip(modes, self._carriers, strict=True)
        ]
        self._refit()
        signals = self._signals()
        self._plan_envelopes(signals)
        for done in range(1, _MOST_ROUNDS + 1):
            self._follow(signals, is_first=done == 1)
            before = self.fit
            self._refit()
            if done == _MOST_ROUNDS or (done >= _ROUNDS and self._is_settled(before)):
                break
            signals = self._signals(clip=done == 1)
            if done == 1:  # The sidebands no longer stand in the way.
                self.modes = [
                    replace(mode, noise=ring_noise(left, min(mode.stop, self.block.turns)))
                    for mode, left in zip(self.modes, signals, strict=True)
                ]

    def residuals(self, plane: int) -> Singles:
        """What the fit leaves of a plane, (BPMs, turns). The next call writes over it."""
        block = self.block
        self._squares = subtract(
            block.positions[plane], block.usable, self.basis, self.fit.coefficients[plane], self._left
        )
        return self._left

    def _refit(self) -> None:
        self.basis = make_basis(self.block.turns, [mode.motion for mode in self.modes])
        self.fit = fit_modes(self.block.positions, self.block.usable, self.basis)

    def _signals(self, clip: bool = False) -> list[RingSignal]:
        """What the fit leaves of each mode, and of the other one too where they are yet to be parted."""
        block, signals = self.block, []
        self._weights = []
        for index, mode in enumerate(self.modes):
            left = self.residuals(mode.plane)
            if clip and block.leave_out_spikes(left):
                self._refit()
                left = self.residuals(mode.plane)
            phasors = self._pattern(index)
            weights = self._say(phasors)
            self._weights.append(weights)
            signals.append(ring_signal(left, block.usable, phasors, weights, block.turns))
        return signals

    def _pattern(self, index: int) -> Complexes:
        pattern: Complexes = self.fit.phasors(index)[self.modes[index].plane]
        return pattern

    def _say(self, phasors: Complexes) -> Floats:
        """Each BPM's weight in the ring's motion, by the latest residuals."""
        counts = self.block.counts()
        longest = np.sort(counts)[-2 if np.count_nonzero(counts) > 3 else -1]
        is_long = counts >= max(_LONGEST * longest, MIN_TURNS)
        weights = is_long / (self._squares / np.maximum(counts, 1) + LEAST_NOISE**2)
        say = weights * np.abs(phasors) ** 2
        witnesses = np.count_nonzero(is_long)
        most = _MOST_SAY * (say.max() if witnesses in (2, 3) else typical(say[is_long] if witnesses else say))
        capped: Floats = or_zero(weights * np.minimum(most / say, 1) / most)
        return capped

    def _plan_envelopes(self, signals: list[RingSignal]) -> None:
        """Give each envelope as many pieces as its sidebands need, and no more than keep its mirror image out."""
        turns = self.block.turns
        reaches, limits, spectra = [], [], []
        self._late_noise = []
        for index, (mode, left) in enumerate(zip(self.modes, signals, strict=True)):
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
            spectra.append(found[0].spectrum)
            self._late_noise.append(max(each.noise for each in found))
            self.modes[index] = replace(mode, noise=found[0].noise)
        if len(self.modes) == 2:
            distance = abs(self.modes[0].frequency - self.modes[1].frequency)
            unresolved = distance < _LEAST_SPLINE_REACH / turns
            overlap = distance < _SPLINE_REACH * max(reaches)
            self._are_close = unresolved or (overlap and 1.2 * distance < min(limits))
            if self._are_close:
                reaches = [min(max(reaches) + 1.5 * distance + 1 / turns, max(*limits, 2 * distance))] * 2
            else:
                reaches = [min(reach, distance / _SPLINE_REACH) for reach in reaches]
        for index, mode in enumerate(self.modes):
            stronger = self._stronger_line(mode, *spectra[index], reaches[index])
            self.modes[index] = replace(
                mode, pieces=pieces_for(reaches[index], turns), stronger_line=stronger
            )

    def _stronger_line(self, mode: Mode, distances: Floats, power: Floats, reach: float) -> float:
        frequencies = mode.frequency + distances
        beyond = (np.abs(distances) > reach) & (np.abs(distances) < _SIDEBAND_REACH)
        power = np.where(beyond & (frequencies > 0) & (frequencies < 0.5), power, 0)
        own_power = mode.stop / 1.5  # of a line of size 1, under Hann's window
        return float(frequencies[power.argmax()]) if power.max() > own_power else np.nan

    def _follow(self, signals: list[RingSignal], is_first: bool) -> None:
        motions = []
        for index, (mode, left) in enumerate(zip(self.modes, signals, strict=True)):
            known = mode.motion
            if self._are_close:
                own, weights = self._pattern(index), self._weights[index]
                other = self.fit.phasors(1 - index)[mode.plane]
                share = np.sum(weights * own.conj() * other) / np.sum(weights * np.abs(own) ** 2)
                known = known + share * self.modes[1 - index].motion
            motions.append(fit_motion(left, known, self._carriers[index], mode.pieces))
        errors = np.zeros(len(motions))
        if self._are_close:
            distance = abs(self.modes[0].frequency - self.modes[1].frequency)
            noise = np.array([mode.noise for mode in self.modes])
            pure, errors = unmix(np.array(motions), distance, self.modes[0].pieces, noise)
            motions = list(pure)
        self.modes = [
            replace(mode, motion=motion, mixing_err=float(error))
            for mode, motion, error in zip(self.modes, motions, errors, strict=True)
        ]
        if is_first:
            self._end_with_the_motion()

    def _end_with_the_motion(self) -> None:
        turns, ends = self.block.turns, []
        for mode, noise in zip(self.modes, self._late_noise, strict=True):
            power = mode.motion.real**2 + mode.motion.imag**2
            floor = max(4 * noise * (mode.pieces + 3) / turns, _DEAD**2 * power.max())
            ends.append(int(np.cumsum(power - floor).argmax()) + 1)
        end = max(*ends, 2 * MIN_TURNS)
        if end < _WORTH_CUTTING * turns:
            self.block = replace(self.block, turns=end)
            self._carriers = [rotation[:end] for rotation in self._carriers]
            self.modes = [
                replace(mode, motion=mode.motion[:end], pieces=-(-mode.pieces * end // turns))
                for mode in self.modes
            ]

    def _is_settled(self, before: ModeFit) -> bool:
        """Whether the last round changed the witnesses' phasors by a common factor alone."""
        for index, (mode, weights) in enumerate(zip(self.modes, self._weights, strict=True)):
            old, new = before.phasors(index)[mode.plane], self._pattern(index)
            norm = weights @ np.abs(new) ** 2
            change = old * (norm / np.vdot(weights * new, old)) - new
            noise = mode.noise * np.count_nonzero(weights) / (np.abs(mode.motion) ** 2).sum()
            if weights @ np.abs(change) ** 2 / norm > _SETTLED**2 + _SETTLED_IN_NOISE**2 * noise:
                return False
        return True
