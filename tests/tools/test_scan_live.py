"""`nlbpm scan` while a libca client steps the knob of a real EPICS base IOC."""

import csv
import signal

import numpy as np
import pytest

from nlbpm.loopback import loopback_environment
from support.live import SIGNALS, TURNS, button_inputs, write_ring
from support.processes import NLBPM, wait_for
from support.round_pipe import round_pipe_signals

KNOB = 'record(ao, "SEP") { field(VAL, 0) field(PINI, YES) }\n'


@pytest.mark.parametrize("inputs", ["signals", "turns"])
def test_a_scan_follows_the_knob_and_leaves_it_alone(rig, inputs):
    def frames(x):
        signals = 1e6 * round_pipe_signals(np.full((1, 8), x), 1.0)
        return button_inputs("A", signals, TURNS) if inputs == "turns" else button_inputs("A", signals[0])

    base = rig.base(frames(0), rate=20, kind="DOUBLE" if inputs == "turns" else "ai", database=KNOB)
    wiring = {"rate": 20, "signals": None, inputs: TURNS if inputs == "turns" else SIGNALS}
    ring, results = write_ring(rig.folder, ["A"], wiring), rig.folder / "results.csv"
    command = [*NLBPM, "scan", ring, "--knob", "SEP", "--settle", "0.4", "-o", results]
    scan, client = (
        rig.process(command, "scan", loopback_environment([base.port])),
        rig.client(base, prefix=""),
    )
    knob, raw = client.monitor("SEP"), client.monitor(base.names[0])
    scan.wait_for_log("recording")
    for setting in (0, 1, 2):
        client.put("SEP", setting)
        base.set_frames(frames(3.0 * setting))
        enough = len(raw) + 18
        wait_for(lambda enough=enough: len(raw) > enough)
    scan.signal(signal.SIGINT)
    assert scan.popen.wait(120) == 0, scan.log
    rows = {(row["mode"], row["plane"]): row for row in csv.DictReader(results.read_text().splitlines())}
    assert float(rows["nonlinear", "x"]["slope"]) == pytest.approx(3, abs=1e-3)
    assert float(rows["nonlinear", "x"]["departure"]) < 1e-3 < 0.1 < float(rows["linear", "x"]["departure"])
    assert [update.value for update in knob] == [0, 1, 2]
