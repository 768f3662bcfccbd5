import csv
import re
from itertools import combinations

import numpy as np
import pytest
import skrf
import yaml

from nlbpm import load_map
from support.calibration import shaken
from support.commands import nlbpm
from support.geometries import PIPE
from support.live import write_ring
from support.oracle import oracle_fit
from support.round_pipe import disc, round_button_signals, round_pipe_signals

# In the order ABCD, in which C is the paper's button 1.
GAINS = np.array([1.04, 0.95, 1.0, 1.07])
IDEAL = 1e-3 * np.array([[0, 9, 1, 4], [9, 0, 4, 1], [1, 4, 0, 9], [4, 1, 9, 0]])
COUPLING = IDEAL * np.outer(GAINS, GAINS)
PAIRS = list(combinations(range(4), 2))
KEPT = "  KEPT: [1, 2, 1.5, 1]  # by hand"


@pytest.fixture
def ring(tmp_path):
    (tmp_path / "gains.yaml").write_text(f"format: 1\ngains:\n{KEPT}\n")
    return write_ring(
        tmp_path, ["010", "B2", "KEPT"], {"button_order": "ABCD", "noise": 9}, gains="gains.yaml"
    )


def written(ring):
    text = ring.with_name("gains.yaml").read_text()
    assert KEPT in text
    return yaml.safe_load(text)


def table(ring, lines, name="table.csv"):
    ring.with_name(name).write_text("\n".join(lines) + "\n")
    return ring.with_name(name)


def row(*cells):
    return ",".join(map(str, cells))


def beam(radius, count=400):
    rng = np.random.default_rng(0)
    phi = round_pipe_signals(*disc(rng, count, radius))[:, [3, 2, 0, 1]]
    return 2e5 * GAINS * phi + rng.normal(0, 9, (count, 4))


LAYOUTS = {
    "a row for each BPM": ["BPM,U12,U13,U14,U23,U24,U34", row("010", *(COUPLING[pair] for pair in PAIRS))],
    "a row for each pair": [
        "bpm,from,to,value",
        *(row("010", "ABCD"[j], i + 1, COUPLING[i, j]) for i, j in PAIRS),
    ],
    "a matrix": [row(*cells) for cells in COUPLING],
    "a matrix with headings": [
        ",A,B,C,D",
        *(row(side, *cells) for side, cells in zip("ABCD", COUPLING, strict=True)),
    ],
    "a triangle": [row(*(cell or "-" for cell in cells)) for cells in np.triu(COUPLING)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_of_couplings_gives_the_gains(ring, layout):
    ran = nlbpm(
        "calibrate", "coupling", ring, table(ring, LAYOUTS[layout]), "--unit", "linear", "--bpm", "010"
    )
    assert ran.code == 0, ran.err
    assert written(ring)["gains"]["010"] == pytest.approx(GAINS)
    assert written(ring)["made"]["010"]["how"].startswith("coupling: table.csv")


@pytest.mark.parametrize(("title", "unit"), [("", " (dB)"), ("", "_dB"), ("# couplings in dB", "")])
def test_a_table_of_couplings_may_name_its_own_unit(ring, title, unit):
    header = row("bpm", *(f"S{i + 1}{j + 1}{unit}" for i, j in PAIRS))
    path = table(ring, [title, header, row("010", *(20 * np.log10(COUPLING[pair]) for pair in PAIRS))])
    assert "another unit" in nlbpm("calibrate", "coupling", ring, path, "--unit", "linear").err
    assert nlbpm("calibrate", "coupling", ring, path).code == 0
    assert written(ring)["gains"]["010"] == pytest.approx(GAINS)


def test_decibels_must_be_declared_and_a_ring_is_done_at_once(ring):
    decibels = [20 * np.log10(COUPLING[pair]) for pair in PAIRS]
    path = table(ring, ["bpm,S12,S13,S14,S23,S24,S34", row("010", *decibels), row("B2", *decibels)])
    assert "--unit" in nlbpm("calibrate", "coupling", ring, path).err
    assert "line 2" in nlbpm("calibrate", "coupling", ring, path, "--unit", "linear").err
    assert nlbpm("calibrate", "coupling", ring, path, "--unit", "dB").code == 0
    assert written(ring)["gains"]["010"] == written(ring)["gains"]["B2"] == pytest.approx(GAINS)


@pytest.mark.parametrize(
    ("factor", "code", "said"), [(1.02, 0, "1.98%"), (1.2, 1, "buttons 1 and 2 disagree")]
)
def test_the_two_directions_are_compared(ring, factor, code, said):
    matrix = COUPLING.copy()
    matrix[0, 1] *= factor
    path = table(ring, [row(*cells) for cells in matrix], "B2.csv")
    ran = nlbpm("calibrate", "coupling", ring, path, "--unit", "linear")
    assert ran.code == code
    assert said in ran.out
    assert ("B2" in written(ring)["gains"]) == (code == 0)


@pytest.mark.parametrize("form", ["db", "ma", "ri"])
def test_a_touchstone_file_is_read_at_the_chosen_frequency(ring, form):
    sweep = np.array([IDEAL, COUPLING * np.exp(1j), 2 * COUPLING * np.exp(-2j), IDEAL]) + 0.9 * np.eye(4)
    network = skrf.Network(frequency=skrf.Frequency(400, 700, 4, "MHz"), s=sweep)
    network.write_touchstone(str(ring.with_name("B2")), form=form)
    command = ("calibrate", "coupling", ring, ring.with_name("B2.s4p"))
    assert "--frequency" in nlbpm(*command).err
    assert "outside the file's sweep, 400 to 700 MHz" in nlbpm(*command, "--frequency", "500").err
    assert nlbpm(*command, "--frequency", "0.55 GHz").code == 0
    assert written(ring)["gains"]["B2"] == pytest.approx(GAINS)


TOUCHSTONE = "! at 20 °C\n# MHz S DB R 50\n500" + "".join(
    " " + " ".join(f"{20 * np.log10(cell or 0.9):.7f} 0" for cell in cells) + "\n" for cells in COUPLING
)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (".", ",", ""),
        ("MHz S DB R 50", "db mhz", ""),
        ("DB", "MA", "more than a passive coupling"),
        ("DB", "dBm", "line 2: 'dbm' is no Touchstone option"),
        ("! ", "", "line 1: 'at 20 °C' is no row of numbers"),
        (" 0\n", "\n", "may be cut short"),
    ],
)
def test_a_touchstone_file_as_saved_is_read_or_explained(ring, old, new, message):
    (path := ring.with_name("B2.S4P")).write_text(TOUCHSTONE.replace(old, new), "cp1252", newline="\r\n")
    ran = nlbpm("calibrate", "coupling", ring, path, "--frequency", "5e8")
    assert message in ran.err
    assert written(ring)["gains"].get("B2") == (None if message else pytest.approx(GAINS))


