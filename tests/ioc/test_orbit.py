"""From a real EPICS base IOC, through `nlbpm run`, to libca."""

import caproto
import numpy as np
import pytest

import nlbpm
from nlbpm.config.ring import load_ring
from nlbpm.ioc.served import served_pvs
from support.libca import INVALID, MAJOR, MINOR, NO_ALARM, NO_WRITE_ACCESS, NORMAL, PUT_FAILED
from support.live import REPLAYED, SIGNALS, Rig, button_inputs, write_ring
from support.oracle import oracle_fit
from support.processes import wait_for
from support.round_pipe import round_pipe_signals
from support.serving import RawClient

CESR_ORDER, ABCD_TO_PAPER = ["-x+y", "-x-y", "+x-y", "+x+y"], [2, 3, 1, 0]
MICRON = 1e-3


def replay(rig, readings, order, geometry, rate=50, **keys):
    """Send each BPM's (frames, 4) readings in the site's order; return the client and each frame's ORBIT:XY."""
    inputs = {}
    for name, signals in readings.items():
        inputs |= button_inputs(name, signals)
    base = rig.base(inputs, rate=rate)
    ring = write_ring(
        rig.folder, readings, {"button_order": order, "rate": rate}, geometries={"pipe": geometry}, **keys
    )
    client = rig.client(rig.ioc(ring, [base.port]))
    client.wait_until("ORBIT:USABLE", lambda reply: reply.value == len(readings))
    updates, frames = client.monitor("ORBIT:XY"), len(next(iter(readings.values())))

    def by_frame():
        return {
            base.frame_of(each.stamp) % frames: each.values
            for each in updates
            if base.frame_of(each.stamp) and np.isfinite(each.values).all()
        }

    wait_for(lambda: len(by_frame()) == frames, "every frame", timeout=90)
    return np.array([values for _, values in sorted(by_frame().items())]).reshape(frames, 2, -1)


def assert_agrees_with_the_oracle(rig, readings, rate):
    served = replay(rig, readings, CESR_ORDER, {"preset": "cesr-arc"}, rate)
    arc = nlbpm.load_map("cesr-arc")
    for bpm, signals in enumerate(readings.values()):
        oracle = oracle_fit(arc, signals[:, [1, 2, 0, 3]])
        assert np.hypot(served[:, 0, bpm] - oracle.x, served[:, 1, bpm] - oracle.y).max() < MICRON


def test_generated_readings_come_out_as_the_papers_method_gives_them(rig):
    rng, arc = np.random.default_rng(2), nlbpm.load_map("cesr-arc")
    signals = 2e5 * arc.signals(rng.uniform(-20, 20, (3, 20)), rng.uniform(-8, 8, (3, 20)))
    signals = signals * rng.normal(1, 0.02, (3, 1, 4)) + rng.normal(0, 9, signals.shape)
    assert_agrees_with_the_oracle(rig, dict(zip("abc", signals[..., [2, 0, 1, 3]], strict=True)), 50)


def test_real_cesr_readings_come_out_as_the_papers_method_gives_them(rig, real_data):
    readings = {}
    for words in map(str.split, real_data("cesr-buttons.txt").read_text().splitlines()[1:]):
        if len(words) == 1:
            readings[words[0]] = rows = []
        else:
            rows.append(list(map(float, words[13:17])))
    assert sum(map(len, readings.values())) == 2178
    assert_agrees_with_the_oracle(rig, {name: np.array(rows) for name, rows in readings.items()}, 200)


def test_linear_mode_gives_the_zubpm_electronics_own_positions_up_to_their_offset(rig, real_data):
    rows = np.loadtxt(real_data("zubpm-buttons.txt")).reshape(90, 100, 6)
    readings = {f"z{index}": block[:, :4] for index, block in enumerate(rows)}
    geometry = {"preset": "soleil", "kx": 11.079, "ky": 11.829}
    served = replay(rig, readings, "ABCD", geometry, mode="linear")
    difference = served.transpose(2, 0, 1) - rows[..., 4:] * 1e-6
    assert np.ptp(difference, axis=(0, 1)).max() < 1e-5 < np.ptp(rows[..., 4:] * 1e-6, axis=(0, 1)).min() / 10


