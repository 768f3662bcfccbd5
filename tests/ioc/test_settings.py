"""Offsets and the golden orbit: put by libca or followed from a base IOC, and kept across restarts."""

import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from nlbpm.cli.main import main
from nlbpm.loopback import free_port, loopback_environment
from nlbpm.tools.record.file import read_recording
from support import wire
from support.libca import INVALID, MINOR, NO_ALARM, NO_WRITE_ACCESS, NORMAL, PUT_FAILED
from support.live import Rig, button_inputs, write_ring
from support.processes import wait_for
from support.round_pipe import round_pipe_signals
from support.serving import RawClient

SAMPLES = Path(__file__).parents[1] / "samples"
NAN = float("nan")
TIMING = {"rate": 20, "deadline": 0.5, "stale_after": 2}
OWN = [{"name": "a", "offset": [0.5, 0]}, "b"]
FOLLOWING = {"offsets": {"x": "$(NAME):BBA_X", "y": "$(NAME):BBA_Y", "unit": "nm"}, "enable": "$(NAME):ON"}
# Processed once, long before the IOC starts. An offset over 0.9 mm is INVALID.
SITE = """
record(ao, "f:BBA_X") { field(VAL, 300000) field(PINI, YES) field(HIHI, 900000) field(HHSV, INVALID) }
record(ao, "f:BBA_Y") { field(VAL, -100000) field(PINI, YES) }
record(bo, "f:ON") { field(VAL, 1) field(PINI, YES) }
record(ao, "never:BBA_X") { }
record(ao, "never:BBA_Y") { }
record(bo, "never:ON") { field(VAL, 1) field(PINI, YES) }
"""


def microns(values):
    return pytest.approx(values, abs=1, nan_ok=True)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """The beam is at (2, 1) mm in every BPM, and the ring serves µm."""
    with Rig(tmp_path_factory.mktemp("settings")) as rig:
        signals = 1e6 * round_pipe_signals([2.0], [1.0])
        inputs = {
            pv: each for name in ("a", "b", "f", "never") for pv, each in button_inputs(name, signals).items()
        }
        rig.upstream = rig.base(inputs, rate=20, wait=False)
        rig.site = rig.base({}, database=SITE)
        bpms = OWN + [{"name": name, **FOLLOWING} for name in ("f", "never")]
        rig.ring = write_ring(rig.folder, bpms, TIMING, unit="um", writers=[{"addresses": ["127.0.0.1"]}])
        rig.served = rig.ioc(rig.ring, [rig.upstream.port, rig.site.port])
        rig.ca = rig.client(rig.served)
        yield rig


@pytest.fixture
def ca(shared):
    shared.site.command(fields={"f:BBA_X": "300000", "f:BBA_Y": "-100000", "f:ON": "1"})
    for name, value in {"a:OFFSET_X": 500, "a:OFFSET_Y": 0, "b:OFFSET_X": 0, "b:OFFSET_Y": 0}.items():
        assert shared.ca.put(name, value) == NORMAL
    shared.ca.wait_until(
        "ORBIT:XY", lambda reply: reply.values == microns([1500, 2000, 1700, NAN, 1000, 1000, 1100, NAN])
    )
    shared.ca.wait_until("f:X", lambda reply: reply.severity == NO_ALARM)
    return shared.ca


def test_an_offset_is_in_force_and_logged_when_its_put_completes(ca, shared):
    assert ca.put("b:OFFSET_Y", 250) == NORMAL
    assert (ca.get("b:Y").value, ca.get("b:Y").severity) == (microns(750), NO_ALARM)
    assert ca.get("ORBIT:OFFSET:Y").values == microns([0, 250, -100, NAN])
    shared.served.wait_for_log("put T:b:OFFSET_Y old=0 new=250 ", timeout=10)


def test_the_rings_offsets_change_together_and_leave_feedback_no_gap(ca):
    orbits = ca.monitor("ORBIT:X")
    for shift in (100, 0) * 3:
        assert (
            ca.put(
                "ORBIT:OFFSET:X", ca.get("ORBIT:OFFSET:X").values * [0, 0, 1, 1] + [500 + shift, shift, 0, 0]
            )
            == NORMAL
        )
        wait_for(lambda shift=shift: orbits[-1].values[1] == microns(2000 - shift))
    assert [each.values[1] - each.values[0] for each in orbits[:]] == microns([500] * len(orbits))
    assert ca.get("a:OFFSET_X").value == 500


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ORBIT:OFFSET:X", [1, 2, 300]),
        ("ORBIT:OFFSET:X", [1, NAN, 300, NAN]),
        ("ORBIT:OFFSET:X", [1, np.inf, 300, NAN]),
        ("ORBIT:OFFSET:X", [1, 12_001, 300, NAN]),
        ("ORBIT:OFFSET:X", [1, 2, 301, NAN]),
        ("b:OFFSET_X", -12_001),
        ("b:OFFSET_X", NAN),
        ("ORBIT:REF:X", [1, 2, 3]),
        ("ORBIT:REF:X", [1, 2, 3, 2e6]),
    ],
)
def test_a_wrong_put_is_refused_whole(ca, name, value):
    def settings():
        return repr([ca.get(each).values for each in ("ORBIT:OFFSET:X", "ORBIT:REF:X")])

    before = settings()
    assert (ca.put(name, value), settings()) == (PUT_FAILED, before)


def test_only_writers_may_put_and_nobody_to_a_followed_offset(ca, shared):
    assert (ca.may_write("a:OFFSET_X"), ca.may_write("f:OFFSET_X")) == (True, False)
    for name, value in {"a:OFFSET_X": 1, "ORBIT:OFFSET:Y": [1, 1, -100, NAN], "ORBIT:REF:X": [1] * 4}.items():
        with RawClient(shared.served.port, source="127.0.0.2") as stranger:
            stranger.send(wire.put(value, stranger.open(f"T:{name}")))
            assert stranger.next().header.parameter1 == NO_WRITE_ACCESS


