"""The ring's waveform PVs, and the way of gathering that suits its timing."""

import numpy as np

from nlbpm.config.ring import Ring
from nlbpm.pipeline.followed import Followed
from nlbpm.pipeline.shots.shot import Shot, WaveformBatch, WaveformUpdate
from nlbpm.pipeline.shots.single import SingleShots
from nlbpm.pipeline.shots.streamed import StreamedShots
from nlbpm.pipeline.sources import Sources


class ShotGatherer:
    """`names` has `sources.width` places for each BPM, which are empty where it has no such PV."""

    def __init__(self, ring: Ring, followed: Followed) -> None:
        timing = ring.turns_timing
        assert timing is not None
        widths = [len(bpm.turns or range(4)) for bpm in ring.bpms]
        width = max(widths)
        self.names = [name for bpm in ring.bpms for name in (*(bpm.turns or ()), *[""] * width)[:width]]
        self._shots: SingleShots | StreamedShots
        if timing.single_shots:
            self._shots = SingleShots(widths, timing)
        else:
            self._shots = StreamedShots(widths, timing, ring.turns_by_arrival)
        self.sources: Sources = self._shots.sources
        self.sources.set_wired(np.arange(width) < np.array(widths)[:, None])
        self._followed, self._has_switches = followed, any(bpm.turns_when for bpm in ring.bpms)

    def add(self, index: int, update: WaveformUpdate, now: float) -> list[Shot]:
        # Only a ring that is gathered by timestamp has clocks that can be compared.
        stamp = update.stamp if self.sources.timing.by_timestamp else 0
        if self._followed.is_turns(index // self.sources.width, stamp, now):
            return self._shots.add(index, update, now)
        self._shots.pass_over(index, update, now)
        return []

    def add_all(self, batch: WaveformBatch, now: float) -> list[Shot]:
        """A stream takes them in one call, if all are sure to be turns."""
        if isinstance(self._shots, StreamedShots) and not self._has_switches:
            return self._shots.add_all(batch, now)
        return [shot for index, update in batch.singly() for shot in self.add(index, update, now)]

    def expire(self, now: float) -> list[Shot]:
        return self._shots.expire(now)
