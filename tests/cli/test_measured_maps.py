"""Maps as field programs export them and as a wire measures them, against the round pipe's closed form."""

import re

import h5py
import numpy as np
import pytest

from nlbpm import fit_position, load_map
from support.commands import nlbpm
from support.map_tables import pipe_points, poisson_text
from support.round_pipe import round_pipe_signals

KX = 8.574318
HEADER = "x (mm),y (mm),S1,S2,S3,S4"


@pytest.fixture(autouse=True)
def _work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(*columns, form="%.9g", between=","):
    return "".join(between.join(form % cell for cell in row) + "\n" for row in np.column_stack(columns))


def scan(noise=1e-3, jitter=1e-3, start=-6, step=1.0, seed=0):
    rng = np.random.default_rng(seed)
    lines = np.meshgrid(*[np.arange(start, 6.01, step)] * 2)
    x, y = (z.ravel() + jitter * rng.normal(size=z.size) for z in lines)
    return x, y, round_pipe_signals(x, y) * (1 + noise * rng.normal(size=(len(x), 4)))


def imported(text, *options):
    with open("map.txt", "w") as file:  # noqa: PTH123
        file.write(text)
    return nlbpm("map", "import", "map.txt", "-o", "map.npz", *options)


def worst_error(reach):
    """In mm, over the scanned square. Within `reach`, every beam must have a position."""
    x, y = np.random.default_rng(1).uniform(-6, 6, (2, 3000))
    fit = fit_position(load_map("map.npz"), round_pipe_signals(x, y))
    errors = np.hypot(fit.x - x, fit.y - y)
    assert np.isfinite(errors[np.maximum(abs(x), abs(y)) < reach]).all()
    return np.nanmax(errors)


X, Y, PHI = pipe_points(1)
WIRE_X, WIRE_Y, WIRE = scan(noise=0, jitter=0)
LEVELS = 20 * np.log10(WIRE) - 17
EXACT = {
    "COMSOL": "% Model: pipe.mph\n% Dimension: 2\n% Nodes: 625\n% Length unit: m\n% x    y    V (V)\n"
    + rows(X / 1e3, Y / 1e3, np.where(PHI[:, 3], PHI[:, 3], np.nan), between="   "),
    "CST": f"  x [mm]  y [mm]  z [mm]  Value [V]\n{'-' * 40}\n" + rows(X, Y, 0 * X, PHI[:, 3], between="  "),
    "POISSON's closing sentence": poisson_text(1) + "These fields were also saved as PIPE1.TBL.\n",
    "dB in the headings": "x (mm),y (mm),A (dB),B (dB),C (dB),D (dB)\n" + rows(WIRE_X, WIRE_Y, LEVELS),
    "units in a comment": "# positions in cm, signals in dBm\n" + rows(WIRE_X / 10, WIRE_Y / 10, LEVELS),
    "negative volts": f"{HEADER}\n" + rows(WIRE_X, WIRE_Y, -300 * WIRE),
}


@pytest.mark.parametrize("form", EXACT)
def test_an_exact_grid_is_read_in_its_units_and_not_smoothed(form):
    ran = imported(EXACT[form])
    assert (ran.code, ran.err) == (0, "")
    assert "Smoothed" not in ran.out
    assert load_map("map.npz").kx == pytest.approx(KX, abs=1e-3)
    assert worst_error(reach=3.5) < 2e-3


def test_an_hdf5_map_is_read_in_the_units_of_its_attributes():
    with h5py.File("scan.h5", "w") as file:
        for name, values, unit in (("x", WIRE_X / 1e3, "m"), ("y", WIRE_Y / 1e3, "m"), ("S21", LEVELS, "dB")):
            file.create_dataset(f"scan/{name}", data=values).attrs["units"] = unit
    assert nlbpm("map", "import", "scan.h5", "-o", "map.npz").code == 0
    assert worst_error(reach=3.5) < 2e-3


def measured_again():
    x, y, values = scan(jitter=0)
    again = round_pipe_signals(np.zeros(2), np.zeros(2)) * [[1.002, 1, 1, 0.999], [1, 1.001, 1, 1]]
    return np.r_[0, x, 0], np.r_[0, y, 0], np.r_[again[:1], values, again[1:]]


def changed(change):
    x, y, values = scan()
    return x, y, change(values)


DRIFT = 1 + 0.02 * np.random.default_rng(5).normal(size=(169, 1))
SCANS = {
    "an encoder's positions": scan(),
    "on its grid": scan(jitter=0, seed=1),
    "far off any grid": scan(jitter=0.1, seed=2),
    "the centre measured again": measured_again(),
    "a source that drifts": changed(lambda values: values * DRIFT),
    "normalised to its sum": changed(lambda values: values / values.sum(axis=1, keepdims=True)),
    "a quadrant": scan(start=0, seed=3),
}


