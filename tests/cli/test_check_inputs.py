"""`nlbpm check --connect` on shots, site settings and servers that will not serve. All are EPICS base IOCs."""

import re
import threading

import numpy as np
import pytest

from nlbpm.loopback import loopback_environment
from nlbpm.tools.check.listening import Listener
from support.base_ioc import BaseIoc
from support.base_shell import BaseShell
from support.commands import nlbpm
from support.live import TURNS, button_inputs, write_ring
from support.processes import wait_for
from support.round_pipe import round_pipe_signals

NOISE = 300
SHOTS = {"signals": None, "turns": TURNS, "turns_rate": "triggered", "turns_noise": NOISE}
IQ = {key: [f"RAW:$(NAME):{key}{button}" for button in "1234"] for key in "iq"}
SETTINGS = """
record(mbbo, "A:CHANNEL") { field(ZRST, "adc") field(ONST, "tbt") field(VAL, 1) field(PINI, YES) }
record(mbbo, "B:CHANNEL") { field(ZRST, "adc") field(ONST, "tbt") field(VAL, 0) field(PINI, YES) }
record(bo, "A:IN_USE") { field(VAL, 1) field(PINI, YES) }
record(bo, "NEW:IN_USE") { field(VAL, 0) field(PINI, YES) }
record(longout, "A:BBA_X") { field(VAL, 250000) field(PINI, YES) }
record(longout, "A:BBA_Y") { field(VAL, -1500) field(PINI, YES) }
"""


def line_with(text, *words):
    (line,) = [line for line in text.splitlines() if all(word in line for word in words)]
    return line


def record(name, turns=600):
    turn = np.arange(turns)
    signals = 1e6 * round_pipe_signals(1 + 2 * np.cos(3.49 * turn), np.cos(4.0 * turn))
    return button_inputs(name, signals + np.random.default_rng(0).normal(0, NOISE, signals.shape), TURNS)


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    names = [each.replace("$(NAME)", bpm) for bpm in ("A", "B", "NEW", "EMPTY") for each in TURNS]
    names += [each.replace("$(NAME)", "A") for each in IQ["i"] + IQ["q"]]
    waveforms = "".join(
        f'record(aai, "{name}") {{ field(FTVL, LONG) field(NELM, 2000) }}\n' for name in names
    )
    buttons = 1e5 * round_pipe_signals(2, -1) + np.random.default_rng(1).normal(0, 9, (40, 4))
    arrays = {"A:ABCD": buttons[:, [3, 2, 0, 1]], "B:ABCD": buttons[:, :3]}
    with BaseIoc(
        tmp_path_factory.mktemp("base"), arrays, 40, "DOUBLE", database=waveforms + SETTINGS
    ) as base:
        base.fire(record("A") | record("B") | record("EMPTY", 0))
        yield base


@pytest.fixture
def connect(base, tmp_path, monkeypatch):
    def check(names, inputs, seconds=0.3, during=None, ports=(base.port,)):
        """`during` is called in a thread, once every waveform's first value has come."""
        for name, value in loopback_environment(list(ports)).items():
            monkeypatch.setenv(name, value)
        ring, came, take = write_ring(tmp_path, names, inputs), [], Listener._take_array
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Listener, "_take_array", lambda *given: (came.append(1), take(*given)))
            thread = threading.Thread(
                target=lambda: during and (wait_for(lambda: len(came) >= 4 * len(names)), during())
            )
            thread.start()
            ran = nlbpm("check", ring, "--connect", "--seconds", seconds)
            thread.join()
        assert ran.err == ""
        return ran.code, ran.out

    return check


@pytest.mark.parametrize("rate", ["triggered", 1])
def test_waveforms_that_were_never_triggered_are_a_note(connect, rate):
    code, out = connect(["NEW"], SHOTS | {"turns_rate": rate})
    note = line_with(out, "note:", "NEW have never been triggered")
    assert (code, "set turns_rate: triggered" in note) == (0, rate == 1)


def test_a_kick_that_is_read_out_slowly_gets_keys_that_then_pass(connect, base):
    def kick():
        base.fire(record("A"))
        threading.Event().wait(0.6)  # the second BPM's readout
        base.fire(record("B"))

    code, out = connect(["A", "B"], SHOTS | {"turns_rate": 0.01}, 1, kick)
    assert code == 1
    assert "set turns_rate: triggered" in out
    assert "Kicks must then be over" in line_with(out, "problem:", "the shot would be split")
    advice = {key: float(value) for key, value in re.findall(r"(turns_\w+): (\d+(?:\.\d+)?)", out)}
    assert advice.keys() == {"turns_tolerance", "turns_deadline"} and 1.2 <= advice["turns_tolerance"] < 4
    code, out = connect(["A", "B"], SHOTS | advice, 1, kick)
    assert (code, "beam: 2 OK" in out) == (0, True), out


