"""The watch, from a real EPICS base IOC through `nlbpm run` to libca. The BPMs are not calibrated."""

import os
import re
import signal
from unittest import mock

import numpy as np
import pytest

from nlbpm.loopback import loopback_environment
from nlbpm.pipeline.status import Status
from nlbpm.tools.record.file import read_recording
from support.commands import nlbpm
from support.libca import INVALID, MAJOR, MINOR, NO_ALARM, NO_WRITE_ACCESS, NORMAL
from support.live import SIGNALS, TURNS, button_inputs, write_ring
from support.processes import wait_for
from support.round_pipe import round_pipe_signals

NAMES, NOISE, RATE = ["A", "B", "C"], 9.0, 50
TRUE_GAINS = np.array([1.01, 0.99, 1.0, 1.005])
TIMING = {"rate": RATE, "noise": NOISE, "deadline": 0.5, "stale_after": 2}


def readings(name, factors=1.0, shape=(40,), templates=SIGNALS):
    clean = 2e5 * round_pipe_signals(2.0, -1.0) * TRUE_GAINS * factors
    return button_inputs(name, np.rint(np.random.default_rng(1).normal(clean, NOISE, (*shape, 4))), templates)


def records(name, factors=1.0):
    return readings(name, factors, (5, 32), TURNS)


def of_all(make):
    return {pv: frames for name in NAMES for pv, frames in make(name).items()}


def after_frames(ca, count):
    first = ca.get("ORBIT:FRAME").value
    ca.wait_until("ORBIT:FRAME", lambda reply: reply.value >= first + count)


def test_a_weak_button_is_invalid_from_its_first_frame_and_after_a_kill_until_it_is_accepted(rig):
    inputs = of_all(readings) | of_all(records)
    upstream = rig.base(inputs, rate=RATE, kind={pv: "LONG" if "TBT" in pv else "longin" for pv in inputs})
    ring = write_ring(rig.folder, NAMES, {"turns": TURNS, "turns_rate": RATE, **TIMING})
    ioc = rig.ioc(ring, [upstream.port])
    ca = rig.client(ioc)
    ca.wait_for_text("B:TBT:STATUS", "OK")
    after_frames(ca, 20)
    xs, true_x = ca.monitor("B:X"), ca.wait_until("B:X", lambda reply: reply.severity == NO_ALARM).value
    for name, value in (("MODE", 0), ("MODE", 1), ("A:OFFSET_X", 0.5), ("A:MASK", 1), ("A:MASK", 0)):
        assert ca.put(name, value) == NORMAL
        after_frames(ca, 2)
    assert not ca.get("ORBIT:GAIN_CHANGE").values.round(2).any()

    del xs[:]
    weak = {"B": [1, 0.9, 1, 1], "C": [1, 1, 1.02, 1]}
    upstream.set_frames(readings("B", weak["B"]) | records("B", weak["B"]) | readings("C", weak["C"]))
    ca.wait_for_text("C:STATUS", "POOR_FIT")
    ca.wait_for_text("B:TBT:FAULT", "GAIN_CHANGED")
    ca.wait_for_text("B:INPUT_FAULT", "GAIN_CHANGED")
    wait_for(lambda: xs and xs[-1].severity == INVALID)
    assert all(x.severity == INVALID or abs(x.value - true_x) < 0.02 for x in xs)
    assert ca.get("ORBIT:GAIN_CHANGE").values == pytest.approx([0, -0.1, 0.02], abs=0.004)
    assert [ca.get(f"{name}:GAIN_CHANGE").severity for name in NAMES] == [NO_ALARM, MAJOR, MINOR]
    assert [ca.text(f"{name}:CHANGED_BUTTON") for name in NAMES] == ["none", "+x-y", "-x+y"]
    assert ca.get("ORBIT:VALID").values.tolist() == ca.get("TBT:ORBIT:VALID").values.tolist() == [1, 0, 1]
    assert ca.get("B:TBT:X").severity == INVALID
    ioc.wait_for_log("B +x-y by -")
    with mock.patch.dict(os.environ, loopback_environment([ioc.port])):
        assert re.search(r"gain has changed.*\n +B\(-(9|10)\.\d%\)", nlbpm("status", "T:").out)

    for kind, count in (("signals", 2), ("turns", 1)):
        with mock.patch.dict(os.environ, loopback_environment([upstream.port, ioc.port])):
            ran = nlbpm("record", ring, "--inputs", kind, "-n", count, "-o", rig.folder / f"{kind}.npz")
        saved = read_recording(rig.folder / f"{kind}.npz")
        assert "gain change at B, C" in ran.err
        assert saved.status[0].tolist() == [Status.OK, Status.BAD_SIGNAL, Status.POOR_FIT]
        assert np.isnan(saved.x[0]).tolist() == [False, True, False]
        assert np.isfinite(saved.raw).all()

    assert ca.put("C:ACCEPT", 1) == NORMAL
    assert (ca.text("C:STATUS"), ca.text("B:STATUS")) == ("OK", "BAD_SIGNAL")
    ioc.wait_for_log("T:C:ACCEPT")
    ioc.kill()
    ioc = rig.ioc(ring, [upstream.port])
    ca = rig.client(ioc)
    ca.wait_for_text("C:STATUS", "OK")
    assert (ca.text("B:STATUS"), ca.get("B:GAIN_CHANGE").severity) == ("BAD_SIGNAL", MAJOR)
    upstream.set_frames(readings("B"))
    ca.wait_for_text("B:STATUS", "OK")

    upstream.set_frames(readings("A", shape=(1,)))
    ca.wait_for_text("A:INPUT_FAULT", "REPEATED")
    assert (ca.text("A:STATUS"), ca.get("A:X").severity) == ("STALE", INVALID)


def test_a_ring_of_turns_alone_finds_a_change_that_came_while_it_was_stopped(rig):
    upstream = rig.base(of_all(records), rate=RATE, kind="LONG")
    inputs = {"signals": None, "turns": TURNS, **TIMING}
    ioc = rig.ioc(write_ring(rig.folder, NAMES, inputs), [upstream.port])
    ca = rig.client(ioc)
    ca.wait_for_text("B:STATUS", "OK")
    after_frames(ca, 5)
    ioc.signal(signal.SIGTERM)
    assert ioc.popen.wait(30) == 0

    upstream.set_frames(records("B", [1, 1, 1, 0.9]))
    ca = rig.client(
        rig.ioc(write_ring(rig.folder, NAMES, inputs, writers=[{"users": ["nobody-here"]}]), [upstream.port])
    )
    ca.wait_for_text("A:STATUS", "OK")
    ca.wait_for_text("B:TBT:FAULT", "GAIN_CHANGED")
    assert {ca.put("ACCEPT", 1), ca.put("B:ACCEPT", 1)} == {NO_WRITE_ACCESS}
    assert {ca.get(name).severity for name in ("B:X", "B:TBT:X")} == {INVALID}
    assert abs(ca.get("B:GAIN_CHANGE").value) > 0.05
