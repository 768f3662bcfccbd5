"""The PVAccess tables, in process and with no server."""

import numpy as np
import pytest

from nlbpm.config.ring import load_ring
from nlbpm.config.state import State
from nlbpm.ioc.optics import OpticsPublisher
from nlbpm.ioc.orbit import OrbitPublisher
from nlbpm.ioc.outputs import Outputs
from nlbpm.ioc.pva import PvaTables
from nlbpm.pipeline.settings import Settings
from support.libca import INVALID, NO_ALARM
from support.live import write_ring


@pytest.mark.parametrize(("planes", "severity"), [("x", NO_ALARM), ("xy", INVALID)])
def test_a_plane_with_no_lockin_does_not_invalidate_the_optics_table(planes, severity, tmp_path):
    lockin = {plane: {part: [f"{plane}{part}{n}" for n in "1234"] for part in "iq"} for plane in planes}
    ring = load_ring(write_ring(tmp_path, ["a"], {"lockin": lockin}, optics={"tune_x": 0.2, "tune_y": 0.3}))
    outputs = Outputs(ring)
    orbit = OrbitPublisher(outputs, Settings.from_state(ring, State(format=1), np.ones((1, 4))))
    optics = [OpticsPublisher(outputs, plane) for plane in (0, 1)]
    outputs.post("OPTICS:PHASE_X", [0.5])
    assert PvaTables(outputs, orbit, optics)._tables[1].pv.current()["alarm.severity"] == severity
