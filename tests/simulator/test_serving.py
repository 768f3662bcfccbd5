"""`nlbpm simulate` as its users meet it: where it listens, its timestamps, its faults and its errors."""

import asyncio
import re
import shlex
import signal
import socket

import numpy as np
import psutil
import pytest

from nlbpm.cli.main import main
from nlbpm.config.ring import load_ring
from nlbpm.errors import InputError
from nlbpm.loopback import free_port
from nlbpm.simulator import sending
from nlbpm.simulator.app import Simulator
from nlbpm.simulator.options import Options
from support.libca import INVALID, NO_WRITE_ACCESS, PUT_FAILED
from support.live import TURNS, Rig, write_ring
from support.processes import NLBPM, wait_for
from support.simulated import same_stamp, simulate

HOUR = 3600 * 10**9
PERIOD = 40_000_000


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    """A client of two simulators that make one ring, and of its IOC."""
    with Rig(tmp_path_factory.mktemp("parts")) as rig:
        inputs = {"rate": 25, "turns": TURNS, "turns_rate": 25}
        ring = write_ring(rig.folder, list("ABCDE"), inputs, limits={"saturation": 1e6 + 0.01})
        halves = [simulate(rig, ring, "--part", f"{part}/2", "--turns", 64, wait=False) for part in (1, 2)]
        ioc = rig.ioc(ring, [half.port for half in halves])
        for half in halves:
            half.wait_for_log("serving")
        yield rig.client(*halves, ioc, prefix="")


def test_parts_form_one_ring_whose_stale_values_would_show(parts):
    first, second, measured = (parts.monitor(f"T:{start}ORBIT:XY") for start in ("SIM1:", "SIM2:", ""))
    one, other, orbit = same_stamp(
        first, second, measured, where=lambda *all_three: all_three[2].severity == 0
    )
    assert one.stamp % PERIOD == 0
    assert np.array_equal(one.values, other.values)
    assert np.abs(orbit.values - one.values).max() < 0.03
    wait_for(lambda: len(first) > 10)
    steps = np.diff([update.values.reshape(2, -1) for update in first], axis=0)
    in_a_row = np.diff([update.stamp for update in first]) == PERIOD
    assert in_a_row.any()
    assert np.linalg.norm(steps[in_a_row], axis=1).min() > 0.09


@pytest.mark.parametrize(
    ("fault", "status", "shows"),
    [
        ("SILENT", "STALE", None),
        ("INVALID", None, lambda raw, now: raw.severity == INVALID and raw.value > 1000),
        ("DEAD_BUTTON", "BAD_SIGNAL", lambda raw, now: np.abs(raw.values).max() < 10),
        ("SATURATED", "SATURATED", lambda raw, now: raw.values.min() >= 1e6 + 0.01),
        ("NAN", "BAD_SIGNAL", lambda raw, now: np.isnan(raw.values).all()),
        ("CLOCK_ZERO", "STALE", lambda raw, now: raw.stamp == 0),
        ("CLOCK_FROZEN", "STALE", lambda raw, now: 0 < raw.stamp < now - 5 * PERIOD),
        ("CLOCK_BACK", "STALE", lambda raw, now: abs(now - raw.stamp - HOUR) < 10**9),
        ("CLOCK_AHEAD", "STALE", lambda raw, now: abs(raw.stamp - now - HOUR) < 10**9),
    ],
)
def test_a_fault_takes_out_one_bpm_until_it_is_cleared(parts, fault, status, shows):
    parts.wait_until("T:ORBIT:VALID", lambda reply: reply.values.all())
    clock = parts.monitor("T:SIM2:DCCT")
    parts.put("T:SIM:D:FAULT", fault)
    try:
        parts.wait_until("T:ORBIT:VALID", lambda reply: reply.values.tolist() == [1, 1, 1, 0, 1])
        if status:
            parts.wait_for_text("T:D:STATUS", status)
        for name in ("RAW:D:1", "RAW:D:TBT:1"):
            updates = parts.monitor(name)
            if shows:
                wait_for(lambda u=updates: len(u) > 1 and shows(u[-1], clock[-1].stamp), f"{fault} in {name}")
            else:
                wait_for(
                    lambda u=updates: clock[-1].stamp > u[-1].stamp + 10 * PERIOD, f"{name} to fall silent"
                )
    finally:
        parts.put("T:SIM:D:FAULT", "NONE")
    same_stamp(
        parts.monitor("T:D:X"), parts.monitor("RAW:D:TBT:1"), clock, where=lambda x, *_: x.severity == 0
    )


