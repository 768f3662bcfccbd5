import math
import re
from pathlib import Path

import numpy as np
import pytest

from nlbpm.config.ring import load_ring
from nlbpm.errors import InputError

SAMPLE = Path(__file__).parent.parent / "samples" / "ring-format-1.yaml"
PLAIN = """\
format: 1
prefix: "R:"
geometries:
  pipe: {preset: sirius-ring}
inputs:
  button_order: ABCD
  rate: 10
  signals: ["$(NAME):A", "$(NAME):B", "$(NAME):C", "$(NAME):D"]
bpms:
  - {name: one, geometry: pipe}
  - {name: two, geometry: pipe}
"""
TURNS = 'turns: ["$(NAME):TA", "$(NAME):TB", "$(NAME):TC", "$(NAME):TD"]'


def with_inputs(tmp_path, *lines, text=PLAIN):
    path = tmp_path / "ring.yaml"
    path.write_text(text.replace("rate: 10", "\n  ".join(["rate: 10", *lines])))
    return load_ring(path)


def test_the_frozen_sample_of_format_1_opens_whole():
    ring = load_ring(SAMPLE)
    first, second, third, fourth = ring.bpms
    assert ring.names == ["010", "1E3", "NO", "12:30"]
    assert (first.signals, first.turns[0]) == (("010:C", "010:D", "010:B", "010:A"), "{010}TBT:C")
    assert (first.pedestals, first.noise, first.turns_noise) == ((3, 4, 2, 1), 9, 20)
    assert first.lockin[0].names[::4] == ("010:AX3", "010:PX3")
    assert [plane.radians_per_unit for plane in first.lockin] == [math.pi / 180, None]
    assert (second.turns, second.offset, second.roll, second.turn_offset) == (None, (0.12, -0.05), 0.002, -1)
    assert (second.map.kx, second.map.ky, third.signals) == (8.6, 8.5, ("w.VAL", "x", "y", "z"))
    assert (fourth.signals[0], fourth.noise, fourth.s) == ("12:30:B", 3, 15)
    assert ring.read_gains().tolist() == [[1.03, 1.01, 0.98, 1.0]] + [[1] * 4] * 3
    timing = ring.signals_timing
    assert (timing.period, timing.tolerance, timing.deadline, timing.stale_after) == (0.1, 0.01, 0.06, 0.45)
    assert (ring.turns_timing.period, ring.lockin_timing.period, ring.phase_source) == (0.5, 0.2, "lockin")
    np.testing.assert_array_equal(ring.model.beta_y, [20, np.nan, np.nan, np.nan])
    assert (ring.file.mode, ring.file.invalid_value, ring.state_dir) == (
        "linear",
        "hold",
        SAMPLE.parent / "settings",
    )
    [writer] = ring.file.writers
    asked = [("10.0.1.9", "operator"), ("10.0.2.9", "operator"), ("127.0.0.1", "guest")]
    assert [writer.matches(*who) for who in asked] == [True, False, False]


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("format: 1", "format: 2\nnovelty: 1", 1, ["newer"]),
        ("prefix:", "prefx:", 2, ["prefx", "prefix"]),
        ('"R:"', '"R R:"', 2, ["' '", "PV name"]),
        ("  rate: 10", "  rate: 10\n  rate: 20", 8, ["rate"]),
        ("rate: 10", "rate: fast", 7, ["rate", "number"]),
        ("rate: 10", "rate: 0", 7, ["rate"]),
        ("rate: 10", "sync: lates", 7, ["latest"]),
        ("rate: 10", "tolerance: 0.06", 7, ["two frames"]),
        ("rate: 10", "stale_after: 0.1", 7, ["period"]),
        ("  button_order: ABCD\n", "", 5, ["button_order"]),
        (', "$(NAME):D"', "", 8, ["signals", "4"]),
        ("$(NAME):D", "$(BPM):D", 8, ["$(BPM)", "$(NAME)"]),
        ("$(NAME):D", "$(NAME):C.VAL", 10, ["twice by one"]),
        ("$(NAME):D", "D", 11, ["one and two", "$(NAME)"]),
        ("  signals:", "  # signals:", 5, ["signals", "turns"]),
        ("sirius-ring", "sirius-rng", 4, ["sirius-ring"]),
        ("{preset: sirius-ring}", "{map: absent.npz}", 4, ["absent.npz"]),
        ("two, geometry: pipe", "two, geometry: pip", 11, ["'pip'", "pipe"]),
        ("name: two", "name: one", 11, ["line 10"]),
        ("name: two", "name: ORBIT", 11, ["whole-ring"]),
        ("name: two", "name: two, s: 4", 11, ["every BPM"]),
        ("name: two", "name: two, signals: null", 11, ["two has no signals"]),
        ("name: two", "name: two, noise: 1, inputs: {noise: 2}", 11, ["noise", "both"]),
        ("bpms:", "writers: [{addresses: [console1]}]\nbpms:", 9, ["console1", "IPv4"]),
        ("bpms:", "optics: {tune_x: 0.1, tune_y: 0.2, source: lockin}\nbpms:", 9, ["no lockin"]),
        ("bpms:", "optics: {tune_x: 0.1, tune_y: 0.2, model: absent.tfs}\nbpms:", 9, ["absent.tfs"]),
        ("rate: 10", "lockin: {x: {amplitude: [a, b, c, d], phase: [e, f, g, h]}}", 7, ["phase_unit"]),
        ("rate: 10", "lockin: {x: {amplitude: [a, b, c, d], q: [e, f, g, h]}}", 7, ["i and q"]),
        ("rate: 10", "turns: {i: [a, b, c, d]}", 7, ["q"]),
        ("rate: 10", "turns_rate: trigered", 7, ["turns_rate", "triggered"]),
        ("rate: 10", f"turns_tolerance: 0.5\n  {TURNS}", 7, ["two frames"]),
        ("rate: 10", "max_turns: 2000000", 7, ["max_turns"]),
        ("rate: 10", 'offsets: {x: "$(NAME):X", y: "$(NAME):Y"}', 7, ["unit"]),
        ("rate: 10", "offsets: {x: X, y: Y, unit: nm}", 11, ["every offset", "$(NAME)"]),
        ("name: two", "name: two, offset: [1, 0], offsets: {x: X, y: Y, unit: mm}", 11, ["also follows"]),
        ("bpms:", "unit: cm\nbpms:", 9, ["um"]),
    ],
)
def test_a_wrong_file_gets_its_line_and_the_remedy(tmp_path, old, new, line, words):
    path = tmp_path / "ring.yaml"
    path.write_text(PLAIN.replace(old, new))
    with pytest.raises(InputError) as caught:
        load_ring(path)
    message = str(caught.value)
    assert re.search(rf"ring\.yaml\D+{line}\b", message), message
    assert all(word in message for word in words), message


