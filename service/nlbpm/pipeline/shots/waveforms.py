"""A shot's waveforms as a table of their lengths, and end to end for compiled code."""

from collections.abc import Sequence
from itertools import chain, compress

import numpy as np

from nlbpm.arrays import Records
from nlbpm.beam.optics.records import place_waveforms
from nlbpm.compiled.wire import ABSENT, Wire
from nlbpm.pipeline.shots.shot import Waveform

_PARTNERS = np.roll(np.arange(8), 4)  # each I's Q, and each Q's I


class ShotWaveforms:
    """Each BPM has four waveforms, or four of I and four of Q. A masked button's may be None."""

    def __init__(self, waveforms: Sequence[Sequence[Waveform | None]]) -> None:
        self._waveforms = waveforms
        self._given = np.arange(8) < np.fromiter(map(len, waveforms), np.int64, len(waveforms))[:, None]
        self.has_i_and_q = self._given[:, 4]
        self.lengths = np.full(self._given.shape, ABSENT)  # (BPMs, 8)
        self.lengths[self._given] = [
            ABSENT if each is None else len(each) for each in chain.from_iterable(waveforms)
        ]
        came = self.lengths != ABSENT
        # I is of no use without its Q, nor Q without its I.
        self._of_use = came & (came | ~self._given)[:, _PARTNERS]

    def join(self, places: Records) -> Wire:
        """Those of some records, whose `places` are told where each waveform is."""
        bpms = places["bpm"]
        of_use = self._of_use[bpms]
        given = chain.from_iterable([self._waveforms[bpm] for bpm in bpms.tolist()])
        wire = Wire(list(compress(given, of_use[self._given[bpms]].tolist())))
        place_waveforms(places, of_use, wire)
        return wire
