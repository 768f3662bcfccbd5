import re
import sys
from pathlib import Path

import numpy as np
import pytest

from nlbpm.loopback import free_port, loopback_environment
from support.base_ioc import BaseIoc
from support.commands import nlbpm
from support.live import TURNS, button_inputs, write_ring
from support.round_pipe import round_pipe_signals

SAMPLE = Path(__file__).parent.parent / "samples" / "ring-format-1.yaml"
RATE = 20
MS = 10**6
BANDED = [f"BAND{number}" for number in range(8)]


def line_with(text, *words):
    (line,) = [line for line in text.splitlines() if all(word in line for word in words)]
    return line


def test_each_input_is_shown_under_its_button():
    ran = nlbpm("check", SAMPLE)
    assert (ran.code, ran.err) == (1, "")
    assert re.findall(r"(?:warning|problem): [^,]*", ran.out) == ["warning: the model lacks 3 BPMs"]
    rows = [line.split() for line in ran.out.splitlines()]
    assert ["BPM", "button", "-x-y", "button", "+x-y", "button", "-x+y", "button", "+x+y"] in rows
    assert ["2", "alike", "$(NAME):C", "$(NAME):D", "$(NAME):B", "$(NAME):A"] in rows
    assert ["NO", "w.VAL", "x", "y", "z"] in rows
    assert ["12:30", "12:30:B", "12:30:C", "12:30:A", "12:30:D"] in rows
    assert "16 PVs at 10 Hz; sync: timestamp, within 10 ms; deadline 60 ms; stale after 450 ms" in ran.out


def test_a_geometry_shows_its_published_factors_and_an_extent_inside_the_pipe(tmp_path):
    row = line_with(nlbpm("check", write_ring(tmp_path, ["B1"])).out, "sirius-ring")
    kx, ky, *extent = map(float, re.findall(r"[-+]?\d+\.\d+", row))
    assert [kx, ky] == pytest.approx([8.574318] * 2, rel=1e-4)
    assert extent == pytest.approx([-10.5, 10.5] * 2, abs=1.4)


def test_the_extent_is_the_one_that_map_build_prints(tmp_path):
    ring = write_ring(tmp_path, ["B1"])
    ring.write_text(ring.read_text().replace("sirius-ring", "cesr-arc"))
    checked = re.findall(r"\d+\.\d+", line_with(nlbpm("check", ring).out, "cesr-arc"))
    built = re.findall(r"\d+\.\d+", line_with(nlbpm("map", "build", "cesr-arc").out, "trusted"))
    assert checked[2:] == built


def test_a_prefix_with_no_colon_gets_a_note(tmp_path):
    assert "note:" not in nlbpm("check", write_ring(tmp_path, ["B1"])).out
    ran = nlbpm("check", write_ring(tmp_path, ["B1"], prefix="RING"))
    assert (ran.code, "RINGB1:X" in line_with(ran.out, "note:")) == (0, True)


def test_pva_without_its_extra_is_a_problem(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "p4p", None)
    ran = nlbpm("check", write_ring(tmp_path, ["B1"], pva=True))
    assert (ran.code, "nlbpm[pva]" in line_with(ran.out, "problem:")) == (1, True)


def test_the_list_has_as_many_names_as_the_summary_counts():
    names = nlbpm("check", SAMPLE, "--list").out.splitlines()
    assert {"RING:010:X", "RING:12:30:STATUS", "RING:ORBIT:XY", "RING:OPTICS:TUNE_X"} < set(names)
    assert f"Would serve {len(set(names))} PVs" in nlbpm("check", SAMPLE).out


@pytest.mark.parametrize(
    ("gains", "message"),
    [
        (None, "gains.yaml: No such file"),
        ("gains:\n  B1: [1, 0, 1, 1]", "gains.yaml, line 2: gains.B1[1]: should be greater than 0"),
        ("gains:\n  b1: [1, 1, 1, 1]", "the ring has no such BPM; did you mean 'B1'?"),
    ],
)
def test_a_wrong_gains_file_fails_the_check(tmp_path, gains, message):
    if gains:
        (tmp_path / "gains.yaml").write_text(gains)
    ran = nlbpm("check", write_ring(tmp_path, ["B1"], gains="gains.yaml"))
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err


def test_inputs_named_as_outputs_are_a_problem(tmp_path):
    signals = [f"T:$(NAME):S{button}" for button in "1234"]
    ran = nlbpm("check", write_ring(tmp_path, ["B1"], {"signals": signals}))
    assert ran.code == 1
    assert "named as its own inputs: T:B1:S1" in ran.out


