import json
import os
import re
import signal
import subprocess

import pytest

from nlbpm.loopback import loopback_environment
from support.commands import nlbpm
from support.drivers import records
from support.live import button_inputs, write_ring
from support.processes import NLBPM, wait_for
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
    # The first rate that is served is already right, however long the first frame took to come.
    rates = ca.monitor("FRAME_RATE")
    assert wait_for(lambda: next((each.value for each in rates if each.value), None)) > 3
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


def test_status_and_check_show_the_offsets_in_force_in_mm_whatever_the_unit(rig, monkeypatch):
    site = records("ao", ["BBA:X"], VAL=0.3, PINI="YES") + records("ao", ["BBA:Y"], VAL=0, PINI="YES")
    base = rig.base(button_inputs("a", 1e6 * round_pipe_signals([3.0], [-4.0])), database=site)
    following = {"name": "b", "offsets": {"x": "BBA:X", "y": "BBA:Y", "unit": "mm"}}
    others = [{"name": f"c{index}", "offset": [0, 0.01 * index]} for index in range(9)]
    ring = write_ring(rig.folder, ["a", following, *others], {"deadline": 0.25}, unit="um")
    ioc = rig.ioc(ring, [base.port])
    ca = rig.client(ioc)
    ca.put("a:OFFSET_X", 1000)
    ca.wait_until("ORBIT:RMS_X", lambda reply: abs(reply.value - 2000) < 1)
    for name, value in loopback_environment([ioc.port]).items():
        monkeypatch.setenv(name, value)
    printed = nlbpm("status", "T:").out
    assert "x 2.0000 mm, y 4.0000 mm" in printed and "at 10 of 11 BPMs" in printed
    assert re.search(r"a +x \+1.000000 +y \+0.000000\n +b +x \+0.300000", printed)
    assert "+0.010000" not in printed and "+0.010000" in nlbpm("status", "T:", "--offsets").out

    assert re.search(r"a +\+1.000000 +\+0.000000 +a put; the ring file has 0, 0", nlbpm("check", ring).out)
    ring.write_text(ring.read_text().replace("name: a", "name: a\n  offset: [0.2, 0]"))
    printed = nlbpm("check", ring, "--connect", "--seconds", 0.1).out
    assert re.search(r"a +\+0.200000 +\+0.000000 +the ring file", printed)
    assert re.search(r"a +\+1.000000 +\+0.000000 +the running IOC", printed)
    assert "the ring file's offsets have changed, and replace those that were put: a x (1 mm)" in printed


def test_no_ioc_is_its_own_exit_code():
    code, printed = status(1, "RING", "--timeout", "0.1")
    assert code == 3
    assert "RINGHEARTBEAT does not answer; check the prefix" in printed
