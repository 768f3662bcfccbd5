"""Samples in, the orbit to publish out; and taking a published value back when its BPM stops delivering."""

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints
from nlbpm.pipeline.positions import Column, Samples
from nlbpm.pipeline.status import LAST_USABLE, Status

_ERRORS = slice(Column.X_ERR, Column.Y_ERR + 1)


class Averager:
    """Averages fitted positions, since the mean of the signals of a moving beam is the signal of no position."""

    def __init__(self, bpms: int, stale_after: float) -> None:
        self.length = 1
        self.published = Samples(
            np.full((len(Column), bpms), np.nan),
            np.full(bpms, Status.DISCONNECTED, np.int64),
            np.full((bpms, 4), np.nan),
        )
        self._latest = self.published
        self._stale_after = stale_after
        self._sums = np.zeros((len(Column), bpms))
        self._counts = np.zeros(bpms, np.int64)
        self._worst = np.zeros(bpms, np.int64)
        self._frames = 0
        self._usable_at = np.full(bpms, -np.inf)
        self._frame_at = -np.inf

    def restart(self) -> None:
        self._frames = 0
        self.forget(slice(None))

    def forget(self, bpms: Bools | slice) -> None:
        """Leave what these BPMs have given so far out of the cycle."""
        self._sums[:, bpms] = self._counts[bpms] = self._worst[bpms] = 0

    def add(self, samples: Samples, now: float) -> Samples | None:
        """The cycle's result, if this frame ends one."""
        usable = samples.usable
        self._usable_at[usable] = self._frame_at = now
        self._latest = samples
        if self.length == 1:
            self.published = samples
            return samples
        terms = np.where(usable, samples.table, 0.0)
        terms[_ERRORS] **= 2
        self._sums += terms
        self._counts += usable
        np.maximum(self._worst, samples.status, out=self._worst, where=usable)
        self._frames += 1
        if self._frames < self.length:
            return None
        kept = (self._counts > 0) & ~self._lost(samples.status, now)
        self._sums[_ERRORS] **= 0.5
        table = self._sums / np.where(kept, self._counts, np.nan)
        self.published = Samples(table, np.where(kept, self._worst, samples.status), samples.signals)
        self.restart()
        return self.published

    def _lost(self, status: Ints, now: float) -> Bools:
        lost: Bools = (status >= Status.DISCONNECTED) | (now - self._usable_at > self._stale_after)
        return lost

    def withdraw(self, absent_status: Ints, now: float) -> Bools:
        """Invalidate what is published of BPMs that are down or long unusable, and return which changed."""
        no_frames = now - self._frame_at > self._stale_after
        absent = (absent_status >= Status.DISCONNECTED) | no_frames
        status = np.where(absent, absent_status, self._latest.status)
        lost = self._lost(status, now)
        if self._frames:
            self.forget(lost)
        changed: Bools = lost & (status != self.published.status) & (status > LAST_USABLE)
        # A BPM with no beam still had button signals to show.
        changed |= absent & ~np.isnan(self.published.signals).all(axis=1)
        if changed.any():
            self.published = Samples(
                np.where(changed, np.nan, self.published.table),
                np.where(changed, status, self.published.status),
                np.where(
                    changed[:, None],
                    np.where(absent[:, None], np.nan, self._latest.signals),
                    self.published.signals,
                ),
            )
        return changed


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
