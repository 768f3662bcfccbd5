"""The clients of a control room read, monitor and switch the mode. Each runs in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nlbpm.loopback import free_port, loopback_environment
from support.live import TURNS, Rig, button_inputs, write_ring
from support.round_pipe import round_pipe_signals

X, Y = 6.0, -4.0
SIGNALS = 1e6 * round_pipe_signals([X], [Y])
LINEAR_X = 8.574318 * (SIGNALS @ [-1, 1, -1, 1]).item() / SIGNALS.sum()

# Each prints the units, the vector, then x before and after it has switched to linear.
SCRIPTS = {
    "pyepics": """
import queue, epicscorelibs.path.pyepics, epics
updates = queue.SimpleQueue()
x = epics.PV("T:a:X", callback=lambda value, **_: updates.put(value))
before = updates.get(timeout=30)
assert epics.caput("T:MODE", "linear", wait=True) == 1
while (after := updates.get(timeout=30)) == before: pass
report(x.get_ctrlvars()["units"], epics.caget("T:ORBIT:XY"), before, after)
""",
    "aioca": """
import asyncio, aioca
async def main():
    updates = asyncio.Queue()
    monitor = aioca.camonitor("T:a:X", updates.put_nowait, format=aioca.FORMAT_TIME)
    before = await updates.get()
    await aioca.caput("T:MODE", "linear", wait=True)
    while (after := await updates.get()) == before: pass
    monitor.close()
    x = await aioca.caget("T:a:X", format=aioca.FORMAT_CTRL)
    report(x.units, await aioca.caget("T:ORBIT:XY"), before, after)
aioca.run(main())
""",
    "ophyd-async": """
import asyncio, numpy as np
from ophyd_async.core import Array1D, StrictEnum, observe_value
from ophyd_async.epics.core import epics_signal_r, epics_signal_rw
class Mode(StrictEnum):
    LINEAR = "linear"
    NONLINEAR = "nonlinear"
async def main():
    x, mode = epics_signal_r(float, "T:a:X", "x"), epics_signal_rw(Mode, "T:MODE")
    orbit = epics_signal_r(Array1D[np.float64], "T:ORBIT:XY")
    await asyncio.gather(x.connect(), mode.connect(), orbit.connect())
    before = await x.get_value()
    await mode.set(Mode.LINEAR)
    async for after in observe_value(x):
        if after != before: break
    report((await x.describe())["x"]["units"], await orbit.get_value(), before, after)
asyncio.run(main())
""",
}
REPORT = """
import json
def report(units, orbit, before, after): print(json.dumps([units, list(orbit), float(before), float(after)]))
"""


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("real-clients")) as rig:
        angle = 2 * np.pi * np.arange(256)
        record = 1e6 * round_pipe_signals(X + np.cos(0.27 * angle + 0.5), Y + np.cos(0.32 * angle - 1))
        inputs = button_inputs("a", SIGNALS) | button_inputs("a", record[None], TURNS)
        rig.upstream = rig.base(inputs, kind={name: "DOUBLE" if "TBT" in name else "ai" for name in inputs})
        ring = write_ring(
            rig.folder,
            ["a", "absent"],
            {"turns": TURNS, "turns_rate": 10},
            pva=True,
            optics={"tune_x": 0.27, "tune_y": 0.32},
        )
        pva = {"EPICS_PVAS_SERVER_PORT": str(free_port()), "EPICS_PVAS_BROADCAST_PORT": str(free_port())}
        rig.served = rig.ioc(ring, [rig.upstream.port], env=pva)
        rig.environment = os.environ | loopback_environment([rig.served.port])
        rig.environment["EPICS_PVA_BROADCAST_PORT"] = pva["EPICS_PVAS_BROADCAST_PORT"]
        rig.ca = rig.client(rig.served)
        yield rig


@pytest.fixture
def run(shared):
    shared.ca.put("MODE", "nonlinear")
    shared.ca.wait_until("a:X", lambda reply: abs(reply.value - X) < 1e-3)

    def run(*command):
        done = subprocess.run(command, env=shared.environment, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.mark.parametrize("client", SCRIPTS)
def test_a_libca_client_reads_monitors_and_switches_the_mode(run, client):
    units, orbit, before, after = json.loads(run(sys.executable, "-c", REPORT + SCRIPTS[client]))
    assert (units, before, after) == ("mm", pytest.approx(X, abs=1e-3), pytest.approx(LINEAR_X, abs=1e-3))
    assert (orbit[0], np.isnan(orbit).tolist()) == (after, [False, True] * 2)


def test_caprotos_own_tools_read_monitor_and_switch_the_mode(run, shared):
    def tool(name, *words):
        return run(Path(sys.executable).with_name(f"caproto-{name}"), "--no-repeater", *words)

    assert tool("get", "--terse", "T:MODE", "T:a:X.EGU", "T:absent:STATUS").split() == [
        "nonlinear",
        "mm",
        "DISCONNECTED",
    ]
    tool("put", "--notify", "T:MODE", "linear")
    shared.ca.wait_for_text("ORBIT:MODE", "linear")
    printed = tool("monitor", "--maximum", "3", "--format", "{response.data[0]}", "T:a:X")
    assert list(map(float, printed.split())) == pytest.approx([LINEAR_X] * 3, abs=1e-3)


def test_p4p_gets_each_table_whole_and_sees_the_mode_switch_in_one_update(run, shared):
    script = """
import json, queue, epicscorelibs.path.pyepics, epics
from p4p.client.thread import Context
with Context("pva", nt=False) as context:
    updates = queue.SimpleQueue()
    with context.monitor("T:ORBIT:TABLE", updates.put), context.monitor("T:OPTICS:TABLE", lambda _: None):
        seen = [updates.get(timeout=30)]
        epics.caput("T:MODE", "linear", wait=True)
        while seen[-1].mode:
            seen.append(updates.get(timeout=30))
        epics.caput("T:MODE", "nonlinear", wait=True)
        while not abs((optics := context.get("T:OPTICS:TABLE")).value.amp_x[0] - 1) < 0.01: pass
    assert optics.getID().startswith("epics:nt/NTTable:")
    try:
        context.put("T:ORBIT:TABLE", {"frame": 0})
        raise SystemExit("a put was taken")
    except RuntimeError:
        print(json.dumps([each.todict() for each in (*seen, optics)], default=lambda array: array.tolist()))
"""
    *orbits, optics = json.loads(run(sys.executable, "-c", script))
    assert {orbit["mode"] for orbit in orbits} == {0, 1}
    for orbit in orbits:
        columns, time = orbit["value"], orbit["timeStamp"]
        assert columns["x"][0] == pytest.approx(X if orbit["mode"] else LINEAR_X, abs=1e-3)
        assert (columns["name"], columns["valid"], orbit["alarm"]["severity"]) == (["a", "absent"], [1, 0], 1)
        assert orbit["labels"] == list(columns)
        stamp = (time["secondsPastEpoch"] - 631_152_000) * 10**9 + time["nanoseconds"]
        # A put serves the last frame again at once, a microsecond later.
        assert any(shared.upstream.frame_of(stamp - 1000 * puts) for puts in range(3))
    assert (optics["tune_x"], optics["tune_y"]) == pytest.approx((0.27, 0.32), abs=1e-4)
    assert (optics["value"]["phase_x"][0], optics["value"]["valid_y"]) == (
        pytest.approx(0.5, abs=0.02),
        [1, 0],
    )