PLACES = {"fixed": ([6.0], [-4.0]), "moving": ([-7.0, 7.0, 3.0, 5.0], [1.0] * 4), "whole": ([2.0], [3.0])}
GAINS, PEDESTALS = np.array([1.0, 0.95, 1.04, 1.02]), np.array([100.0, 200, 300, 400])
GOOD_GAINS = "format: 1\ngains:\n  fixed: [1.0, 0.95, 1.04, 1.02]\n"


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("orbit")) as rig:
        signals = {name: 1e7 * round_pipe_signals(*place) for name, place in PLACES.items()}
        signals["fixed"] = signals["fixed"] * GAINS + PEDESTALS
        inputs = {key: value for name in PLACES for key, value in button_inputs(name, signals[name]).items()}
        rig.upstream = rig.base(
            inputs, rate=20, kind={name: "longin" if "whole" in name else "ai" for name in inputs}
        )
        (rig.folder / "gains.yaml").write_text(GOOD_GAINS)
        bpms = [
            {"name": "fixed", "pedestals": PEDESTALS.tolist(), "s": 1.5},
            {"name": "moving", "s": 4},
            {
                "name": "whole",
                "offset": [1, 1],
                "roll": np.pi / 2,
                "s": 9,
                "signals": [f"{name}.VAL" for name in SIGNALS],
            },
        ]
        rig.ring = write_ring(
            rig.folder, bpms, {"rate": 20, "noise": 9, "deadline": 0.3}, gains="gains.yaml", watch=REPLAYED
        )
        rig.served = rig.ioc(rig.ring, [rig.upstream.port])
        rig.ca = rig.client(rig.served)
        yield rig


@pytest.fixture
def ca(shared):
    (shared.folder / "gains.yaml").write_text(GOOD_GAINS)
    for name, value in {"MODE": 1, "AVERAGE": 1, "RELOAD": 1, "fixed:ENABLE": 1, "fixed:MASK": 0}.items():
        assert shared.ca.put(name, value) == NORMAL
    next_frame(shared.ca)
    shared.ca.wait_for_text("fixed:STATUS", "OK")
    return shared.ca


def next_frame(ca):
    frame = ca.get("ORBIT:FRAME").value
    ca.wait_until("ORBIT:FRAME", lambda reply: reply.value > frame)


def test_pedestals_gains_offset_and_roll_are_applied_to_doubles_integers_and_val_names(ca):
    assert ca.get("ORBIT:XY").values[[0, 3, 2, 5]] == pytest.approx([6, -4, -2, 1], abs=MICRON)
    assert ca.get("fixed:Q").value == pytest.approx(1e7, rel=1e-4)
    assert ca.get("fixed:RESIDUAL").value < 1e-4
    assert ca.get("fixed:S2").value == pytest.approx(1e7 * round_pipe_signals(6, -4)[1])
    assert ca.get("fixed:GAINS").values.tolist() == GAINS.tolist()
    assert (ca.get("NAMES").values.tolist(), ca.get("S").values.tolist()) == (list(PLACES), [1.5, 4, 9])


def test_the_pvs_of_one_frame_carry_its_upstream_timestamp_to_the_nanosecond(ca, shared):
    monitors = [
        ca.monitor(name) for name in ("moving:X", "whole:Q", "ORBIT:XY", "ORBIT:VALID", "ORBIT:FRAME")
    ]
    wait_for(lambda: all(len(updates) > 8 for updates in monitors))
    stamps = [each.stamp for each in monitors[-1][1:6]]
    assert all(set(stamps) <= {each.stamp for each in updates} for updates in monitors)
    for each in monitors[0][1:]:
        assert each.value == pytest.approx(
            PLACES["moving"][0][shared.upstream.frame_of(each.stamp) % 4], abs=MICRON
        )


