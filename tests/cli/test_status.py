import json
import os
import signal
import subprocess

import pytest

from nlbpm.loopback import loopback_environment
from support.live import button_inputs, write_ring
from support.processes import NLBPM
from support.round_pipe import round_pipe_signals


def status(port, *words):
    environment = os.environ | loopback_environment([port])
    done = subprocess.run(
        [*NLBPM, "status", *words], env=environment, capture_output=True, text=True, timeout=60
    )
    assert not done.stderr
    return done.returncode, done.stdout


def test_status_follows_a_ring_from_well_to_gone(rig):
    signals = 1e6 * round_pipe_signals([3.0], [-4.0])
    base = rig.base(button_inputs("a", signals) | button_inputs("b", signals))
    ioc = rig.ioc(write_ring(rig.folder, ["a", "b", "off"], {"deadline": 0.25}), [base.port])
    ca = rig.client(ioc)
    ca.put("off:ENABLE", 0)
    ca.wait_until("ORBIT:USABLE", lambda reply: reply.value == 2)
    ca.wait_until("LATENCY", lambda reply: reply.value > 0)
    code, printed = status(ioc.port, "T:", "--json")
    report = json.loads(printed)
    assert (code, report["verdict"], report["mode"], report["usable"], report["bpms"]) == (
        0,
        "OK",
        "nonlinear",
        2,
        3,
    )
    assert (report["rms_x_mm"], report["rms_y_mm"]) == pytest.approx((3, 4), abs=1e-3)
    assert report["latency_s"] > 0 < report["frame_rate_hz"]
    assert [(each["name"], each["status"]) for each in report["troubles"]] == [("off", "DISABLED")]

    base.change("RAW:b:", stamp=0)
    ca.wait_for_text("b:INPUT_FAULT", "STAMP_ZERO")
    ca.put("RELOAD", 1)
    code, printed = status(ioc.port, "T:")
    assert code == 1
    assert "STALE: its timestamps are zero\n    b\n" in printed
    assert "names no gains file" in printed

    base.kill()
    ca.wait_for_text("a:STATUS", "DISCONNECTED")
    code, printed = status(ioc.port, "T:", "--json")
    assert (code, json.loads(printed)["rms_x_mm"]) == (2, None)

    watch = rig.process([*NLBPM, "status", "T:", "--watch"], "watch", loopback_environment([ioc.port]))
    watch.wait_for_log("NO_ORBIT")
    ioc.signal(signal.SIGSTOP)
    watch.wait_for_log("heartbeat has stopped", timeout=30)
    ioc.kill()
    watch.signal(signal.SIGINT)
    assert watch.popen.wait(10) == 130
    assert "Traceback" not in watch.log


def test_a_poor_fit_in_linear_mode_is_not_blamed_on_the_gains_first(rig):
    base = rig.base(button_inputs("a", 1e6 * round_pipe_signals([6.0], [-6.0])))
    ioc = rig.ioc(write_ring(rig.folder, ["a"], {"deadline": 0.25}, mode="linear"), [base.port])
    rig.client(ioc).wait_for_text("a:STATUS", "POOR_FIT")
    assert "POOR_FIT: the linear position" in status(ioc.port, "T:")[1]


def test_no_ioc_is_its_own_exit_code():
    code, printed = status(1, "RING", "--timeout", "0.1")
    assert code == 3
    assert "RINGHEARTBEAT does not answer; check the prefix" in printed
