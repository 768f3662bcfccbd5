"""The PVAccess tables, in process and with no server."""

import pytest

from nlbpm.config.ring import load_ring
from nlbpm.ioc.outputs import Outputs
from nlbpm.ioc.pva import PvaTables
from support.libca import INVALID, NO_ALARM
from support.live import TURNS, write_ring


@pytest.mark.parametrize(("planes", "severity"), [("x", NO_ALARM), ("xy", INVALID)])
def test_a_plane_with_no_lockin_does_not_invalidate_the_optics_table(planes, severity, tmp_path):
    lockin = {plane: {part: [f"{plane}{part}{n}" for n in "1234"] for part in "iq"} for plane in planes}
    ring = load_ring(
        write_ring(tmp_path, ["a"], {"lockin": lockin}, optics={"tune_x": 0.2, "tune_y": 0.3}, pva=True)
    )
    outputs = Outputs(ring)
    outputs.post("OPTICS:PHASE_X", [0.5])
    assert PvaTables(outputs).tables["OPTICS"].pv.current()["alarm.severity"] == severity


def test_the_tables_have_no_copies_for_plots(tmp_path):
    keys = {"optics": {"tune_x": 0.2, "tune_y": 0.3}, "pva": True}
    tables = PvaTables(Outputs(load_ring(write_ring(tmp_path, ["a"], {"turns": TURNS}, **keys)))).tables
    columns = "name s x y q chi2 residual x_err y_err status valid diff_x diff_y"
    assert " ".join(tables["ORBIT"].pv.current()["labels"]) == columns
    assert not [name for name in tables["OPTICS"].pv.current()["labels"] if "plot" in name]