def beam(x, y, shape=(40,), seed=0):
    rng = np.random.default_rng(seed)
    return 1e5 * round_pipe_signals(x, y) + rng.normal(0, 9, (*shape, 4))


@pytest.fixture(scope="module")
def electronics(tmp_path_factory):
    """One IOC with a BPM for each fault; a test's ring file picks some."""
    inputs = {}
    for name in (
        "GOOD",
        "ALSO",
        "SKEWED",
        "BEHIND",
        "ADRIFT",
        "UNSTAMPED",
        "MUTE",
        "HELD",
        "SICK",
        "WHOLE",
        "SLOW",
    ):
        inputs |= button_inputs(name, beam(2, -1))
    for name in BANDED:
        inputs |= button_inputs(name, beam(2, -1))
    inputs |= button_inputs("CROSSED", beam(3, 0.5)[:, [0, 1, 3, 2]])
    inputs |= button_inputs("MIRRORED", beam(3, 0.5)[:, [1, 0, 3, 2]])
    inputs |= button_inputs("DARK", beam(0, 0) * 1e-4)
    inputs |= button_inputs("DEAD", beam(0, 0) * [1, 1, 0, 1])
    inputs["RAW:HELD:2"] = np.repeat(inputs["RAW:HELD:2"], 4)
    turn = np.arange(300)
    record = beam(np.cos(3.49 * turn), 0.5 * np.cos(4.0 * turn), (2, 300))
    waveforms = button_inputs("GOOD", record, TURNS) | button_inputs("ALSO", record[..., [0, 1, 3, 2]], TURNS)
    waveforms |= button_inputs("WHOLE", record, TURNS)
    waveforms["RAW:WHOLE:TBT:4"] = record[:, :200, 3]
    kinds = {name: "longin" if "WHOLE" in name else "ai" for name in inputs} | dict.fromkeys(
        waveforms, "FLOAT"
    )
    database = 'record(stringin, "TEXT") {}\n'
    with BaseIoc(tmp_path_factory.mktemp("base"), inputs | waveforms, RATE, kinds, database=database) as base:
        base.change("RAW:SKEWED", shift=4 * MS)
        base.change("RAW:ADRIFT", shift=24 * MS)
        base.change("RAW:BEHIND", shift=-3000 * MS)
        base.change("RAW:UNSTAMPED", stamp=0)
        base.change("RAW:MUTE:3", mute=True)
        base.change("RAW:SLOW", every=4)
        base.command(fields={f"RAW:{name}:1.MDEL": "1e4" for name in BANDED} | {"RAW:CROSSED:1.MDEL": "0"})
        base.command(fields={"RAW:HELD:2.MDEL": "0", "RAW:SICK:1.HHSV": "INVALID"})
        yield base


@pytest.fixture
def connect(electronics, tmp_path, monkeypatch):
    for name, value in loopback_environment([electronics.port]).items():
        monkeypatch.setenv(name, value)

    def check(names, *options, **inputs):
        ring = write_ring(tmp_path, names, {"rate": RATE, "noise": 9, **inputs})
        ran = nlbpm("check", ring, "--connect", "--seconds", 1, *options)
        assert ran.err == ""
        return ran.code, ran.out[ran.out.index("Listening") :]

    return check


def test_sound_inputs_pass_and_a_mirror_image_is_admitted_to_pass_too(connect):
    code, out = connect(["GOOD", "WHOLE", "MIRRORED"], "--each-input")
    assert code == 0, out
    assert "12 of 12 connected, on 1 server: 8 DOUBLE, 4 LONG" in out
    assert "rate: 20 Hz" in out
    assert "timestamps spread over 0 s" in out
    assert "what suits them is sync: timestamp" in out
    assert "beam: 3 OK" in out
    assert 5 < float(re.search(r"noise: (\S+) counts", out)[1]) < 14
    assert "No fit can tell an order from its mirror image" in out
    assert "LONG" in line_with(out, "RAW:WHOLE:2")


