"""The watch over a whole ring."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bools, Floats, Ints, Records
from nlbpm.beam.position.step import UNKNOWN_NOISE
from nlbpm.config.keys.watch import WatchEntry
from nlbpm.config.ring import Bpm
from nlbpm.pipeline.positions import Column, Samples
from nlbpm.pipeline.status import Status
from nlbpm.pipeline.watch.kernel import CHANGED, LEARNT, LEVEL_CHANGED, SETUP, list_levels, watch_frame
from nlbpm.pipeline.watch.saved import Learnt, pack, unpack
from nlbpm.pipeline.watch.state import NO_BUTTON, STATE, Level, blank_state
from nlbpm.pipeline.watch.surface import landmarks, surface_of
from nlbpm.pipeline.watch.verdicts import Verdicts


class Watch:
    """Learns each BPM's normal from its samples, and raises their status when a button changes or freezes.

    With `on_turns`, the samples come from `turns.typical_signals` and their noise is `turns_noise`.
    """

    def __init__(
        self, bpms: Sequence[Bpm], keys: WatchEntry, gains: Floats, *, on_turns: bool = False
    ) -> None:
        count = len(bpms)
        self.changes = np.zeros(count)  # GAIN_CHANGE
        self.levels = np.zeros(count, np.int64)  # a Level; NORMAL where the changed button is masked
        self.repeating: Bools = np.zeros(count, bool)
        self.revision = 0  # rises whenever `changes` or `levels` do
        self.unsaved = False  # something was learnt since `learnt` was called
        self.urgent = False  # and a restart that lost it would raise or drop an alarm
        self.renewals = np.zeros(count, np.int64)  # how often new gains or `accept` have lifted a verdict
        self._bpms, self.on_turns = bpms, on_turns
        self._last_turns = np.zeros(count, np.int64)
        self._states: Records = np.full(count, blank_state(), STATE)
        self._one_turn = np.ones(count, np.int64)
        maps = {response: index for index, response in enumerate(dict.fromkeys(bpm.map for bpm in bpms))}
        self._surfaces = np.array([surface_of(response) for response in maps])
        noise = np.array([bpm.turns_noise if on_turns else bpm.noise for bpm in bpms])
        noise[noise == UNKNOWN_NOISE] = 0
        self._setups = setups = np.zeros(count, SETUP)
        setups["gains"], setups["pedestals"] = gains, [bpm.pedestals for bpm in bpms]
        setups["masked"], setups["surface"] = NO_BUTTON, [maps[bpm.map] for bpm in bpms]
        setups["noise"], setups["repeats"] = noise, keys.repeats & (noise > 0)
        setups["minor"], setups["invalid"] = (keys.minor, keys.invalid) if keys.gains else (np.inf, np.inf)
        self._is_on = keys.gains or bool(setups["repeats"].any())
        self._refresh()  # Compiles.
        self.verdicts()

    def check(self, samples: Samples) -> None:
        """Take one sample of every BPM. Its `status` and `table` are changed in place."""
        self._pass(samples, samples.signals, self._one_turn, True)

    def check_shot(self, signals: Floats, turns: Ints) -> None:
        """Take each record's `typical_signals`, and their number of turns. A BPM with none is left as it is."""
        np.copyto(self._last_turns, turns, where=turns > 0)
        status = np.where(turns > 0, Status.OK, Status.STALE)
        self._pass(Samples(np.empty((0, len(turns))), status, signals), signals, turns, True)

    def verdicts(self) -> Verdicts:
        levels = np.zeros((len(self._states), 5), np.int64)
        if self._is_on:
            list_levels(self._states, self._setups, levels)
        return Verdicts(levels, self.repeating.copy(), self.renewals.copy())

    def give_verdicts(self, samples: Samples) -> None:
        """As `check`, for the newest samples when they are fitted again. Nothing is learnt from them."""
        self._pass(samples, samples.signals, self._one_turn, False)

    def configure(self, gains: Floats, masked: NDArray[np.int8]) -> None:
        """A BPM whose gains are new starts anew."""
        renewed = (gains != self._setups["gains"]).any(axis=1)
        remasked = masked != self._setups["masked"]
        self._states["previous"] *= self._setups["gains"] / gains
        self._setups["gains"], self._setups["masked"] = gains, masked
        if renewed.any():
            self.renewals += renewed
            self._start_anew(renewed)
        elif remasked.any():
            self._refresh()

    def is_set_for(self, gains: Floats, masked: NDArray[np.int8]) -> Bools:
        same: Bools = (gains == self._setups["gains"]).all(axis=1) & (masked == self._setups["masked"])
        return same

    def accept(self, bpm: int | None = None) -> Bools:
        """Take the present state of one BPM, or of all, as normal. Returns those whose alarm this lifts."""
        count = len(self._states)
        chosen = np.ones(count, np.bool_) if bpm is None else np.arange(count) == bpm
        lifted: Bools = chosen & (self.levels != Level.NORMAL)
        self.renewals += lifted
        self._start_anew(chosen)
        return lifted

    def _start_anew(self, bpms: Bools) -> None:
        blank = np.full(len(self._states), blank_state(), STATE)
        for kept in ("previous", "repeats", "noise", "noise_count"):
            blank[kept] = self._states[kept]
        self._states[bpms] = blank[bpms]
        if self.on_turns:  # The next shot may be days away, so the last one stands for the present.
            repeats, repeating = self._states["repeats"].copy(), self.repeating.copy()
            self.check_shot(self._states["previous"].copy(), self._last_turns * bpms)
            self._states["repeats"], self.repeating[:] = repeats, repeating
        self.unsaved = self.urgent = True
        self._refresh()

    def suspects(self) -> tuple[Ints, Bools]:
        """For each BPM the button that `changes` is about, and whether it was seen to step rather than guessed."""
        buttons = np.abs(self._states["changes"]).argmax(axis=1)
        return buttons, buttons != self._states["guessed"]

    def learnt(self) -> Learnt:
        """A copy to save."""
        self.unsaved = self.urgent = False
        return pack(self._states, [bpm.name for bpm in self._bpms], self._bases())

    def restore(self, learnt: Learnt) -> int:
        """Take over what was learnt of the BPMs that are still set up the same, and return their number."""
        count = unpack(learnt, self._states, [bpm.name for bpm in self._bpms], self._bases())
        self._refresh()
        return count

    def _bases(self) -> Floats:
        """For each BPM, all that its residual depends on."""
        setups = self._setups
        wiring = [[*bpm.order.to_paper(np.arange(4)), self.on_turns] for bpm in self._bpms]
        heights = landmarks(self._surfaces)[setups["surface"]]
        return np.hstack([setups["gains"], setups["pedestals"], wiring, heights])

    def _refresh(self) -> None:
        """Bring `changes` and `levels` up to date."""
        count = len(self._states)
        absent = np.full(count, Status.DISCONNECTED, np.int64)
        self.give_verdicts(Samples(np.empty((len(Column), count)), absent, np.empty((count, 4))))

    def _pass(self, samples: Samples, signals: Floats, turns: Ints, learn: bool) -> None:
        if not self._is_on:
            return
        found = watch_frame(
            self._states,
            self._setups,
            self._surfaces,
            signals,
            turns,
            samples.status,
            samples.table,
            self.changes,
            self.levels,
            self.repeating,
            learn,
        )
        if found:
            self.revision += bool(found & CHANGED)
            self.unsaved = self.unsaved or bool(found & (LEARNT | CHANGED))
            self.urgent = self.urgent or bool(found & LEVEL_CHANGED)