def test_a_geometry_without_the_symmetry_is_refused(ring):
    buttons = [{"angle": angle, "width": 6} for angle in (45, 135, 225, 300)]
    geometry = table(
        ring, [yaml.safe_dump({"chamber": {"shape": "circle", "radius": 12}, "buttons": buttons})], "g.yaml"
    )
    path, output = table(ring, LAYOUTS["a matrix"]), ring.with_name("new.yaml")
    ran = nlbpm("calibrate", "coupling", geometry, path, "--order", "ABCD", "--unit", "linear", "-o", output)
    assert ran.code == 1
    assert "lacks the mirror symmetry" in ran.out
    assert not output.exists()


def test_the_report_gives_the_change_in_chi2_and_in_position(ring):
    signals = table(ring, [row(*cells) for cells in beam(0.01)], "signals.csv")
    couplings, report = table(ring, LAYOUTS["a row for each BPM"]), ring.with_name("report.csv")
    options = ("--unit", "linear", "--signals", signals, "--report", report, "--dry-run")
    assert nlbpm("calibrate", "coupling", ring, couplings, *options).code == 0
    (found,) = csv.DictReader(report.read_text("utf-8-sig").splitlines())
    # Where the paper's own fit puts a centred beam that is seen through these gains.
    before = oracle_fit(load_map("sirius-ring"), GAINS[[2, 3, 1, 0]])
    assert found["bpm"] == '="010"'
    assert float(found["chi2_after"]) == pytest.approx(1, abs=0.25)
    assert float(found["chi2_change"]) < -0.99
    assert [float(found["dx"]), float(found["dy"])] == pytest.approx([-before.x, -before.y], abs=1e-3)
    assert list(written(ring)["gains"]) == ["KEPT"]


