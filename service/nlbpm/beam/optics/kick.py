"""Leave out the still turns before a kick, whose sudden start no smooth envelope could follow."""

import numpy as np

from nlbpm.arrays import Bools, Ints, Singles
from nlbpm.beam.optics.robust import sample_of, typical
from nlbpm.beam.optics.turn_block import MIN_TURNS, TurnBlock
from nlbpm.compiled.parts import summing_entry

_GROUP = 8  # turns; a kick is looked for in groups first
_STILL = 0.1  # the most power before a kick, as a share of that after it
_STILL_TURN = 0.03  # likewise, of a single turn
_BPMS = 12


def from_the_kick(block: TurnBlock) -> TurnBlock:
    groups = (block.turns - 1) // _GROUP
    if block.turns <= MIN_TURNS:
        return block
    bpms = sample_of(block.counts().nonzero()[0], _BPMS)
    steps = np.empty((len(bpms), groups * _GROUP), np.float32)
    _square_steps(block.positions, block.usable, bpms, steps)
    activity = typical(np.einsum("bgt->bg", steps.reshape(len(bpms), groups, _GROUP)))
    lasting = np.minimum(np.minimum(activity[:-2], activity[1:-1]), activity[2:])  # unlike a glitch
    loudest = lasting[lasting.argmax()]
    loud = int((lasting > loudest / 4).argmax())
    if loud and activity[: max(loud - 1, 1)].mean() > _STILL * loudest:
        return block
    start = (loud + 1) * _GROUP
    if loud == 0:
        first = typical(steps[:, :_GROUP])
        still = int((first > _STILL_TURN * activity[1] / _GROUP).argmax())
        # On the turn of the kick, the BPMs upstream of it see nothing yet.
        start = still + 2 if still else 0
    return block.from_column(start) if block.turns - start >= MIN_TURNS else block


@summing_entry
def _square_steps(positions: Singles, usable: Bools, bpms: Ints, steps: Singles) -> None:
    """The square of the distance from each turn's position to the next, where both are usable."""
    for row in range(len(bpms)):
        x, y, good = positions[0, bpms[row]], positions[1, bpms[row]], usable[bpms[row]]
        for turn in range(steps.shape[1]):
            across, up = x[turn + 1] - x[turn], y[turn + 1] - y[turn]
            steps[row, turn] = (across * across + up * up) * np.float32(good[turn] & good[turn + 1])
