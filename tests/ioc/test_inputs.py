"""Arrays of four, I and Q, and waveforms that are only sometimes turns: from a base IOC, to libca in nm."""

import numpy as np
import pytest

from support.libca import INVALID, MAJOR, MINOR, NO_ALARM, NORMAL
from support.live import Rig, write_ring
from support.processes import wait_for
from support.round_pipe import round_pipe_signals

ABCD = [3, 2, 0, 1]  # the paper's buttons in the site's order
NAMES, TURNS, MOST = ["a", "b"], 40, 64
SIGNALS = 1e6 * round_pipe_signals(4.0, 2.0)
GATE = """
record(mbbo, "a:CHANNEL") { field(ZRST, "adc") field(ONST, "tbt") field(VAL, 1) field(PINI, YES) }
record(mbbo, "b:CHANNEL") { field(ZRST, "adc") field(ONST, "tbt") field(VAL, 1) field(PINI, YES) }
"""
INPUTS = {
    "button_order": "ABCD",
    "signals": "$(NAME):ABCD",
    "turns": {part.lower(): [f"$(NAME):{part}{button}" for button in "ABCD"] for part in "IQ"},
    "turns_when": {"pv": "$(NAME):CHANNEL", "equals": "tbt"},
    "max_turns": MOST,
    "turns_rate": 10,
    "deadline": 0.4,
    "turns_deadline": 0.4,
    "stale_after": 1,
}


def nanometres(millimetres):
    return pytest.approx(1e6 * np.asarray(millimetres), abs=1000)


def beam(turns):
    return 3 + np.cos(0.9 * np.arange(turns)), -2 + np.sin(1.3 * np.arange(turns))


def waveforms(name, turns=TURNS, shift=0.0):
    """The carrier's phase differs from button to button and from turn to turn."""
    x, y = beam(turns)
    carried = (
        1e6 * round_pipe_signals(x + shift, y)[:, ABCD] * np.exp(1j * np.arange(4 * turns).reshape(-1, 4))
    )
    parts = {"I": carried.real, "Q": carried.imag}
    return {
        f"{name}:{part}{button}": values[None, :, place]
        for part, values in parts.items()
        for place, button in enumerate("ABCD")
    }


def usual_inputs(turns=TURNS):
    return (
        {f"{name}:ABCD": SIGNALS[None, ABCD] for name in NAMES}
        | waveforms("a", turns)
        | waveforms("b", turns)
    )


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("inputs")) as rig:
        rig.upstream = rig.base(usual_inputs(2 * MOST), kind="DOUBLE", database=GATE, wait=False)
        rig.forgotten = rig.base({}, database='record(mbbo, "b:CHANNEL") { field(VAL, 1) }', wait=False)
        geometries = {
            "pipe": {"preset": "sirius-ring"},
            "crossed": {"preset": "sirius-ring", "linear": "diagonals"},
        }
        bpms = ["a", {"name": "b", "geometry": "crossed", "turns_when": {"pv": "b:CHANNEL", "equals": 1}}]
        rig.ring = write_ring(rig.folder, bpms, INPUTS, unit="nm", geometries=geometries)
        rig.served = rig.ioc(rig.ring, [rig.upstream.port])
        rig.ca = rig.client(rig.served)
        yield rig


@pytest.fixture
def ca(shared):
    shared.upstream.set_frames(usual_inputs())
    shared.upstream.command(fields={"a:CHANNEL": "tbt", "b:CHANNEL": "tbt"})
    for name in NAMES:
        shared.ca.wait_until(
            f"{name}:TBT:X",
            lambda reply: len(reply.values) == TURNS and reply.values == nanometres(beam(TURNS)[0]),
        )
        shared.ca.wait_for_text(f"{name}:STATUS", "OK")
    return shared.ca


def test_an_array_of_four_gives_the_position_in_the_rings_unit_and_sum_and_skew(ca):
    assert ca.get("ORBIT:XY").values == nanometres([4, 4, 2, 2])
    assert {
        ca.text(f"{name}.EGU") for name in ("a:X", "a:X_ERR", "ORBIT:RMS_X", "a:TBT:Y", "a:OFFSET_X")
    } == {"nm"}
    assert ca.get("ORBIT:RMS_Y").value == nanometres(2)
    a, b, c, d = SIGNALS[ABCD]
    assert (ca.get("a:SUM").value, ca.get("a:SKEW").value) == pytest.approx(
        (a + b + c + d, (a - b + c - d) / (a + b + c + d))
    )