MOVING, STILL = beam(4), beam(0.01)
BEAM_LAYOUTS = {
    "a column of names": ["bpm,A,B,C,D", *(row("B2", *r) for r in MOVING), *(row("KEPT", *r) for r in STILL)],
    "blocks": ["B2", *(row(*r) for r in MOVING), "KEPT", *(row(*r) for r in STILL)],
    "side by side": [
        row(*(f"RAW:{name}:{button}" for name in ("B2", "KEPT") for button in "ABCD")),
        *(row(*r) for r in np.c_[MOVING, STILL]),
    ],
}


@pytest.mark.parametrize("layout", BEAM_LAYOUTS)
def test_a_moving_beam_gives_gains_and_a_still_one_is_left_alone(ring, layout):
    ran = nlbpm("calibrate", "beam", ring, table(ring, BEAM_LAYOUTS[layout]))
    assert ran.code == 0, ran.err
    assert "KEPT is left alone: the beam moved too little" in ran.out
    assert written(ring)["gains"]["B2"] == pytest.approx(GAINS, rel=1e-3)
    assert written(ring)["made"]["B2"]["errors"][2] == 0


def test_a_dead_button_is_named_as_a_likely_cause(ring):
    path = table(ring, [row(*cells) for cells in MOVING * [1, 1, 1e-3, 1]], "B2.csv")
    assert "dead or masked button" in nlbpm("calibrate", "beam", ring, path).out


def test_cesrs_real_readings_moved_too_little(real_data, tmp_path):
    options = ("--order", "[-x+y,-x-y,+x-y,+x+y]", "--columns", "14,15,16,17", "-o", tmp_path / "gains.yaml")
    ran = nlbpm("calibrate", "beam", "cesr-arc", real_data("cesr-buttons.txt"), *options)
    assert ran.code == 1
    assert ran.out.count("is left alone: the beam moved too little") == 3
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [((), "either a file of SIGNALS or --live"), (("--live", "--bpm", "b2"), "did you mean 'B2'")],
)
def test_a_wrong_request_is_refused_before_anything_is_measured(ring, options, message):
    ran = nlbpm("calibrate", "beam", ring, *options)
    assert ran.code == 2
    assert message in ran.err


def round_buttons(ring, names, orbit=(0, 0)):
    rng = np.random.default_rng(1)
    signals = GAINS * shaken(round_button_signals, orbit, (2.5, 2), rng)[:, [3, 2, 0, 1]]
    rows = [row(name, *cells) for name in names for cells in signals + rng.normal(0, 9, signals.shape)]
    return table(ring, ["bpm,A,B,C,D", *rows])


def test_the_report_says_that_the_map_is_not_the_bpm_and_what_would_fit(ring):
    report = ring.with_name("report.csv")
    ran = nlbpm("calibrate", "beam", ring, round_buttons(ring, ["010", "B2"]), "--report", report)
    assert written(ring)["gains"]["B2"] == pytest.approx(GAINS, rel=1e-3)
    assert "the map is not that of 010, B2 (2 of the 2" in ran.out
    assert float(re.search(r"Buttons (\S+) ± \S+ times as wide", ran.out)[1]) == pytest.approx(
        0.866, abs=0.015
    )
    assert "not their diameter" in ran.out
    for found in csv.DictReader(report.read_text("utf-8-sig").splitlines()):
        assert (found["differs_from_map"], found["button_shift"]) == ("1", "0")
        assert float(found["button_size"]) == pytest.approx(0.866, abs=3 * float(found["button_size_error"]))


def test_a_map_is_trusted_on_request_unless_the_beam_contradicts_it(ring):
    command = ("calibrate", "beam", ring, round_buttons(ring, ["B2"], orbit=(4, 1)))
    refused = nlbpm(*command, "--trust-map")
    assert refused.code == 1
    assert "cannot be trusted" in refused.out
    assert "times as wide would fit" in refused.out

    keys = yaml.safe_load(ring.read_text())
    geometries = {
        name: {"chamber": PIPE, "buttons": {"angle": 45, "diameter": 6}} for name in keys["geometries"]
    }
    ring.write_text(yaml.safe_dump(keys | {"geometries": geometries}))
    assert "The beam says" not in nlbpm(*command).out
    wide = max(written(ring)["made"]["B2"]["errors"])
    assert "hold for an exact map" in nlbpm(*command, "--trust-map").out
    assert max(written(ring)["made"]["B2"]["errors"]) < wide / 2
    assert written(ring)["made"]["B2"]["how"].endswith("trusted")
    assert written(ring)["gains"]["B2"] == pytest.approx(GAINS, rel=1e-3)
