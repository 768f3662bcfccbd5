"""An assembler with a clock of our own. Input i of frame k has the value 1000·k + i, so any mixing shows."""

import numpy as np

from nlbpm.ca.decoding import UPDATE
from nlbpm.config.timing import Timing
from nlbpm.pipeline.frames import make_assembler
from nlbpm.pipeline.status import Status

NS = 10**9
START = 1_000_000_000 * NS
PERIOD = NS // 10


class Bench:
    def __init__(self, bpms=5, by_timestamp=True, connected=None):
        self.bpms, self.frames = bpms, []
        self.assembler = make_assembler(bpms, 4, Timing.for_rate(10, by_timestamp))
        self.connect(range(bpms) if connected is None else connected, 0.0)

    def connect(self, bpms, now):
        for index in (4 * bpm + place for bpm in bpms for place in range(4)):
            self.assembler.set_connected(index, True, now)
            self.add([(index, -1.0, START - PERIOD, 0)], now)

    def add(self, updates, now):
        frames = self.assembler.add(np.array(updates, UPDATE), len(updates), now)
        self.frames += frames
        return frames

    def expire(self, now):
        frames = self.assembler.expire(now)
        self.frames += frames
        return frames

    def run(self, numbers, stamp=lambda bpm, true: true, order=None):
        """Send whole frames in real time, a BPM at a time. A stamp of None sends nothing."""
        before = len(self.frames)
        for number in numbers:
            for bpm in order or range(self.bpms):
                if (stamped := stamp(bpm, START + number * PERIOD)) is not None:
                    self.add(updates(number, [bpm], stamped), number / 10 + bpm * 1e-4)
            self.expire(number / 10 + 0.06)
        return self.frames[before:]


def updates(number, bpms, stamp=None, severity=0):
    stamp = START + number * PERIOD if stamp is None else stamp
    return [
        (4 * bpm + place, 1000.0 * number + 4 * bpm + place, stamp, severity)
        for bpm in bpms
        for place in range(4)
    ]


def number_of(frame):
    """Checks that the usable BPMs hold one frame's values, each in its place."""
    usable = frame.status == Status.OK
    assert np.isnan(frame.raw[~usable & (frame.status != Status.BAD_SIGNAL)]).all()
    numbers = set(((frame.raw - np.arange(frame.raw.size).reshape(-1, 4))[usable] / 1000).ravel())
    assert len(numbers) <= 1
    return int(numbers.pop()) if numbers else None


def members(frame):
    return (frame.status == Status.OK).nonzero()[0].tolist()
