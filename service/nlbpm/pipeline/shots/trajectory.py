"""The whole ring's positions on one turn of a shot."""

from typing import NamedTuple

import numpy as np

from nlbpm.arrays import Bools, Floats
from nlbpm.config.ring import Ring
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.fitting import FittedTurns
from nlbpm.pipeline.status import LAST_USABLE, Status


class Trajectory(NamedTuple):
    positions: Floats  # (2, BPMs); NaN where not valid
    charge: Floats  # q over the reference's; 0 where there was no beam, and NaN where it is not known
    valid: Bools


def trajectory(ring: Ring, fitted: FittedTurns | None, fresh: Bools, settings: Settings) -> Trajectory:
    """On the turn that the settings name, from the BPMs whose records are `fresh`."""
    table, valid = np.full((3, len(ring.bpms)), np.nan), np.zeros(len(ring.bpms), np.bool_)
    if fitted is None:
        return Trajectory(table[:2], table[2], valid)
    for bpm in fresh.nonzero()[0].tolist():
        sample, status = settings.turn - ring.bpms[bpm].turn_offset, fitted.turn_status[bpm]
        if not 0 <= sample < len(status):
            continue
        if status.item(sample) <= LAST_USABLE:
            table[:, bpm], valid[bpm] = fitted.served[bpm][:3, sample], True
        elif status[sample] == Status.NO_BEAM:
            table[2, bpm] = 0.0
    # The reference is captured from the orbit, whose counts need not be those of one turn.
    scale = ring.file.inputs.turns_scale if ring.signals_timing else 1.0
    return Trajectory(table[:2], table[2] / (scale * settings.reference_q), valid)
