"""The PVs that follow from the ring file alone."""

import numpy as np

from nlbpm.ioc.outputs import Outputs


def post_statics(outputs: Outputs) -> None:
    bpms = outputs.ring.bpms
    outputs.post("NAMES", outputs.ring.names)
    outputs.post("S", np.array([bpm.s for bpm in bpms]))
