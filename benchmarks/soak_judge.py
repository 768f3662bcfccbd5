"""The soak's client. It trusts no timestamp: each valid value must be that of a recent frame, or of a shot."""

import time
from collections import Counter, deque

import numpy as np

from nlbpm.ca.protocol import Severity
from soak_electronics import BPMS, CYCLE, RATE, TURNS, beam, frame_now, turns_of

TOLERANCE = 1e-3  # mm
_AGES = (np.arange(6), np.arange(RATE + 1))  # in frames: where a value is looked for first, and then


class Judge:
    """`settings` holds each (mode, offset in x) that a value may have been made with."""

    def __init__(self):
        self._truth = beam()[1]
        self.settings = [("nonlinear", 0.0)]
        self.counts, self.wrong, self.examples = Counter(), Counter(), []
        self.doing = "the start"
        self.oldest, self.oldest_during = 0.0, None
        self.usable, self.usable_frame = 0, 0  # of the last ORBIT:XY
        self.inputs_missing = None
        self.shots = deque(maxlen=20)  # the frame of each, and the BPMs that were triggered
        self.records = np.full(BPMS, -1)  # the shot that each TBT:X is of, while it is valid
        self.trajectory = np.full(BPMS, -1)
        self._standing = np.full(2 * BPMS, np.inf)  # the frame of each scalar that is valid

    def condemn(self, what, count=1):
        self.wrong[what] += count
        if (example := f"{what}, during {self.doing}") not in self.examples:
            self.examples.append(example)

    def _fits(self, rows, places, values):
        """(settings, rows, values): whether each value is the truth of that row."""
        truths = [
            self._truth[mode][rows[:, None] % CYCLE, places] - offset * (places < BPMS)
            for mode, offset in self.settings
        ]
        return np.abs(np.array(truths) - values) <= TOLERANCE

    def take_inputs_missing(self, _, update):
        self.inputs_missing = update.values[0]

    def take_vector(self, _, update):
        places = np.isfinite(update.values).nonzero()[0] if update.severity < Severity.INVALID else []
        self.usable = len(places) // 2
        if not self.usable:
            return
        self.counts.update(frames=1, values=len(places))
        for ages in _AGES:
            fits = self._fits(frames := frame_now() - ages, places, update.values[places])
            if (whole := fits.all(axis=2).any(axis=0)).any():
                self.usable_frame = frames[whole.argmax()]
                return
        if fits.any(axis=(0, 1)).all():
            self.condemn("ORBIT:XY mixes frames or settings")
        else:
            self.condemn("ORBIT:XY is wrong or over a second old")

    def take_scalars(self, updates, count):
        batch = updates[:count]
        valid = batch["severity"] < Severity.INVALID
        for ages in _AGES:
            fits = self._fits(frames := frame_now() - ages, batch["input"], batch["value"]).any(axis=0)
            if (known := fits.any(axis=0))[valid].all():
                break
        self._standing[batch["input"]] = np.where(valid & known, frames[fits.argmax(axis=0)], np.inf)
        self.counts.update(values=int(valid.sum()), invalid=int((~valid).sum()))
        if (valid & ~known).any():
            self.condemn("X or Y is wrong or over a second old", int((valid & ~known).sum()))

    def take_record(self, bpm, update):
        self.records[bpm] = -1
        if update.severity == Severity.INVALID:
            return
        self.counts.update(records=1)
        for frame, bpms in reversed(self.shots):
            if bpm in bpms and len(update.values) == TURNS:
                fits = self._fits(turns_of(frame), np.array([bpm]), update.values[:, None])
                if fits.all(axis=(1, 2)).any():
                    self.records[bpm] = frame
                    return
        self.condemn("TBT:X is of no shot")

    def take_trajectory(self, _, update):
        self.trajectory[:] = -1
        places = np.isfinite(update.values).nonzero()[0]
        if update.severity == Severity.INVALID:
            return
        frames = np.array([frame for frame, _ in self.shots], int)
        whole = self._fits(frames, places, update.values[places]).all(axis=2).any(axis=0)
        if whole.any():
            self.trajectory[places] = frames[whole.argmax()]
        else:
            self.condemn("TBT:ORBIT:X is not of one shot")

    def look_at_ages(self):
        if (age := time.monotonic() - self._standing.min() / RATE) > self.oldest:
            self.oldest, self.oldest_during = age, self.doing
