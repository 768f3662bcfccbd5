"""Leave out the still turns before a kick, whose sudden start would get past every window."""

import numpy as np

from nlbpm.beam.optics.robust import sample_of, typical
from nlbpm.beam.optics.turn_block import MIN_TURNS, TurnBlock

_GROUP = 8  # turns; how finely a kick is timed
_STILL = 0.1  # the most power before a kick, as a share of that after it
_BPMS = 12


def from_the_kick(block: TurnBlock) -> TurnBlock:
    groups = (block.turns - 1) // _GROUP
    if groups < 2 * MIN_TURNS // _GROUP:
        return block
    end = groups * _GROUP + 1
    activities = []
    for bpm in sample_of(np.flatnonzero(block.counts()), _BPMS).tolist():
        positions, usable = block.positions[:, bpm, :end], block.usable[bpm, :end]
        steps = positions[:, 1:] - positions[:, :-1]
        steps *= usable[1:] & usable[:-1]
        steps = steps.reshape(2, groups, _GROUP)
        activities.append(np.einsum("pgt,pgt->g", steps, steps))
    activity = typical(np.array(activities))
    lasting = np.minimum.reduce([activity[:-2], activity[1:-1], activity[2:]])  # unlike a glitch
    loud = int(np.argmax(lasting > lasting.max() / 4))
    start = (loud + 1) * _GROUP
    if loud == 0 or block.turns - start < MIN_TURNS:
        return block
    if activity[: max(loud - 1, 1)].mean() > _STILL * lasting.max():
        return block
    return block.from_column(start)