@pytest.mark.parametrize("values", [[], [1e5] * 3])
def test_an_array_that_is_not_four_long_is_no_reading(ca, shared, values):
    shared.upstream.set_frames({"a:ABCD": [values]})
    ca.wait_for_text("a:STATUS", "BAD_SIGNAL")
    assert (ca.get("a:X").severity, ca.get("a:SUM").severity) == (INVALID, INVALID)


def test_linear_mode_follows_each_geometrys_formula(ca):
    a, b, c, d = SIGNALS[ABCD]
    first, second, k = (a - c) / (a + c), (b - d) / (b + d), 8.574318
    by_sum = k * np.array([a - b - c + d, a + b - c - d]) / (a + b + c + d)
    try:
        assert ca.put("MODE", "linear") == NORMAL
        expected = [by_sum[0], k * (first - second) / 2, by_sum[1], k * (first + second) / 2]
        assert ca.get("ORBIT:XY").values == nanometres(expected)
    finally:
        ca.put("MODE", "nonlinear")


def test_i_and_q_give_turns_with_a_button_masked_too(ca, shared):
    assert (ca.get("a:TBT:Y").values, ca.text("a:TBT:STATUS")) == (nanometres(beam(TURNS)[1]), "OK")
    try:
        assert ca.put("a:MASK", "+x+y") == NORMAL
        shared.upstream.set_frames(waveforms("a", shift=1) | {"a:IA": [[0] * TURNS], "a:QA": [[0] * TURNS]})
        x = ca.wait_until("a:TBT:X", lambda reply: reply.values == nanometres(beam(TURNS)[0] + 1))
        assert x.severity == MINOR
    finally:
        ca.put("a:MASK", "none")


@pytest.mark.parametrize("name", NAMES, ids=["by the state's text", "by its number"])
def test_other_data_in_the_waveforms_is_never_served_as_turns(ca, shared, name):
    seen = ca.monitor(f"{name}:TBT:X")
    other = {pv: {"frames": frames} for pv, frames in waveforms(name, shift=2).items()}
    shared.upstream.command(fields={f"{name}:CHANNEL": "adc"}, inputs=other)
    ca.wait_for_text(f"{name}:TBT:FAULT", "NOT_TURNS")
    assert (ca.get(f"{name}:TBT:X").severity, ca.get(f"{name}:X").severity) == (INVALID, NO_ALARM)
    turns = {pv: {"frames": frames} for pv, frames in waveforms(name).items()}
    shared.upstream.command(fields={f"{name}:CHANNEL": "tbt"}, inputs=turns)
    wait_for(lambda: seen[-1].severity == NO_ALARM)
    assert all(each.values == nanometres(beam(TURNS)[0]) for each in seen[:] if each.severity != INVALID)


@pytest.mark.parametrize(
    ("turns", "fault", "severity"), [(MOST, "NONE", NO_ALARM), (MOST + 1, "TOO_LONG", MINOR)]
)
def test_a_record_over_max_turns_is_cut_and_flagged(ca, shared, turns, fault, severity):
    shared.upstream.set_frames(waveforms("a", turns))
    x = ca.wait_until("a:TBT:X", lambda reply: len(reply.values) == MOST and reply.severity != INVALID)
    assert (x.values, x.severity, ca.text("a:TBT:FAULT")) == (nanometres(beam(MOST)[0]), severity, fault)


def test_an_input_with_two_servers_is_counted_and_both_are_logged(shared, rig):
    shared.forgotten.wait_for_log("base is ready")
    ports = [shared.upstream.port, shared.forgotten.port]
    ioc = rig.ioc(write_ring(rig.folder, NAMES, INPUTS), ports)
    count = rig.client(ioc).wait_until("INPUTS_DUPLICATED", lambda reply: reply.value)
    assert (count.value, count.severity, shared.ca.get("INPUTS_DUPLICATED").value) == (1, MAJOR, 0)
    ioc.wait_for_log("two servers answer for b:CHANNEL", timeout=10)
    assert all(f"127.0.0.1:{port}" in ioc.log for port in ports)
