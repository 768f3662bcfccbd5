"""Waveforms from a real EPICS base IOC, through `nlbpm run`, to libca."""

import sys

import numpy as np
import pytest

from support.libca import INVALID, MINOR, NO_ALARM, NORMAL
from support.live import TURNS, Rig, button_inputs, write_ring
from support.processes import wait_for
from support.round_pipe import round_pipe_signals

MICRON = 1e-3
KINDS = ["SHORT", "USHORT", "LONG", "FLOAT", "DOUBLE"]
# Each type is filled to where a narrower or a signed one would overflow.
CHARGE = {"SHORT": 1.2e5, "USHORT": 2.4e5, "LONG": 1e9, "FLOAT": 1e9, "DOUBLE": 1e12}
USUAL, MOST = 64, 65_536


def beam(turns):
    return 5 + np.cos(0.9 * np.arange(turns)), -3 + np.sin(1.3 * np.arange(turns))


def record(name, turns=USUAL, dark=slice(0)):
    signals = np.rint(CHARGE[name] * round_pipe_signals(*beam(turns)))
    signals[dark] = 0
    return button_inputs(name, signals[None], TURNS)


def usual_records():
    return {pv: frames for name in KINDS for pv, frames in record(name).items()}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """A ring with waveforms alone, whose BPMs are named after the types of their waveforms."""
    with Rig(tmp_path_factory.mktemp("turns")) as rig:
        inputs = usual_records() | record("LONG", MOST)
        rig.upstream = rig.base(inputs, kind={pv: pv.split(":")[1] for pv in inputs})
        rig.upstream.set_frames(record("LONG"))
        timing = {"deadline": 0.4, "stale_after": 1}
        ring = write_ring(rig.folder, KINDS, {"signals": None, "turns": TURNS, **timing})
        rig.ca = rig.client(rig.ioc(ring, [rig.upstream.port]))
        yield rig


@pytest.fixture
def ca(shared):
    shared.upstream.command(
        inputs={pv: {"frames": each, "mute": False} for pv, each in usual_records().items()}
    )
    for name in KINDS:
        shared.ca.wait_until(f"{name}:TBT:USABLE", lambda reply: reply.value == USUAL)
        shared.ca.wait_for_text(f"{name}:TBT:STATUS", "OK")
    return shared.ca


def test_waveforms_of_every_type_are_fitted_on_every_turn_and_keep_their_timestamp(ca, shared):
    for name in KINDS:
        x, y, q, chi2 = (ca.get(f"{name}:TBT:{column}") for column in ("X", "Y", "Q", "CHI2"))
        assert np.array([x.values, y.values]) == pytest.approx(np.array(beam(USUAL)), abs=2 * MICRON)
        assert q.values == pytest.approx(np.full(USUAL, CHARGE[name]), rel=1e-3)
        assert (len(chi2.values), x.severity) == (USUAL, NO_ALARM)
        assert shared.upstream.frame_of(x.stamp)


def test_the_orbit_is_each_records_mean_position_in_either_mode(ca):
    signals = round_pipe_signals(*beam(USUAL))
    linear = 8.574318 * (signals @ [-1, 1, -1, 1]) / signals.sum(axis=1)
    assert ca.get("ORBIT:XY").values == pytest.approx(np.repeat(np.mean(beam(USUAL), axis=1), 5), abs=MICRON)
    assert ca.get("LONG:LINEAR_X").value == pytest.approx(linear.mean(), abs=MICRON)
    records = ca.monitor("LONG:TBT:X")
    try:
        assert ca.put("MODE", "linear") == NORMAL
        before = len(records)
        valid = wait_for(lambda: [each for each in records[before:] if each.severity != INVALID])
        assert valid[0].values == pytest.approx(linear, abs=MICRON)
        assert ca.get("LONG:X").value == pytest.approx(linear.mean(), abs=MICRON)
    finally:
        ca.put("MODE", "nonlinear")


def test_the_length_may_change_up_to_65536_turns(ca, shared):
    for turns in (MOST, 3):
        shared.upstream.set_frames(record("LONG", turns))
        x = ca.wait_until("LONG:TBT:X", lambda reply, n=turns: len(reply.values) == n and not reply.severity)
        assert np.abs(x.values - beam(turns)[0]).max() < MICRON
        assert len(ca.wait_until("SHORT:TBT:X", lambda reply: not reply.severity).values) == USUAL


