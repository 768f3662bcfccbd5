"""nlbpm check on slips of unit, and on the BPMs that a model lacks. The optics are pyAT's."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml

from nlbpm.config.model_optics import read_model_optics
from support.commands import nlbpm
from support.lattice import fodo_lattice

LATTICE = fodo_lattice()
TUNES = (LATTICE.phase[-1] // (2 * np.pi) + LATTICE.tunes).tolist()
NAMES = [f"BPM{number}" for number in range(1, 9)]


@pytest.fixture
def check(tmp_path):
    def check(bpms, tunes=(0.556, 0.637), geometry=None, model=None):
        ring = {
            "format": 1,
            "prefix": "R:",
            "geometries": {"g": geometry or {"preset": "sirius-ring"}},
            "inputs": {"button_order": "ABCD", "turns": [f"$(NAME):{button}" for button in "ABCD"]},
            "optics": {"tune_x": tunes[0], "tune_y": tunes[1]},
            "bpms": [{"name": f"BPM{at}", "geometry": "g"} | bpm for at, bpm in enumerate(bpms, 1)],
        }
        if model:
            rows = [f'"{name}" {10 * at} 10 12 {0.25 * at} {0.15 * at}' for at, name in enumerate(model)]
            head = ["@ Q1 %le 2.556", "@ Q2 %le 1.637", "* NAME S BETX BETY MUX MUY"]
            (tmp_path / "twiss.tfs").write_text("\n".join(head + rows))
            ring["optics"]["model"] = "twiss.tfs"
        (tmp_path / "ring.yaml").write_text(yaml.safe_dump(ring))
        ran = nlbpm("check", tmp_path / "ring.yaml")
        return ran.code, " ".join((ran.out + ran.err).split())

    return check


def with_optics(per_radian=1.0, has_s=True):
    return [
        {"beta_x": beta[0], "beta_y": beta[1], "phase_x": phase[0], "phase_y": phase[1]}
        | ({"s": s} if has_s else {})
        for beta, phase, s in zip(
            LATTICE.beta.tolist(), (per_radian * LATTICE.phase).tolist(), LATTICE.s.tolist(), strict=True
        )
    ]


PIPE = {"chamber": {"shape": "circle", "radius": 12}, "buttons": {"angle": 45, "width": 6}}
SLIPS = {
    "a chamber in metres": (
        2,
        "lengths are in mm",
        [{}],
        {"geometry": PIPE | {"chamber": {"shape": "circle", "radius": 0.012}}},
    ),
    "a button in metres": (
        2,
        "lengths are in mm",
        [{}],
        {"geometry": PIPE | {"buttons": {"angle": 45, "width": 0.006}}},
    ),
    "kx in metres": (1, "map's own is 8.574 mm", [{}], {"geometry": PIPE | {"kx": 0.008574}}),
    "an offset in µm": (2, "offsets in this file are in mm", [{"offset": [120, -45]}], {}),
    "offsets in metres": (1, "seem to be in metres", [{"offset": [1.2e-4, -4e-5]}], {}),
    "a roll in degrees": (1, "BPM1 is turned by 28.6°", [{"roll": 0.5}], {}),
    "s in mm": (0, "7,700 m apart", [{"s": 0}, {"s": 7700}], {}),
    "s in cm": (0, "100 times as far apart", [{"s": 1000 * at} for at in range(8)], {"model": NAMES}),
    "a tune in Hz": (2, "divide it by the revolution frequency", [{}], {"tunes": (216_900, 0.6)}),
    "a tune in kHz": (1, "a frequency in kHz?", [{}], {"tunes": (216.9, 0.6)}),
    "a tune unlike the model's": (1, "the model's is 2.5560", [{}], {"tunes": (21.7, 0.6), "model": NAMES}),
    "phases in degrees": (1, "too much", with_optics(180 / np.pi, has_s=False), {}),
    "phases in turns": (1, "too little for its β and s", with_optics(0.5 / np.pi), {}),
    "phases in turns, with no s": (
        1,
        "too little for a tune",
        with_optics(0.5 / np.pi, has_s=False),
        {"tunes": TUNES},
    ),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_of_unit_is_named(check, slip):
    expected, words, bpms, options = SLIPS[slip]
    code, text = check(bpms, **options)
    assert words in text
    assert code == expected


@pytest.mark.parametrize("has_s", [True, False])
def test_right_units_pass_without_a_word(check, has_s):
    bpms = with_optics(has_s=has_s)
    bpms[0] |= {"offset": [0.3, 0.0001], "roll": 0.02}
    bpms[1] |= {"roll": -0.79}
    bpms[2] |= {"roll": 0.5236}
    code, text = check(bpms, TUNES)
    assert (code, re.findall("note:|warning:", text)) == (0, [])
    assert "with a model of 100 of 100 BPMs" in text


@pytest.mark.parametrize("form", ["BPM_{}", "bpm.0{}", "SR:BPM{}:M", "BPMH{}"])
def test_the_bpms_that_a_model_lacks_are_named_with_their_likely_spelling(check, form):
    spelled = [form.format(number) for number in range(2, 8)]
    code, text = check([{}] * 8, model=["BPM1", *spelled, "QF8", form.format(21)])
    assert code == 1
    assert "with a model of 1 of 8 BPMs" in text
    assert ", ".join(f"{ours} ({theirs}?)" for ours, theirs in zip(NAMES[1:7], spelled, strict=True)) in text
    assert "?), BPM8;" in text


def test_the_manuals_recipe_gives_pyats_optics(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs/reference/files.md").read_text()
    from_pyat, _, writing = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    exec(from_pyat + writing, {"ring": LATTICE.ring})
    model = read_model_optics("twiss.tfs", LATTICE.names)
    np.testing.assert_allclose(np.c_[model.beta_x, model.beta_y], LATTICE.beta, rtol=1e-6)
    np.testing.assert_allclose(np.c_[model.phase_x, model.phase_y], LATTICE.phase, atol=1e-6)
    np.testing.assert_allclose(np.mod(model.tunes, 1), LATTICE.tunes, atol=1e-6)
