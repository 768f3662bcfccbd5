"""A shot's positions as the LHC's binary SDDS, which the `turn_by_turn` package and omc3 read.

That format has no statuses, and omc3 cannot analyse a NaN, so it gets a block of BPMs and turns that are all usable.
"""

import struct
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.tools.record.file import Recording

_HEADER = b"""\
SDDS1
!# big-endian
&parameter name=acqStamp, type=llong &end
&parameter name=nbOfCapBunches, type=long &end
&parameter name=nbOfCapTurns, type=long &end
&array name=BunchId, type=long &end
&array name=bpmNames, type=string &end
&array name=horPositionsConcentratedAndSorted, type=float &end
&array name=verPositionsConcentratedAndSorted, type=float &end
&data mode=binary, &end
"""


@dataclass(frozen=True, eq=False)
class UsableTurns:
    names: list[str]
    left_out: list[str]
    first_turn: int
    positions: Floats  # (2, BPMs, turns), in mm
    stamp: int  # ns from 1970


def usable_turns(recording: Recording, capture: int) -> UsableTurns | None:
    """The longest run of the ring's turns that most working BPMs have, and the BPMs that have all of it."""
    span, offsets = recording.samples_of(capture), recording.turn_offset
    own = np.stack([recording.x[span].T, recording.y[span].T])
    length, earliest = own.shape[2], int(offsets.min())
    aligned = np.full((2, len(offsets), length + int(offsets.max()) - earliest), np.nan)
    for bpm, start in enumerate((offsets - earliest).tolist()):
        aligned[:, bpm, start : start + length] = own[:, bpm]
    usable = np.isfinite(aligned[0] + aligned[1])
    common = 2 * usable.sum(axis=0) > usable.any(axis=1).sum()
    # The few turns that an offset takes off a record's ends are not worth its BPM.
    common[: int(offsets.max()) - earliest] = common[length:] = False
    runs = np.diff(common, prepend=False, append=False).nonzero()[0].reshape(-1, 2).tolist()
    first, end = max(runs, key=lambda run: run[1] - run[0], default=(0, 0))
    kept = usable[:, first:end].all(axis=1)
    if first == end or not kept.any():
        return None
    return UsableTurns(
        recording.names[kept].tolist(),
        recording.names[~kept].tolist(),
        first + earliest,
        aligned[:, kept, first:end],
        int(recording.stamps[capture] or recording.received[capture]),
    )


def write_sdds(turns: UsableTurns, file: BinaryIO) -> None:
    rows, bunches, bunch_id = 0, 1, 0
    file.write(_HEADER + struct.pack(">iqii", rows, turns.stamp, bunches, turns.positions.shape[2]))
    file.write(struct.pack(">iii", bunches, bunch_id, len(turns.names)))
    for name in map(str.encode, turns.names):
        file.write(struct.pack(">i", len(name)) + name)
    for plane in turns.positions:
        file.write(struct.pack(">i", plane.size) + plane.astype(">f4").tobytes())