def test_a_bpm_that_the_shot_misses_is_named(connect, base):
    code, out = connect(["A", "B"], SHOTS, 0.5, lambda: base.fire(record("A")))
    assert (code, "the shot did not reach B; are they armed" in out) == (1, True)


def test_the_noise_of_a_held_shot_is_measured_and_the_advice_passes(connect):
    code, out = connect(["A"], SHOTS | {"turns_noise": None})
    noise = float(line_with(out, "warning:", "turns without beam get positions").split("turns_noise: ")[1])
    assert (code, noise) == (1, pytest.approx(NOISE, rel=0.1))
    assert connect(["A"], SHOTS | {"turns_noise": noise})[0] == 0


def test_empty_and_long_records_are_problems(connect):
    code, out = connect(["A", "EMPTY"], SHOTS | {"max_turns": 512})
    assert code == 1
    assert line_with(out, "problem:", "at A, records of 600 turns").endswith("set max_turns: 600")
    assert line_with(out, "problem:", "at EMPTY, the waveforms are empty")


def test_i_and_q_waveforms_are_judged_by_their_magnitudes(connect, base):
    phasors = [each * np.exp(1j * (2 + button)) for button, each in enumerate(record("A").values())]
    parts = [each.real for each in phasors] + [each.imag for each in phasors]
    base.fire(
        {name.replace("$(NAME)", "A"): part for name, part in zip(IQ["i"] + IQ["q"], parts, strict=True)}
    )
    code, out = connect(["A"], SHOTS | {"turns": IQ})
    assert (code, "beam: 1 OK; median residual 0." in out) == (0, True), out


def test_an_array_of_four_buttons_is_taken_in_the_button_order(connect):
    inputs = {"signals": "$(NAME):ABCD", "button_order": "ABCD", "rate": 40, "noise": 9}
    code, out = connect(["A", "B"], inputs, 0.6)
    assert line_with(out, "2 alike").split()[2:] == [f"$(NAME):ABCD[{at}]" for at in (2, 3, 1, 0)]
    assert "beam: 1 OK; median residual 0.0" in out
    assert (code, "at B, the input has a length of 3" in line_with(out, "problem:")) == (1, True)


def test_followed_settings_are_shown_and_judged(connect):
    offsets = {"x": "A:BBA_X", "y": "A:BBA_Y", "unit": "nm"}
    gate = {"pv": "$(NAME):CHANNEL", "equals": "tbt"}
    bpms = [
        {"name": "A", "offsets": offsets, "enable": "A:IN_USE"},
        {"name": "B", "offset": [0.1, -0.2]},
        {
            "name": "NEW",
            "enable": "NEW:IN_USE",
            "turns_when": None,
        },
    ]
    code, out = connect(bpms, SHOTS | {"turns_when": gate})
    assert code == 0, out
    assert line_with(out, "A:BBA_X").split()[:3] == ["A", "+0.250000", "-0.001500"]
    assert line_with(out, "+0.100000").split()[:3] == ["B", "+0.100000", "-0.200000"]
    assert "at B, the PV of turns_when is 'adc'" in out and "beam: 1 OK" in out
    assert "at NEW, the enable PV is 0" in out and "never been triggered" not in out

    code, out = connect(
        ["A"], SHOTS | {"turns_when": gate | {"equals": "TbT"}, "offsets": offsets | {"unit": "um"}}
    )
    assert code == 1
    assert line_with(out, "problem:", "can never be met", "'adc', 'tbt'")
    assert line_with(out, "problem:", "outside the chamber; check its unit")


def test_a_second_server_a_refusal_and_a_denial_are_each_named(connect, base, tmp_path):
    database = """
        record(aai, "RAW:A:TBT:1") { field(FTVL, LONG) field(NELM, 2000) }
        record(aai, "LARGE") { field(FTVL, LONG) field(NELM, 10000) }
        record(aai, "SECRET") { field(FTVL, LONG) field(NELM, 2000) field(ASG, NOBODY) }
    """
    rules = "ASG(DEFAULT) { RULE(1, WRITE) }\nASG(NOBODY) { RULE(1, NONE) }\n"
    bpm = {"name": "A", "turns": ["RAW:A:TBT:1", "LARGE", "SECRET", "RAW:A:TBT:4"]}
    with BaseShell(tmp_path, database, rules, {"EPICS_CA_AUTO_ARRAY_BYTES": "NO"}) as other:
        other.run("dbpf LARGE " + "[1]")
        code, out = connect([bpm], SHOTS, ports=(base.port, other.port))
    assert code == 1
    twice = line_with(out, "problem:", "RAW:A:TBT:1: 2 servers answer")
    assert f"127.0.0.1:{base.port}" in twice and f"127.0.0.1:{other.port}" in twice
    refused = line_with(out, "problem:", "LARGE: its server refuses it")
    assert re.search(r"max bytes=16\d\d\d", refused) and "EPICS_CA_MAX_ARRAY_BYTES" in refused
    assert line_with(out, "problem:", "SECRET: no read access") and "SCAN" not in out