def test_more_bpms_than_the_limit_are_refused(tmp_path):
    path = tmp_path / "ring.yaml"
    path.write_text(PLAIN + "".join(f"  - {{name: b{index}, geometry: pipe}}\n" for index in range(4095)))
    with pytest.raises(InputError, match="4096"):
        load_ring(path)


def test_an_array_of_four_iq_waveforms_and_followed_settings_get_each_bpms_names(tmp_path):
    i, q = ([f"$(NAME):{part}{button}" for button in "ABCD"] for part in "IQ")
    ring = with_inputs(
        tmp_path,
        f"turns: {{i: {i}, q: {q}}}",
        'turns_when: {pv: "ACQ:CHANNEL", equals: TbT}',
        'offsets: {x: "$(NAME):X0", y: "$(NAME):Y0", unit: nm}',
        'enable: "$(NAME):ON"',
        text=re.sub(r"signals: .*", 'signals: "$(NAME):ABCD"', PLAIN),
    )
    two = ring.bpms[1]
    assert two.signals == ("two:ABCD",)
    assert two.turns == tuple(f"two:{part}{button}" for part in "IQ" for button in "CDBA")
    assert two.followed == ["two:X0", "two:Y0", "two:ON", "ACQ:CHANNEL"]


@pytest.mark.parametrize("turns_rate", ["triggered", "0.01", "2"])
def test_waveforms_take_the_rings_tolerance_unless_they_have_their_own(tmp_path, turns_rate):
    keys = [TURNS, f"turns_rate: {turns_rate}", "tolerance: 0.002"]
    assert with_inputs(tmp_path, *keys).turns_timing.tolerance == 0.002
    timing = with_inputs(tmp_path, *keys, "turns_tolerance: 0.15", "turns_deadline: 5").turns_timing
    assert (timing.tolerance, timing.deadline) == (0.15, 5)
    assert timing.stale_after > 5


def test_bpms_times_turns_has_a_limit(tmp_path):
    assert with_inputs(tmp_path, TURNS, "max_turns: 1048576").max_turns == 2**20
    many = PLAIN + "".join(f"  - {{name: b{index}, geometry: pipe}}\n" for index in range(254))
    with pytest.raises(InputError, match="524,288 turns for 256 BPMs"):
        with_inputs(tmp_path, TURNS, "max_turns: 1048576", text=many)