def test_each_faulty_input_is_named_with_its_cause(connect):
    odd = {"name": "ODD", "signals": ["TEXT", "RAW:GOOD:TBT:1", "NOWHERE", "RAW:ALSO:1"]}
    code, out = connect(["GOOD", "MUTE", "HELD", "SICK", "DARK", "DEAD", "CROSSED", odd])
    assert code == 1
    assert "29 of 32 connected" in out
    assert "NOWHERE: not found" in out
    assert "TEXT: it is of type STRING" in out
    assert "RAW:GOOD:TBT:1: it is an array of 300" in out
    assert "RAW:SICK:1: INVALID upstream" in out
    assert "no deadband" in line_with(out, "RAW:MUTE:3 posted nothing")
    assert "RAW:HELD:2.MDEL is 0): set MDEL to -1" in line_with(out, "RAW:HELD:2 posted in as few as")
    assert "at CROSSED, " in line_with(out, "note", "a deadband would hold back a steady signal")
    assert line_with(out, "NO_BEAM at DARK").startswith("note")
    assert line_with(out, "BAD_SIGNAL at DEAD").startswith("problem")
    assert "at CROSSED, " in line_with(out, "warning", "fits the beam far better")


def test_every_bpm_with_a_deadband_is_named_and_a_slow_one_is_told_from_them(connect):
    code, out = connect(["GOOD", "ALSO", "SLOW", *BANDED])
    assert code == 1
    assert f"at {', '.join(BANDED)}: " in line_with(out, "problem", "a deadband holds values back")
    slow = line_with(out, "problem", "slow minority")
    assert "5 Hz where the ring does at 20" in slow and ": SLOW. " in slow and slow.endswith("rate: 5")


def test_a_late_minority_gets_a_deadline_that_then_passes(connect, electronics, rig, monkeypatch):
    late = rig.base(button_inputs("LATE", beam(2, -1)), rate=RATE)
    late.command(setup={"delay": 200 * MS})
    monkeypatch.setenv("EPICS_CA_ADDR_LIST", f"127.0.0.1:{electronics.port} 127.0.0.1:{late.port}")
    code, out = connect(["GOOD", "ALSO", "LATE"])
    deadline = float(re.search(r"STALE: LATE\..* set deadline: ([\d.]+)", line_with(out, "problem"))[1])
    assert (code, 0.2 < deadline < 0.6) == (1, True)
    assert connect(["GOOD", "ALSO", "LATE"], deadline=deadline)[0] == 0


def test_a_wrong_rate_and_a_tight_tolerance_get_settings_that_then_pass(connect):
    code, out = connect(["GOOD", "ALSO", "SKEWED"], rate=5, tolerance=0.001)
    assert code == 1
    assert "timestamps spread over 4 ms" in out
    advice = {key: float(value) for key, value in re.findall(r"set (rate|tolerance): (\S+)", out)}
    assert advice == {"rate": 20, "tolerance": 0.006}
    assert connect(["GOOD", "ALSO", "SKEWED"], **advice)[0] == 0


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("BEHIND", "the clocks of BEHIND are up to"),
        ("ADRIFT", "spread over 24 ms of a period of 50 ms, most at ADRIFT"),
        ("UNSTAMPED", "the timestamps of UNSTAMPED are zero"),
    ],
)
def test_inputs_with_no_common_clock_need_sync_latest(connect, name, cause):
    code, out = connect(["GOOD", "ALSO", name])
    assert code == 1
    assert "set sync: latest" in line_with(out, cause)
    assert "what suits them is sync: latest" in out


def test_sync_latest_passes_without_timestamps(connect):
    code, out = connect(["UNSTAMPED"], sync="latest")
    assert code == 0, out
    assert "beam: 1 OK" in out


def test_waveforms_show_a_wrong_order_by_the_motion_of_a_centred_beam(connect):
    code, out = connect(["GOOD", "ALSO", "WHOLE"], signals=None, turns=TURNS)
    assert code == 1
    assert "12 of 12 connected, on 1 server: 11 FLOAT[300], 1 FLOAT[200]" in out
    assert "at ALSO, " in line_with(out, "far better than", "the residual's scatter")
    assert "at WHOLE, the four waveforms differ in length" in out


def test_with_no_server_it_says_where_it_searched(tmp_path, monkeypatch):
    port = free_port()
    monkeypatch.setenv("EPICS_CA_ADDR_LIST", f"127.0.0.1:{port}")
    ran = nlbpm("check", SAMPLE, "--connect", "--seconds", 0.1)
    assert ran.code == 1
    assert "signals: 0 of 16 connected" in ran.out
    assert "shakers: SHAKER:X, SHAKER:Y: not found" in ran.out
    assert f"no server answered at 127.0.0.1:{port}" in ran.out
