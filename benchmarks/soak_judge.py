"""The soak's client. It trusts no timestamp: each valid value must be that of a recent frame, or of a shot."""

import time
from collections import Counter, deque

import numpy as np

from nlbpm.ca.protocol import Severity
from soak_electronics import BPMS, CYCLE, PERIOD, RATE, TURNS, beam, frame_now, turns_of

TOLERANCE = 1e-3  # mm
LOOK_INTERVAL = 0.02
_SEARCHED = 5 * RATE  # frames; an older value is of none


class Judge:
    """`settings` holds each (mode, offset in x) that a value may have been made with."""

    def __init__(self, epoch):
        self._epoch = epoch
        self._truth = beam()[1]
        self.settings = [("nonlinear", 0.0)]
        self.counts, self.wrong, self.examples = Counter(), Counter(), []
        self.doing = "the start"
        self.oldest, self.oldest_during = 0.0, None
        self.usable, self.usable_frame = 0, 0  # of the last ORBIT:XY
        self.inputs_missing = None
        self._looked_at, self._held_up, self.longest_held_up = np.inf, 0.0, 0.0
        self.shots = deque(maxlen=20)  # the frame of each, and the BPMs that were triggered
        self.records = np.full(BPMS, -1)  # the shot that each TBT:X is of, while it is valid
        self.trajectory = np.full(BPMS, -1)
        self._standing = np.full(2 * BPMS + 1, np.inf)  # the frame of each valid scalar, and of ORBIT:XY

    def condemn(self, what, count=1):
        self.wrong[what] += count
        if (example := f"{what}, during {self.doing}") not in self.examples:
            self.examples.append(example)

    def _fits(self, frames, places, values):
        """Whether each value is the truth of that frame: a row for each of the settings, and then as they broadcast."""
        truths = [
            self._truth[mode][frames % CYCLE, places] - offset * (places < BPMS)
            for mode, offset in self.settings
        ]
        return np.abs(np.array(truths) - values) <= TOLERANCE

    def _frames_to_try(self, stamp):
        """A column of frames at a time. The timestamp is only a guess, which saves the search when it is right."""
        now = frame_now()
        for guess in ((stamp - self._epoch) // PERIOD, self.usable_frame + 1):
            if now - _SEARCHED < guess <= now:
                yield np.array([[guess]])
        for first in range(0, _SEARCHED, 10):
            yield now - np.arange(first, first + 10)[:, None]

    def _frame_of(self, stamp, places, values):
        """The one frame that all these values are of, under one of the settings."""
        for frames in self._frames_to_try(stamp):
            if (whole := self._fits(frames, places, values).all(axis=2).any(axis=0)).any():
                return frames.item(whole.argmax())
        return None

    def take_inputs_missing(self, _, update):
        self.inputs_missing = update.values[0]

    def take_vector(self, _, update):
        places = np.isfinite(update.values).nonzero()[0] if update.severity < Severity.INVALID else []
        self.usable, self._standing[-1] = len(places) // 2, np.inf
        if self.usable:
            self.counts.update(frames=1, values=len(places))
            if (frame := self._frame_of(update.stamp, places, update.values[places])) is None:
                self.condemn("ORBIT:XY is not of one frame")
            else:
                self._standing[-1] = self.usable_frame = frame
                self._note_age(frame)

    def take_scalars(self, updates, count):
        batch = updates[:count]
        for alike in np.split(batch, np.diff(batch["stamp"]).nonzero()[0] + 1):
            valid = alike[alike["severity"] < Severity.INVALID]
            self.counts.update(values=len(valid), invalid=len(alike) - len(valid))
            self._standing[alike["input"]] = np.inf
            if len(valid):
                frame = self._frame_of(valid["stamp"].item(0), valid["input"], valid["value"])
                if frame is None:
                    self.condemn("X and Y of one timestamp are not of one frame")
                else:
                    self._standing[valid["input"]] = frame

    def take_record(self, bpm, update):
        self.records[bpm] = -1
        if update.severity == Severity.INVALID:
            return
        self.counts.update(records=1)
        for frame, bpms in reversed(self.shots):
            if bpm in bpms and len(update.values) == TURNS:
                fits = self._fits(turns_of(frame), np.array([bpm]), update.values)
                if fits.all(axis=1).any():
                    self.records[bpm] = frame
                    return
        self.condemn("TBT:X is of no shot")

    def take_trajectory(self, _, update):
        self.trajectory[:] = -1
        places = np.isfinite(update.values).nonzero()[0]
        if update.severity == Severity.INVALID:
            return
        frames = np.array([frame for frame, _ in self.shots], int)
        whole = self._fits(frames[:, None], places, update.values[places]).all(axis=2).any(axis=0)
        if whole.any():
            self.trajectory[places] = frames[whole.argmax()]
        else:
            self.condemn("TBT:ORBIT:X is not of one shot")

    def _note_age(self, frame):
        """The time for which this process itself has just been held up is not the IOC's."""
        now = time.monotonic()
        held_up = max(now - self._looked_at - LOOK_INTERVAL, self._held_up)
        self.longest_held_up = max(self.longest_held_up, held_up)
        if (age := now - frame / RATE - held_up) > self.oldest:
            self.oldest, self.oldest_during = age, self.doing

    def look_at_ages(self):
        now = time.monotonic()
        self._held_up, self._looked_at = max(now - self._looked_at - LOOK_INTERVAL, 0), now
        self._note_age(self._standing.min())