def test_a_put_to_mode_switches_the_next_frame(ca):
    x = ca.monitor("fixed:X")
    assert ca.put("MODE", "linear") == NORMAL
    before = len(x)
    wait_for(lambda: len(x) > before)
    one, two, three, four = round_pipe_signals(6, -4)
    assert x[before].value == pytest.approx(
        8.574318 * (two + four - one - three) / (one + two + three + four), abs=MICRON
    )
    assert ca.text("ORBIT:MODE") == "linear"
    assert ca.get("fixed:RESIDUAL").value > 0.1
    assert ca.get("fixed:NONLINEAR_X").value == pytest.approx(6, abs=MICRON)


def test_average_is_of_positions_and_not_of_signals(ca):
    single = ca.get("fixed:X_ERR").value
    assert ca.put("AVERAGE", 4) == NORMAL
    x = ca.monitor("moving:X")
    wait_for(lambda: len(x) > 5)
    assert np.median([each.value for each in x[1:]]) == pytest.approx(2.0, abs=MICRON)
    assert ca.get("fixed:X_ERR").value == pytest.approx(single / 2, rel=0.01)


def test_reload_takes_new_gains_and_a_wrong_file_leaves_the_old_in_force(ca, shared):
    (shared.folder / "gains.yaml").write_text("format: 1\ngains:\n  fixed: [1, 0, 1, 1]\n")
    ca.put("RELOAD", 1)
    message = ca.get("GAINS_MESSAGE")
    assert ("gains.yaml" in message.text, message.severity, ca.text("GAINS_FAULT")) == (True, MAJOR, "fault")
    next_frame(ca)
    assert ca.get("fixed:X").value == pytest.approx(6, abs=MICRON)
    (shared.folder / "gains.yaml").write_text("format: 1\ngains: {}\n")
    ca.put("RELOAD", 1)
    next_frame(ca)
    assert abs(ca.get("fixed:X").value - 6) > 0.02
    assert (ca.get("GAINS_MESSAGE").severity, ca.get("fixed:GAINS").values.tolist()) == (NO_ALARM, [1] * 4)


def test_a_disabled_bpm_is_invalid_at_once_even_in_a_long_average(ca):
    ca.put("AVERAGE", 100_000)
    frame = ca.get("ORBIT:FRAME").value
    assert ca.put("fixed:ENABLE", 0) == NORMAL
    x, vector = ca.get("fixed:X"), ca.get("ORBIT:X")
    assert (np.isnan(x.value), x.severity, ca.text("fixed:STATUS")) == (True, INVALID, "DISABLED")
    assert (np.isnan(vector.values).tolist(), vector.severity) == ([True, False, False], NO_ALARM)
    assert (ca.get("ORBIT:VALID").values.tolist(), ca.get("ORBIT:FRAME").value) == ([0, 1, 1], frame)
    assert (ca.text("fixed:X.SEVR"), ca.text("fixed:X.STAT"), ca.text("moving:X.SEVR")) == (
        "INVALID",
        "DISABLE",
        "NO_ALARM",
    )


def test_a_dead_button_is_never_masked_unasked_and_three_fix_the_position(ca, shared):
    good = button_inputs("fixed", 1e7 * round_pipe_signals(*PLACES["fixed"]) * GAINS + PEDESTALS)
    shared.upstream.set_frames({"RAW:fixed:3": [300.0]})
    try:
        ca.wait_for_text("fixed:STATUS", "BAD_SIGNAL")
        button = ca.get("fixed:S3")
        assert (button.value, button.severity, ca.text("fixed:MASK"), ca.get("ORBIT:X").severity) == (
            0,
            NO_ALARM,
            "none",
            MINOR,
        )
        assert ca.put("fixed:MASK", "-x+y") == NORMAL
        ca.wait_for_text("fixed:STATUS", "THREE_BUTTONS")
        x = ca.get("fixed:X")
        assert (x.value, x.severity) == (pytest.approx(6, abs=MICRON), MINOR)
    finally:
        shared.upstream.set_frames(good)


