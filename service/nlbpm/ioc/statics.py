"""The PVs that follow from the ring file alone."""

import numpy as np

from nlbpm.ca.protocol import host_stamp
from nlbpm.ioc.outputs import NO_ALARM, Outputs
from nlbpm.ioc.table import OUTLINE_POINTS


def post_statics(outputs: Outputs) -> None:
    bpms = outputs.ring.bpms
    outputs.post("NAMES", outputs.ring.names)
    outputs.post("S", np.array([bpm.s for bpm in bpms]))
    walls = []
    for bpm in bpms:
        outline = bpm.map.outline
        kept = np.linspace(0, len(outline) - 1, min(len(outline), OUTLINE_POINTS)).round().astype(int)
        x, y = (outline[kept] - bpm.offset).T  # In the ring's frame, as the positions drawn inside it are.
        cos, sin = np.cos(bpm.roll), np.sin(bpm.roll)
        walls += [cos * x - sin * y, sin * x + cos * y]
    outputs.store.post_arrays(
        outputs.each_bpm(["OUTLINE:X", "OUTLINE:Y"]).ravel(), walls, *NO_ALARM, host_stamp()
    )