def test_each_fault_is_flagged_for_its_own_bpm_and_what_is_usable_is_kept(ca, shared):
    unequal = {"RAW:USHORT:TBT:2": record("USHORT", 40)["RAW:USHORT:TBT:2"]}
    shared.upstream.set_frames({"RAW:SHORT:TBT:3": [[]]} | unequal | record("LONG", dark=slice(50, None)))
    shared.upstream.change("RAW:FLOAT", mute=True)
    for name, fault, status, severity, usable in [
        ("SHORT", "EMPTY", "BAD_SIGNAL", INVALID, 0),
        ("USHORT", "UNEQUAL_LENGTHS", "POOR_FIT", MINOR, 40),
        ("LONG", "BEAM_LOST", "POOR_FIT", MINOR, 50),
        ("FLOAT", "MISSED_TRIGGER", "STALE", INVALID, 0),
        ("DOUBLE", "NONE", "OK", NO_ALARM, USUAL),
    ]:
        ca.wait_for_text(f"{name}:TBT:FAULT", fault)
        x, mean = ca.get(f"{name}:TBT:X"), ca.get(f"{name}:X")
        assert (ca.text(f"{name}:TBT:STATUS"), x.severity, mean.severity) == (status, severity, severity)
        assert (ca.get(f"{name}:TBT:USABLE").value, np.isfinite(x.values).sum()) == (usable, usable)
        assert x.values[:usable] == pytest.approx(beam(usable)[0], abs=2 * MICRON)
        assert len(x.values)
    assert ca.get("ORBIT:VALID").values.tolist() == [0, 1, 1, 0, 1]


def test_records_are_taken_back_when_they_stop_and_when_their_bpm_is_disabled(ca, shared):
    try:
        assert ca.put("LONG:ENABLE", 0) == NORMAL
        assert (ca.text("LONG:TBT:STATUS"), ca.get("LONG:TBT:X").severity) == ("DISABLED", INVALID)
    finally:
        ca.put("LONG:ENABLE", 1)
    last = ca.get("SHORT:TBT:X")
    shared.upstream.change(mute=True)
    stale = ca.wait_until("SHORT:TBT:X", lambda reply: reply.severity == INVALID)
    assert (np.isnan(stale.values).all(), stale.stamp > last.stamp) == (True, True)
    ca.wait_for_text("SHORT:STATUS", "STALE")


def test_frames_go_on_while_a_record_is_being_fitted(rig):
    """The fit is held until the test lets it go, so that no clock decides."""
    gate = rig.folder / "gate"
    held = f"""
import pathlib, sys, time
from nlbpm.cli.main import main
from nlbpm.ioc import shots
def fit_turns(*arguments, fit=shots.fit_turns):
    print("a record is held", flush=True)
    while not pathlib.Path({str(gate)!r}).exists():
        time.sleep(0.01)
    return fit(*arguments)
shots.fit_turns = fit_turns
sys.exit(main())
"""
    scalars = rig.base(button_inputs("LONG", 1e6 * round_pipe_signals([1.0], [2.0])), rate=50, wait=False)
    waveforms = rig.base(record("LONG", MOST), rate=5, kind="LONG")
    inputs = {"rate": 50, "stale_after": 1, "turns": TURNS, "turns_rate": 5}
    ring = write_ring(rig.folder, ["LONG"], inputs, invalid_value="zero")
    ioc = rig.ioc(ring, [scalars.port, waveforms.port], command=[sys.executable, "-c", held])
    ca = rig.client(ioc)
    ioc.wait_for_log("a record is held")
    orbits = ca.monitor("ORBIT:XY")
    ca.wait_until("RECORDS_DROPPED", lambda reply: reply.value > 0 and len(orbits) > 20)
    assert orbits[-1].values == pytest.approx([1, 2], abs=MICRON)
    waiting = ca.get("LONG:TBT:X")
    assert (ca.get("RECORDS").value, waiting.values.tolist(), waiting.severity) == (0, [0, 0], INVALID)
    gate.touch()
    x = ca.wait_until("LONG:TBT:X", lambda reply: reply.severity == NO_ALARM)
    assert np.abs(x.values - beam(MOST)[0]).max() < MICRON
    assert ca.get("LONG:X").value == pytest.approx(1, abs=MICRON)