def test_the_reference_orbit_is_captured_and_taken_off(ca):
    assert ca.put("ORBIT:REF:CAPTURE", 1) == NORMAL
    assert ca.get("ORBIT:REF:Y").values == pytest.approx([-4, 1, 1], abs=MICRON)
    ca.put("MODE", "linear")
    next_frame(ca)
    assert ca.get("ORBIT:DIFF:Y").values[0] == pytest.approx(ca.get("fixed:Y").value + 4, abs=MICRON)


def test_a_new_reference_shows_in_the_differences_before_the_next_frame(ca):
    ca.put("ORBIT:REF:CAPTURE", 1)
    ca.put("MODE", "linear")
    next_frame(ca)
    ca.put("AVERAGE", 100_000)
    assert abs(ca.get("ORBIT:DIFF:X").values[0]) > 0.1
    ca.put("ORBIT:REF:CAPTURE", 1)
    assert ca.get("ORBIT:DIFF:X").values.tolist() == [0, 0, 0]


def test_the_puts_of_a_client_that_leaves_at_once_are_all_carried_out(ca, shared):
    with RawClient(shared.served.port) as client:
        client.monitor("T:ORBIT:FRAME")
        sid = client.open("T:AVERAGE", 2)
        client.send(*(caproto.WriteNotifyRequest([value], 5, 1, sid, value) for value in range(1, 21)))
    ca.wait_until("AVERAGE", lambda reply: reply.value == 20)


def test_a_refused_put_fails_at_the_client_changes_nothing_and_is_logged(ca, shared):
    refused = [("MODE", 2), ("MODE", "fast"), ("AVERAGE", 0), ("AVERAGE", 2.5), ("AVERAGE", np.nan)]
    assert [ca.put(name, value) for name, value in refused] == [PUT_FAILED] * 5
    assert (ca.put("fixed:X", 1), ca.may_write("fixed:X"), ca.may_write("MODE.DESC")) == (
        NO_WRITE_ACCESS,
        False,
        False,
    )
    assert [(reply.value, reply.severity) for reply in map(ca.get, ("MODE", "AVERAGE"))] == [
        (1, NO_ALARM)
    ] * 2
    shared.served.wait_for_log("refused=\"'fast' is not linear or nonlinear\"", timeout=10)


def test_every_pv_of_the_table_is_served_with_its_own_description_and_a_defined_value(ca, shared):
    specs = [pv.spec for pv in served_pvs(load_ring(shared.ring))]
    names = [spec.name.removeprefix("T:") for spec in specs]
    ca.connect(*names, *(f"{name}.{field}" for name in names for field in ("DESC", "EGU")))
    ca.wait_until("LATENCY", lambda reply: reply.severity == NO_ALARM)
    for name, spec in zip(names, specs, strict=True):
        assert (ca.text(f"{name}.DESC"), ca.text(f"{name}.EGU")) == (spec.description, spec.units)
        assert ca.native(name) == (spec.kind, spec.length or 1)
        assert ca.get(name).status != 17, name
    assert ca.text("fixed:X.EGU") == "mm"


def test_health_pvs_tell_the_truth(ca, shared):
    beat = ca.get("HEARTBEAT").value
    ca.wait_until("HEARTBEAT", lambda reply: reply.value > beat)
    assert (ca.get("PROCESS_ID").value, ca.get("CA_CLNT_CNT").value, ca.get("INPUTS_MISSING").value) == (
        shared.served.pid,
        1,
        0,
    )
    ca.wait_until("FRAME_RATE", lambda reply: abs(reply.value - 20) < 2)
    assert ca.text("UPTIME").startswith("00:0")