@pytest.mark.parametrize("form", SCANS)
def test_a_wire_scan_with_a_thousandth_of_noise_is_good_to_20_micrometres(form):
    ran = imported(f"{HEADER}\n" + rows(*SCANS[form]))
    assert ran.code == 0, ran.err
    assert worst_error(reach=5) < 0.020
    assert 0.07 < float(re.search(r"The noise is ([\d.]+)%", ran.out)[1]) < 0.13
    assert 4 < float(re.search(r"miss the map by ([\d.]+) µm rms", ran.out)[1]) < 8
    assert load_map("map.npz").sum_normalised == ("sum" in form)
    assert not load_map("map.npz").trusted(6.1, 0)


def test_one_buttons_scan_is_smoothed_and_mirrored():
    x, y, values = scan()
    assert "% rms" in imported(rows(x, y, values[:, 1]), "--unit", "mm").out
    assert worst_error(reach=5) < 0.020


def test_a_glitch_is_left_out_and_named():
    x, y, values = scan(jitter=0)
    values[(x == 1) & (y == 2), 0] *= 1.2
    assert (
        ": 1. The nearest to the centre is at (1, 2) mm" in imported(f"{HEADER}\n" + rows(x, y, values)).out
    )
    assert worst_error(reach=5) < 0.020


def test_a_coarse_grid_is_not_taken_for_a_noisy_one():
    assert "Smoothed" not in imported(f"{HEADER}\n" + rows(*pipe_points(2))).out


def test_smoothing_can_be_declined():
    x, y, values = scan(jitter=0)
    assert imported(f"{HEADER}\n" + rows(x, y, values), "--no-smoothing").code == 0
    np.testing.assert_allclose(load_map("map.npz").potentials.reshape(-1, 4), values, rtol=1e-8)


def a_cross():
    x, y, values = scan(step=0.5)
    on_an_axis = np.minimum(abs(x), abs(y)) < 0.1
    return x[on_an_axis], y[on_an_axis], values[on_an_axis]


QUADRANT = scan(start=0)
REFUSED = [
    ("seem to be in dB", f"{HEADER}\n" + rows(WIRE_X, WIRE_Y, LEVELS)),
    ("seem to be in dB", f"{HEADER}\n" + rows(WIRE_X, WIRE_Y, LEVELS + 107)),
    ("seem to be in dB", f"{HEADER}\n" + rows(*changed(lambda values: 20 * np.log10(values * DRIFT)))),
    ("0.012 mm across; check the unit", f"{HEADER}\n" + rows(WIRE_X / 1e3, WIRE_Y / 1e3, WIRE)),
    ("a map is one plane", "x (mm),y (mm),z (mm),V\n" + rows(X, Y, X > 0, PHI[:, 0])),
    ("scan the whole area", f"{HEADER}\n" + rows(*a_cross())),
    ("at least 25 different points", f"{HEADER}\n" + rows(*scan(step=4, jitter=0.2))),
    ("about any smooth map", f"{HEADER}\n" + rows(*scan(noise=0.04))),
    ("check --symmetry", f"{HEADER}\n" + rows(*QUADRANT[:2], QUADRANT[2] * [1, 1.03, 1, 1])),
]


@pytest.mark.parametrize(("words", "text"), REFUSED, ids=[words for words, _ in REFUSED])
def test_points_that_would_give_a_wrong_map_are_refused(words, text):
    ran = imported(text)
    assert ran.code == 2
    assert words in ran.err


CORNERS = np.array([[20, 4], [12, 12], [-12, 12], [-20, 4], [-20, -4], [-12, -12], [12, -12], [20, -4]])
OUTLINES = {
    "headed": "x,y\n" + rows(CORNERS),
    "closed, with no header": rows(CORNERS[[*range(8), 0]], between=" "),
    "in metres": "corner;Y (m);X (m)\n"
    + rows(range(8), CORNERS[:, ::-1] / 1e3, between=";").replace(".", ","),
}


def build(chamber, outline, tmp_path):
    (folder := tmp_path / "site").mkdir(exist_ok=True)
    (folder / "wall.csv").write_text(outline)
    (folder / "bpm.yaml").write_text(f"chamber: {chamber}\nbuttons: {{x: 6, width: 6}}\n")
    return nlbpm("map", "build", folder / "bpm.yaml")


@pytest.mark.parametrize("form", OUTLINES)
def test_a_table_of_corners_gives_the_map_of_the_same_corners_listed(form, tmp_path):
    listed = build(f"{{shape: polygon, points: {CORNERS.tolist()}}}", "", tmp_path)
    assert listed.code == 0
    assert build("{points: wall.csv}", OUTLINES[form], tmp_path) == listed


def test_an_outline_in_the_wrong_unit_or_place_gets_a_way_on(tmp_path):
    assert "seem to be in metres" in build("{points: wall.csv}", rows(CORNERS / 1e3), tmp_path).err
    assert "line 3: 'oops'" in build("{points: wall.csv}", "x,y\n1,2\n3,oops\n4,5\n", tmp_path).err
    (tmp_path / "wall.csv").write_text(OUTLINES["headed"])
    (tmp_path / "wall.dxf").write_text("  0\nSECTION\n  2\nENTITIES\n  0\nENDSEC\n  0\nEOF\n")
    for action in ("build", "import"):
        assert "{points: wall.csv}" in nlbpm("map", action, "wall.csv").err
        assert re.search("a DXF drawing.*points: FILE", nlbpm("map", action, "wall.dxf").err)