def test_a_golden_orbit_is_subtracted_and_nan_means_none(ca):
    assert ca.put("ORBIT:REF:X", [1000, NAN, 1700, 0]) == NORMAL
    assert ca.get("ORBIT:DIFF:X").values == microns([500, NAN, 0, NAN])
    assert ca.get("ORBIT:DIFF:Y").severity == INVALID
    assert ca.put("ORBIT:REF:X", [NAN] * 4) == NORMAL
    assert (ca.get("ORBIT:REF:X").severity, ca.get("ORBIT:DIFF:X").severity) == (INVALID, INVALID)


def test_the_sites_offsets_and_enable_are_followed(ca, shared):
    shared.site.command(fields={"f:BBA_X": "-250000"})
    ca.wait_until("f:X", lambda reply: reply.value == microns(2250))
    assert ca.get("f:OFFSET_X").value == pytest.approx(-250)
    shared.served.wait_for_log("f:BBA_X=-0.25mm", timeout=10)
    shared.site.command(fields={"f:ON": "0"})
    ca.wait_for_text("f:STATUS", "DISABLED")
    assert (ca.get("f:X").severity, ca.put("f:ENABLE", 1)) == (INVALID, PUT_FAILED)


def test_a_bpm_that_never_had_an_offset_is_invalid(ca):
    assert (ca.text("never:STATUS"), ca.get("ORBIT:VALID").values.tolist()) == ("NO_SETTING", [1, 1, 1, 0])
    assert [ca.get(f"never:{name}").severity for name in ("X", "LINEAR_Y", "OFFSET_X")] == [INVALID] * 3


def assert_held(ca):
    x = ca.wait_until("f:X", lambda reply: reply.severity == MINOR)
    ca.wait_for_text("f:INPUT_FAULT", "SETTING_HELD")
    assert (x.value, ca.get("f:Y").value, ca.get("ORBIT:VALID").values[2]) == (
        microns(1700),
        microns(1100),
        1,
    )


@pytest.mark.parametrize("fields", [{"f:BBA_X": "950000"}, {"f:BBA_Y": "2e7"}, {"f:BBA_Y": "nan"}])
def test_the_last_offset_holds_while_its_pv_is_invalid_or_impossible(ca, shared, fields):
    shared.site.command(fields=fields)
    assert_held(ca)


def test_the_last_offset_holds_while_the_sites_ioc_is_away(ca, shared):
    shared.site.kill()
    try:
        assert_held(ca)
        assert ca.get("f:OFFSET_X").severity == MINOR
    finally:
        shared.site = shared.base({}, database=SITE.replace("300000", "400000"), port=shared.site.port)
    ca.wait_until("f:X", lambda reply: (reply.value, reply.severity) == (microns(1600), NO_ALARM))


@pytest.mark.parametrize("settings", ["ioc", "files"])
def test_a_recording_has_the_offsets_in_force_in_mm(ca, shared, tmp_path, settings):
    assert ca.put("b:OFFSET_X", 200) == NORMAL
    words = ["record", shared.ring, "-n", 2, "--settings", settings, "-o", tmp_path / "r.npz"]
    ports = [each.port for each in (shared.upstream, shared.site, shared.served)]
    with mock.patch.dict(os.environ, loopback_environment(ports)):
        assert main([str(word) for word in words]) == 0
    saved = read_recording(tmp_path / "r.npz")
    assert saved.offset[:, 0] == pytest.approx([0.5, 0.2, 0.3, NAN], nan_ok=True)
    assert saved.x[-1] == pytest.approx([1.5, 1.8, 1.7, NAN], abs=1e-3, nan_ok=True)


def test_format_2_opens_whole_puts_outlive_a_kill_and_a_later_edit_of_the_ring_file_wins(shared, rig):
    def started(bpms, **keys):
        inputs = TIMING | {"turns": [f"NONE:$(NAME):{button}" for button in "1234"]}
        ioc = rig.ioc(write_ring(rig.folder, bpms, inputs, **keys), [shared.upstream.port], free_port())
        return ioc, rig.client(ioc)

    (rig.folder / "state").mkdir()
    shutil.copy(SAMPLES / "state-format-2.json", rig.folder / "state" / "state-T.json")
    ioc, ca = started(OWN)
    saved = {"MODE": 0, "TBT:TURN": 7, "AVERAGE": 2, "a:MASK": 3, "b:ENABLE": 0, "STATE_FAULT": 0}
    saved |= {"a:OFFSET_X": 0.25, "a:OFFSET_Y": -0.125, "ORBIT:REF:X": 1.5}
    assert {name: ca.get(name).value for name in saved} == saved
    puts = {"b:OFFSET_X": 0.75, "ORBIT:REF:Y": [NAN, -0.5], "b:ENABLE": 1, "MODE": 1}
    assert {ca.put(name, value) for name, value in puts.items()} == {NORMAL}
    ioc.kill()

    ioc, ca = started([{"name": "a", "offset": [0.6, 0]}, "b"], unit="um")
    assert ca.get("ORBIT:OFFSET:X").values == microns([600, 750])
    assert [ca.get(f"ORBIT:{name}:Y").values for name in ("OFFSET", "REF")] == [
        microns([-125, 0]),
        microns([NAN, -500]),
    ]
    ca.wait_until("ORBIT:X", lambda reply: reply.values == microns([1400, 1250]))
    assert any("WARNING" in line and "offset" in line for line in ioc.log.splitlines())
