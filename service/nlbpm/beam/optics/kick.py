"""Leave out the still turns before a kick, whose sudden start no smooth envelope could follow."""

import numpy as np

from nlbpm.beam.optics.robust import sample_of, typical
from nlbpm.beam.optics.turn_block import MIN_TURNS, TurnBlock

_GROUP = 8  # turns; a kick is looked for in groups first
_STILL = 0.1  # the most power before a kick, as a share of that after it
_STILL_TURN = 0.03  # likewise, of a single turn
_BPMS = 12


def from_the_kick(block: TurnBlock) -> TurnBlock:
    groups = (block.turns - 1) // _GROUP
    if block.turns <= MIN_TURNS:
        return block
    bpms = sample_of(np.flatnonzero(block.counts()), _BPMS)
    positions, usable = (
        block.positions[:, bpms, : groups * _GROUP + 1],
        block.usable[bpms, : groups * _GROUP + 1],
    )
    steps = positions[..., 1:] - positions[..., :-1]
    steps *= usable[:, 1:] & usable[:, :-1]
    grouped = steps.reshape(2, len(bpms), groups, _GROUP)
    activity = typical(np.einsum("pbgt,pbgt->bg", grouped, grouped))
    lasting = np.minimum.reduce([activity[:-2], activity[1:-1], activity[2:]])  # unlike a glitch
    loud = int(np.argmax(lasting > lasting.max() / 4))
    if loud and activity[: max(loud - 1, 1)].mean() > _STILL * lasting.max():
        return block
    start = (loud + 1) * _GROUP
    if loud == 0:
        first = typical(np.sum(steps[..., :_GROUP] ** 2, axis=0))
        still = int(np.argmax(first > _STILL_TURN * activity[1] / _GROUP))
        # On the turn of the kick, the BPMs upstream of it see nothing yet.
        start = still + 2 if still else 0
    return block.from_column(start) if block.turns - start >= MIN_TURNS else block
