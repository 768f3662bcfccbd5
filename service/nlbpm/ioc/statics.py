"""The PVs that follow from the ring file alone."""

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.ca.protocol import host_stamp
from nlbpm.config.ring import Bpm
from nlbpm.ioc.outputs import NO_ALARM, Outputs
from nlbpm.ioc.table.row import OUTLINE_POINTS


def post_statics(outputs: Outputs) -> None:
    bpms = outputs.ring.bpms
    outputs.post("NAMES", outputs.ring.names)
    outputs.post("S", np.array([bpm.s for bpm in bpms]))
    walls = [coordinate for bpm in bpms for coordinate in wall_in_ring_frame(bpm)]
    outputs.store.post_arrays(
        outputs.each_bpm(["OUTLINE:X", "OUTLINE:Y"]).ravel(), walls, *NO_ALARM, host_stamp()
    )


def wall_in_ring_frame(bpm: Bpm) -> Floats:
    """x and y of the chamber's wall, in the frame of the positions that are drawn inside it."""
    outline = bpm.map.outline
    kept = np.linspace(0, len(outline) - 1, min(len(outline), OUTLINE_POINTS)).round().astype(int)
    return bpm.to_ring_frame(*outline[kept].T)
