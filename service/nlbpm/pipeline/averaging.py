"""The mean of several frames' samples, and what is served in the place of an unusable one."""

import numpy as np

from nlbpm.arrays import Bools, Floats
from nlbpm.pipeline.positions import Column, Samples

_ERRORS = slice(Column.X_ERR, Column.Y_ERR + 1)


class Averager:
    """Averages fitted positions, since the mean of the signals of a moving beam is the signal of no position.

    Nothing restarts a cycle, so no stream of puts can keep one from ending.
    """

    def __init__(self, bpms: int) -> None:
        self.frames = 0  # in the cycle so far
        self._sums = np.zeros((len(Column), bpms))
        self._counts = np.zeros(bpms, np.int64)
        self._worst = np.zeros(bpms, np.int64)

    def forget(self, bpms: Bools | slice) -> None:
        """Leave what these BPMs have given so far out of the cycle."""
        self._sums[:, bpms] = self._counts[bpms] = self._worst[bpms] = 0

    def add(self, samples: Samples, length: int) -> Samples | None:
        """The cycle's result, if this frame makes it `length` frames long."""
        if length == 1:
            if self.frames:
                self._start_cycle()
            return samples
        usable = samples.usable
        terms = np.where(usable, samples.table, 0.0)
        terms[_ERRORS] **= 2
        self._sums += terms
        self._counts += usable
        np.maximum(self._worst, samples.status, out=self._worst, where=usable)
        self.frames += 1
        if self.frames < length:
            return None
        kept = self._counts > 0
        self._sums[_ERRORS] **= 0.5
        table = self._sums / np.where(kept, self._counts, np.nan)
        mean = Samples(table, np.where(kept, self._worst, samples.status), samples.signals)
        self._start_cycle()
        return mean

    def _start_cycle(self) -> None:
        self.frames = 0
        self.forget(slice(None))


class Filler:
    """Puts the ring file's `invalid_value` in the place of NaN."""

    def __init__(self, policy: str) -> None:
        self._policy = policy
        self._held: Floats | float = 0.0

    def __call__(self, values: Floats) -> Floats:
        if self._policy == "nan":
            return values
        filled = np.where(np.isnan(values), self._held, values)
        if self._policy == "hold":
            self._held = filled
        return filled