def test_beam_loss(parts):
    for value, status in (("lost", "NO_BEAM"), ("stored", "OK")):
        for part in "12":
            parts.put(f"T:SIM{part}:BEAM", value)
        for bpm in "AE":
            parts.wait_for_text(f"T:{bpm}:STATUS", status)
        assert np.isnan(parts.get("T:SIM1:ORBIT:X").values).all() == (value == "lost")


def test_only_controls_take_a_put_and_only_within_their_limits(parts):
    assert parts.put("RAW:A:1", 1) == parts.put("T:SIM1:DCCT", 1) == NO_WRITE_ACCESS
    assert parts.put("T:SIM1:PRETZEL", np.nan) == parts.put("T:SIM1:CURRENT", -1) == PUT_FAILED


def listening(process):
    return {each.laddr.ip for each in psutil.Process(process.pid).net_connections()}


def test_it_ignores_the_sites_interfaces_and_prints_what_the_ioc_needs(rig):
    ring = write_ring(rig.folder, ["A"], {"signals": ["a.VAL", "b.RVAL", "c", "d"]})
    simulator = rig.process(
        [*NLBPM, "simulate", ring], "simulator", {"EPICS_CAS_INTF_ADDR_LIST": "127.0.0.2"}
    )
    simulator.wait_for_log("serving")
    assert listening(simulator) == {"127.0.0.1"}

    printed = dict(
        shlex.split(line)[0].split("=") for line in re.findall("^export (.*)", simulator.log, re.M)
    )
    ioc = rig.ioc(ring, [], port=int(printed["EPICS_CAS_SERVER_PORT"]), env=printed)
    rig.client(ioc).wait_for_text("A:STATUS", "OK")
    assert printed["EPICS_CAS_INTF_ADDR_LIST"] == "127.0.0.1"
    simulator.signal(signal.SIGTERM)
    assert simulator.popen.wait(10) == 0


def test_another_interface_is_served_when_asked_for(rig):
    simulator = simulate(rig, write_ring(rig.folder, ["A"]), "--interface", "127.0.0.2")
    assert listening(simulator) == {"127.0.0.2"}
    assert f"'127.0.0.2:{simulator.port} " in simulator.log


def test_a_port_in_use_is_refused(rig):
    port = free_port()
    with socket.create_server(("127.0.0.1", port)):
        simulator = simulate(rig, write_ring(rig.folder, ["A"]), port=port, wait=False)
        assert simulator.popen.wait(60) == 2
    assert f"another server has port {port}" in simulator.log


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": {"PRETZL": "1"}}, "PRETZEL"),
        ({"controls": {"PRETZEL": "wide"}}, "--set PRETZEL: 'wide' is not a number"),
        ({"controls": {"CURRENT": "-1"}}, "outside 0 to"),
        ({"controls": {"A:FAULT": "ODD"}}, "is not NONE or SILENT"),
        ({"part": (3, 2)}, "K from 1 to N"),
        ({"part": (1, 2)}, "cannot split 1 BPMs"),
        ({"turns": 0}, "--turns"),
        ({"gain_error": 3}, "0.03 is 3%"),
        ({"beat": float("nan")}, "--beat"),
    ],
)
def test_wrong_options_are_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        Simulator(load_ring(write_ring(tmp_path, ["A"])), Options(**options))


@pytest.mark.parametrize("option", ["--part=2", "--set=PRETZEL", "--port=0", "--interface=beamline"])
def test_malformed_options_are_named(option, capsys):
    with pytest.raises(SystemExit):
        main(["simulate", "ring.yaml", option])
    assert f"argument {option.partition('=')[0]}: " in capsys.readouterr().err


def test_ticks_catch_up_a_short_delay_skip_a_long_one_and_follow_a_step_back(monkeypatch):
    now, skipped, delays = 1000 * PERIOD, [], iter([0, 3, 0, 0, 0, 50, -100, 0])

    async def sleep(seconds):
        nonlocal now
        now += max(round(seconds * 1e9), 0) + next(delays) * PERIOD

    async def take(count):
        ticks = sending.Grid(PERIOD / 1e9).ticks(skipped.append)
        return [await anext(ticks) for _ in range(count)]

    monkeypatch.setattr(sending, "host_stamp", lambda: now)
    monkeypatch.setattr(sending.asyncio, "sleep", sleep)
    assert asyncio.run(take(7)) == [1001, 1002, 1003, 1004, 1005, 1056, 958]
    assert skipped == [50]
