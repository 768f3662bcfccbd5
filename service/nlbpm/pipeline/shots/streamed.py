"""Shots that come at a steady rate, once a second or faster. They are gathered as frames are."""

import numpy as np

from nlbpm.arrays import Bools, Floats
from nlbpm.config.timing import Timing
from nlbpm.pipeline.frames import Frame, make_assembler
from nlbpm.pipeline.shots.shot import UPDATE, Shot, Waveform, WaveformBatch, WaveformUpdate
from nlbpm.pipeline.status import Status

_MOST_KEPT = 8  # waveforms of one input
_NO_TICKET = -1


class StreamedShots:
    """An assembler gathers a ticket for each waveform, while the waveforms wait here.

    An input's tickets rise by the number of inputs, and a waveform's place is its ticket modulo the number of places.
    """

    def __init__(self, widths: list[int], timing: Timing, by_arrival: bool) -> None:
        self.sources = make_assembler(len(widths), max(widths), timing)
        self._widths, self._by_arrival = widths, by_arrival
        inputs = len(widths) * max(widths)
        self._places = places = _MOST_KEPT * inputs
        # For each place.
        self._tickets, self._waveforms = np.full(places, _NO_TICKET), np.full(places, None)
        self._stamps, self._came_at = np.full(places, -1), np.full(places, -np.inf)
        self._cut, self._padded = np.zeros(places, np.bool_), np.zeros(places, np.bool_)
        # For each input.
        self._newest = np.arange(inputs)  # ticket
        self._waits = np.full(inputs, np.inf)  # seconds between its last two
        self._shots = 0
        self.sources.add(np.zeros(0, UPDATE), 0, 0.0)  # Compile.

    def add(self, index: int, update: WaveformUpdate, now: float) -> list[Shot]:
        return self.add_all(WaveformBatch.of({index: update}), now)

    def add_all(self, batch: WaveformBatch, now: float) -> list[Shot]:
        updates, count = batch.updates, len(batch.updates)
        inputs, stamps = updates["input"].copy(), updates["stamp"]
        before = self._newest[inputs]
        tickets, last_places = before + len(self._newest), before % self._places
        for at in (self._stamps[last_places] == stamps).nonzero()[0].tolist():
            # A repeat keeps its ticket, so that the assembler can tell.
            if _same_values(batch.values[at], self._waveforms[last_places[at]]):
                tickets[at] = before[at]
        places = tickets % self._places
        self._waits[inputs] = now - self._came_at[last_places]
        self._newest[inputs] = self._tickets[places] = updates["value"] = tickets
        self._waveforms[places] = np.fromiter(batch.values, object, count)
        self._stamps[places], self._came_at[places] = stamps, now
        self._cut[places], self._padded[places] = batch.cut, batch.padded
        return self._redeem(self.sources.add(updates, count, now))

    def pass_over(self, index: int, update: WaveformUpdate, now: float) -> None:
        self.sources.skip_next(index)
        self.sources.add(np.array([(index, 0, update.stamp, 0)], UPDATE), 1, now)

    def expire(self, now: float) -> list[Shot]:
        return self._redeem(self.sources.expire(now))

    def _redeem(self, frames: list[Frame]) -> list[Shot]:
        shots = [self._shot_of(frame) for frame in frames]
        if shots:  # Let go of all but each input's newest waveform, and those that still wait for their shot.
            unwanted = np.ones(self._places, np.bool_)
            unwanted[self._newest % self._places] = False
            unwanted[self.sources.held_values().astype(np.int64) % self._places] = False
            self._tickets[unwanted], self._waveforms[unwanted] = _NO_TICKET, None
        return shots

    def _shot_of(self, frame: Frame) -> Shot:
        came = frame.raw > 0
        tickets = np.where(came, frame.raw, 0).astype(np.int64)
        places = tickets % self._places
        found = came & (self._tickets[places] == tickets)
        lost = came & ~found
        if self._by_arrival and found.any():
            lost |= found & self._of_another_trigger(self._came_at[places], found)
        spoilt = lost.any(axis=1)
        found[spoilt] = False
        rows = np.where(found, self._waveforms[places], np.array(None)).tolist()
        self._shots += 1
        return Shot(
            [row[:width] for row, width in zip(rows, self._widths, strict=True)],
            np.where(spoilt, Status.STALE.value, frame.status),
            frame.stamp,
            frame.opened_at,
            frame.measured_at,
            self._shots,
            cut=set((found & self._cut[places]).nonzero()[0].tolist()),
            padded=set((found & self._padded[places]).nonzero()[0].tolist()),
        )

    def _of_another_trigger(self, came_at: Floats, found: Bools) -> Bools:
        """The assembler cannot tell, where the ring is faster than its file says."""
        middle = np.quantile(came_at[found], 0.5, method="higher")
        apart: Bools = np.abs(came_at - middle) > np.median(self._waits[found.ravel()]) / 2
        return apart


def _same_values(one: Waveform, other: Waveform) -> bool:
    return np.array_equal(one[:64], other[:64]) and np.array_equal(one, other)
