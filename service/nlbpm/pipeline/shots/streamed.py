"""Shots that come at a steady rate, once a second or faster. They are gathered as frames are."""

from typing import NamedTuple

import numpy as np

from nlbpm.arrays import Records
from nlbpm.config.timing import Timing
from nlbpm.pipeline.frames import Frame, make_assembler
from nlbpm.pipeline.shots.shot import Shot, WaveformUpdate
from nlbpm.pipeline.status import Status

_MOST_KEPT = 8  # waveforms of one input
_UPDATE = np.dtype([("input", "i8"), ("value", "f8"), ("stamp", "i8"), ("severity", "i8")])


class _Kept(NamedTuple):
    update: WaveformUpdate
    came_at: float


class StreamedShots:
    """An assembler gathers a ticket for each waveform, while the waveforms wait here."""

    def __init__(self, widths: list[int], timing: Timing, by_arrival: bool) -> None:
        self.sources = make_assembler(len(widths), max(widths), timing)
        self._widths, self._by_arrival = widths, by_arrival
        inputs = len(widths) * max(widths)
        self._kept: list[dict[int, _Kept]] = [{} for _ in range(inputs)]
        self._waits = np.full(inputs, np.inf)  # seconds between each input's last two
        self._tickets = self._shots = 0
        self._update: Records = np.zeros(1, _UPDATE)
        self.sources.add(self._update, 0, 0.0)  # Compile.

    def add(self, index: int, update: WaveformUpdate, now: float) -> list[Shot]:
        return self.add_all({index: update}, now)

    def add_all(self, updates: dict[int, WaveformUpdate], now: float) -> list[Shot]:
        rows = [
            (index, self._keep(index, each, now), each.stamp, each.severity)
            for index, each in updates.items()
        ]
        return self._redeem(self.sources.add(np.array(rows, _UPDATE), len(rows), now))

    def pass_over(self, index: int, update: WaveformUpdate, now: float) -> None:
        self.sources.skip_next(index)
        self._update[0] = (index, 0, update.stamp, 0)
        self.sources.add(self._update, 1, now)

    def expire(self, now: float) -> list[Shot]:
        return self._redeem(self.sources.expire(now))

    def _keep(self, index: int, update: WaveformUpdate, now: float) -> int:
        kept = self._kept[index]
        ticket = next(reversed(kept), 0)
        last = kept.get(ticket)
        # A repeat keeps its ticket, so that the assembler can tell.
        if last is None or last.update.stamp != update.stamp or not _same_values(update, last.update):
            ticket = self._tickets = self._tickets + 1
        kept[ticket] = _Kept(update, now)
        self._waits[index] = now - last.came_at if last else np.inf
        if len(kept) > _MOST_KEPT:
            del kept[min(kept)]
        return ticket

    def _redeem(self, frames: list[Frame]) -> list[Shot]:
        shots = [self._shot_of(frame) for frame in frames]
        if shots:  # Let go of all but each input's newest waveform, and those that still wait for their shot.
            wanted = set(self.sources.held_values().tolist())
            for kept in self._kept:
                for ticket in list(kept)[:-1]:
                    if ticket not in wanted:
                        del kept[ticket]
        return shots

    def _shot_of(self, frame: Frame) -> Shot:
        tickets = np.nan_to_num(frame.raw).astype(np.int64)
        found = [kept.get(ticket) for kept, ticket in zip(self._kept, tickets.ravel().tolist(), strict=True)]
        came_at = np.reshape([each.came_at if each else np.nan for each in found], tickets.shape)
        lost = (tickets > 0) & np.isnan(came_at)
        if self._by_arrival and (came := np.isfinite(came_at)).any():
            # Of another trigger, though the assembler could not tell: the ring is faster than its file says.
            middle = np.quantile(came_at[came], 0.5, method="higher")
            lost |= np.abs(came_at - middle) > np.median(self._waits[came.ravel()]) / 2
        spoilt = lost.any(axis=1)
        self._shots += 1
        status = np.where(spoilt, Status.STALE, frame.status)
        shot = Shot([], status, frame.stamp, frame.opened_at, frame.measured_at, self._shots)
        waveforms, places = [each.update.values if each else None for each in found], self.sources.width
        for bpm, (width, is_spoilt) in enumerate(zip(self._widths, spoilt.tolist(), strict=True)):
            shot.waveforms.append(
                [None] * width if is_spoilt else waveforms[bpm * places : bpm * places + width]
            )
        for index, each in enumerate(found):
            if each and each.update.cut and not spoilt[index // places]:
                shot.cut.add(index // places)
            if each and each.update.padded and not spoilt[index // places]:
                shot.padded.add(index // places)
        return shot


def _same_values(one: WaveformUpdate, other: WaveformUpdate) -> bool:
    return np.array_equal(one.values[:64], other.values[:64]) and np.array_equal(one.values, other.values)
