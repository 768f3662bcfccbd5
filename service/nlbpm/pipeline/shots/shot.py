"""One waveform as it came, and the ring's waveforms of one trigger."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bools, Floats, Ints, Records
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import Status

Waveform = NDArray[Any]
UPDATE = np.dtype([("input", "i8"), ("value", "f8"), ("stamp", "i8"), ("severity", "i8")])


class WaveformUpdate(NamedTuple):
    values: Waveform
    stamp: int
    severity: int = 0
    cut: bool = False  # it was longer than `max_turns`
    padded: bool = False  # its server fills it up with zeros


class WaveformBatch(NamedTuple):
    """Updates that came together, at most one of each input."""

    updates: Records  # of UPDATE, with no value
    values: list[Waveform]
    cut: Bools
    padded: Bools

    @classmethod
    def of(cls, updates: dict[int, WaveformUpdate]) -> "WaveformBatch":
        values, _, _, cut, padded = zip(*updates.values(), strict=True)
        heads = [(index, 0.0, each.stamp, each.severity) for index, each in updates.items()]
        return cls(np.array(heads, UPDATE), list(values), np.array(cut), np.array(padded))

    def singly(self) -> Iterator[tuple[int, WaveformUpdate]]:
        columns = self.updates.tolist(), self.values, self.cut.tolist(), self.padded.tolist()
        for (index, _, stamp, severity), values, cut, padded in zip(*columns, strict=True):
            yield index, WaveformUpdate(values, stamp, severity, cut, padded)


@dataclass(frozen=True, eq=False)
class Shot:
    # Each BPM's four in the paper's order, or four of I and four of Q. None where none came, or an INVALID one.
    waveforms: list[list[Waveform | None]]
    status: Ints
    stamp: int
    opened_at: float
    measured_at: Floats = field(default_factory=lambda: np.zeros(0))  # as a frame's
    number: int = 0  # rises with each trigger; a shot that comes again with more BPMs keeps its own
    lone: bool = False  # a few BPMs were triggered without the ring
    cut: set[int] = field(default_factory=set)  # the BPMs whose records were too long
    padded: set[int] = field(default_factory=set)

    @property
    def longest(self) -> int:
        return max((len(each) for own in self.waveforms for each in own if each is not None), default=0)

    @property
    def senders(self) -> Bools:
        return np.array([any(each is not None for each in own) for own in self.waveforms])

    def under(self, settings: Settings) -> "Shot":
        """As it is to be fitted. The masks and enables may have changed since it was gathered."""
        waveforms, masks = list(self.waveforms), settings.masked.tolist()
        complete = np.ones(len(waveforms), np.bool_)
        for bpm in {bpm for bpm, own in enumerate(waveforms) for each in own if each is None}:
            complete[bpm] = all(
                each is not None or at % 4 == masks[bpm] for at, each in enumerate(waveforms[bpm])
            )
        for bpm in (settings.masked >= 0).nonzero()[0].tolist():
            waveforms[bpm] = [
                None if at % 4 == masks[bpm] else each for at, each in enumerate(waveforms[bpm])
            ]
        for bpm in self.padded:
            waveforms[bpm] = _without_padding(waveforms[bpm])
        unblamed = (self.status == Status.OK.value) | (self.status == Status.DISABLED.value)
        status = np.where(complete, Status.OK.value, np.where(unblamed, Status.STALE.value, self.status))
        status[~settings.enabled] = Status.DISABLED.value
        return replace(self, waveforms=waveforms, status=settings.usable_inputs(status), cut=set(self.cut))


def _without_padding(waveforms: list[Waveform | None]) -> list[Waveform | None]:
    last_turns = [each.nonzero()[0][-1:] for each in waveforms if each is not None]
    turns = int(np.concatenate([*last_turns, [0]]).max()) + 1
    return [None if each is None else each[:turns] for each in waveforms]
