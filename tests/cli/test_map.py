"""nlbpm map: a site's own files come in, and give the closed form's positions."""

import io
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import nlbpm
from nlbpm.cli.main import main
from nlbpm.tools.map.plot import draw_map
from support.map_tables import pipe_points, poisson_text
from support.round_pipe import disc, round_pipe_signals

ABCD = [3, 2, 0, 1]
X, Y, PHI = pipe_points(0.5)
SIDE = 49


@pytest.fixture(autouse=True)
def _work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(*words, status=0):
        assert main(["map", *map(str, words)]) == status, capsys.readouterr().err
        return capsys.readouterr()[1 if status else 0]

    return run


def table(*columns, header="", delimiter=","):
    text = io.StringIO()
    np.savetxt(text, np.column_stack(columns), "%.9g", delimiter, header=header, comments="")
    return text.getvalue()


def write(name, content):
    if isinstance(content, dict):
        (savemat if name.endswith(".mat") else lambda path, arrays: np.savez(path, **arrays))(name, content)
    else:
        with open(name, "wb") as file:  # noqa: PTH123
            file.write(content.encode() if isinstance(content, str) else content)
    return name


def assert_is_the_pipe(path, q=1.0, **pipe):
    x, y = disc(np.random.default_rng(1), 500, 8)
    fit = nlbpm.fit_position(nlbpm.load_map(path), round_pipe_signals(x, y, **pipe))
    assert np.hypot(fit.x - x, fit.y - y).max() < 1e-3
    if q:
        np.testing.assert_allclose(fit.q, q, rtol=1e-4)


def test_build_prints_the_figures_and_writes_a_file_that_a_geometry_can_name(run):
    write("pipe.yaml", "chamber: {shape: circle, radius: 12}\nbuttons: {angle: 45, width: 6}\nkx: 8.5\n")
    printed = run("build", "pipe.yaml", "-o", "pipe.npz")
    assert "8.5000, 8.5743 mm" in printed
    assert nlbpm.load_map(write("named.yaml", "map: pipe.npz")).identity in printed
    assert_is_the_pipe("pipe.npz")
    assert "fitted to the published" in run("build", "cesr-arc")
    assert "is the input" in run("build", "pipe.yaml", "-o", "pipe.yaml", status=2)
    assert "did you mean 'cesr-arc'" in run("build", "cesr_arc", status=2)


@pytest.mark.parametrize("volts", [10, -10])
def test_a_poisson_table_of_one_button(run, volts):
    printed = run("import", write("OUTSF7.TXT", poisson_text(0.5, volts)), "--volts", 10, "-o", "out.npz")
    assert "in cm, for the button at -x-y" in printed
    assert_is_the_pipe("out.npz")
    bpm = nlbpm.load_map("out.npz")
    assert bpm.mirror_symmetric
    assert not bpm.sum_normalised


QUADRANT, UPPER = (X <= 0) & (Y >= 0), Y >= 0
FORMS = {
    "no header": ("t.txt", table(X, Y, PHI[:, 2], delimiter=" "), "--unit", "mm"),
    "metres in the headings": (
        "t.csv",
        table(X / 1e3, Y / 1e3, PHI[:, ABCD], header="X [m],Y [m],A,B,C,D"),
        "--order",
        "ABCD",
    ),
    "y first": ("t.csv", table(Y, X, PHI[:, 1], header="y_mm,x_mm,phi")),
    "a quadrant": ("t.csv", table(*(z[QUADRANT] for z in (X, Y, PHI))), "--unit", "mm"),
    "a half": ("t.csv", table(*(z[UPPER] for z in (X, Y, PHI))), "--unit", "mm"),
    "empty cells": (
        "t.csv",
        table(X, Y, np.where(PHI > 0, PHI, np.nan), header="x (mm),y (mm),1a,2a,3a,4a").replace("nan", ""),
    ),
    "chosen columns": ("t.csv", table(PHI[:, 0], X * 0, Y, X), "--columns", "4,3,1", "--unit", "mm"),
    "decimal commas": (
        "t.csv",
        table(X, Y, PHI, header="Map\nx (mm);y (mm);a;b;c;d", delimiter=";")
        .replace(".", ",")
        .encode("utf-16"),
    ),
    "npz of axes": (
        "t.npz",
        {"x": X[:SIDE], "y": X[1:SIDE], "phi": PHI.reshape(SIDE, SIDE, 4)[1:]},
        "--unit",
        "mm",
    ),
    "npz with x first": (
        "t.npz",
        {"x": X[:SIDE], "y": X[1:SIDE], "V": PHI.reshape(SIDE, SIDE, 4)[1:].T},
        "--unit",
        "mm",
    ),
    "mat of meshes": (
        "t.mat",
        {name: z.reshape(SIDE, SIDE) for name, z in zip("XYV", (X, Y, PHI[:, 3]), strict=True)},
        "--unit",
        "mm",
    ),
    "mat of lists": (
        "t.mat",
        {"Pos": np.c_[X, Y], "Q": PHI[:, ABCD], "N": len(X), "by": "CST"},
        "--unit",
        "mm",
    ),
    "mat of one table": ("t.mat", {"data": np.c_[X, Y, PHI]}, "--unit", "mm"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_table_gives_the_same_bpm(run, form):
    name, content, *options = FORMS[form]
    run("import", write(name, content), *options, "-o", "out.npz")
    assert_is_the_pipe("out.npz")


def test_a_quadrant_whose_points_straddle_the_axes(run):
    run("import", write("t.csv", table(*pipe_points(0.5, start=0.25))), "--unit", "mm", "-o", "out.npz")
    assert_is_the_pipe("out.npz")


@pytest.mark.parametrize("part", ["one button", "one quadrant"])
def test_buttons_that_follow_by_rotation(run, part):
    pipe = {"angles": (210, 300, 120, 30)}
    x, y, phi = pipe_points(0.5, **pipe)
    write(
        "t.csv",
        table(x, y, phi[:, 1]) if part == "one button" else table(*(z[QUADRANT] for z in (x, y, phi))),
    )
    run("import", "t.csv", "--unit", "mm", "--symmetry", "rotation", "-o", "out.npz")
    assert_is_the_pipe("out.npz", **pipe)
    assert not nlbpm.load_map("out.npz").mirror_symmetric
    if part == "one quadrant":
        assert "check --symmetry" in run("import", "t.csv", "--unit", "mm", "-o", "out.npz", status=2)


def test_a_map_normalised_to_its_sum_says_that_q_is_only_the_sum(run):
    inside = PHI[:, 0] > 0
    shares = PHI[inside] / PHI[inside].sum(axis=1, keepdims=True)
    write("t.csv", table(X[inside], Y[inside], 100 * shares))
    assert "q is only the sum" in run("import", "t.csv", "--unit", "mm", "-o", "out.npz")
    assert "q is only the sum" in run("build", "out.npz")
    assert_is_the_pipe("out.npz", q=None)
    bpm, signals = nlbpm.load_map("out.npz"), round_pipe_signals(5, -4)
    assert bpm.sum_normalised
    assert nlbpm.fit_position(bpm, signals).q == pytest.approx(signals.sum())


def test_a_fold_is_cut_off_or_else_distrusted_on_both_sides(run):
    x, y = (z.ravel() for z in np.meshgrid(np.arange(-13, 13.1, 0.25), np.arange(-5, 5.1, 0.25)))
    write("t.csv", table(x, y, round_pipe_signals(6 * np.sin(x / 6), y)))  # It turns back at 9.4 mm, to 5 mm.
    assert "first at 9." in run("import", "t.csv", "--unit", "mm", "-o", "cut.npz")
    assert nlbpm.load_map("cut.npz").trusted([4, 7, 12], 0).tolist() == [True, True, False]
    run("import", "t.csv", "--unit", "mm", "--keep-folds", "-o", "kept.npz")
    kept = nlbpm.load_map("kept.npz")
    assert kept.trusted([4, 7, 12], 0).tolist() == [True, False, False]
    fit = nlbpm.fit_position(kept, kept.signals(x, y))
    assert np.nanmax(np.hypot(fit.x - x, fit.y - y)) < 1e-3


def test_soleils_own_map_inverts_its_own_points(run, real_data):
    path = real_data("soleil-map.mat")
    assert "q is only the sum" in run("import", path, "--unit", "mm", "--order", "ABCD", "-o", "out.npz")
    bpm, given = nlbpm.load_map("out.npz"), loadmat(path)
    assert bpm.kx == pytest.approx(11.603, abs=1e-3)
    x, y = given["Pos_map"].T
    fit, inside = nlbpm.fit_position(bpm, given["Q_map"][:, np.argsort(ABCD)]), (x > -14) & (y < 8)
    assert np.hypot(fit.x - x, fit.y - y)[inside | bpm.trusted(x - 0.01, y + 0.01)].max() < 1e-3


MM = ("--unit", "mm")
FAULTS = {
    "give it, as in --unit mm": ("t.csv", table(X, Y, PHI)),
    "in cm, but --unit says mm": ("t.txt", poisson_text(2), *MM),
    "different units": ("t.csv", table(X, Y, PHI[:, 0], header="x (mm),y (cm),V")),
    "in the order [-x-y,+x-y,-x+y,+x+y], not ABCD": ("t.csv", table(X, Y, PHI), *MM, "--order", "ABCD"),
    "which of the 4 columns": ("t.csv", table(X, Y, PHI[:, :2]), *MM),
    "three or six different": ("t.csv", table(X, Y, PHI), *MM, "--columns", "1,2,2"),
    "line 2402: 'oops'": ("t.csv", table(X, Y, PHI[:, 0]) + "1,2,oops\n", *MM),
    "not on a regular grid": ("t.csv", table(X + X**3 / 500, Y, PHI), *MM, "--no-smoothing"),
    "fewer than 4 different": ("t.csv", table(X, Y * 0, PHI), *MM),
    "(0, 0) mm is there twice": ("t.csv", table(X, Y, PHI[:, 0]) + "0,0,0.5\n", *MM),
    "does not cover (0, 0)": ("t.csv", table(X + 30, Y, PHI), *MM),
    "needed over the whole plane": ("t.csv", table(*(z[QUADRANT] for z in (X, Y, PHI[:, 0]))), *MM),
    "do not lie evenly about 0": ("t.csv", table(X + 0.1, Y, PHI[:, 0]), *MM),
    "a quadrant of its own": ("t.csv", table(*pipe_points(1, angles=(0, 90, 180, 270))), *MM),
    "zero or of both signs": ("t.csv", table(X, Y, X), *MM),
    "1,101 × 1,101 points; the limit is 1,000,000": (
        "t.csv",
        table(*[np.arange(-550, 551)] * 2, np.ones(1101)),
        *MM,
    ),
    "the file has a (2401), b (2401), c (2401)": ("t.npz", {"a": X, "b": Y, "c": PHI[:, 0]}, *MM),
    "holds Python objects": ("t.npz", {"x": np.array([None])}, *MM),
    "cannot be read as a MATLAB file": ("t.mat", b"MATLAB 5.0" + bytes(200), *MM),
    "MATLAB 7.3": ("t.mat", b"MATLAB 7.3".ljust(124) + b"\0\2IM", *MM),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_wrong_table_is_refused_with_its_cause_and_the_old_map_stays(run, words, tmp_path):
    name, content, *options = FAULTS[words]
    assert words in run("import", write(name, content), *options, "-o", write("out.npz", "old"), status=2)
    assert (tmp_path / "out.npz").read_text() == "old"


def test_plot_writes_the_kind_of_picture_that_the_name_says(run, monkeypatch):
    run("import", write("t.csv", table(X, Y, PHI)), *MM, "-o", "own.npz")
    run("plot", "own.npz", "-o", "own.svg")
    assert ElementTree.parse("own.svg").getroot().tag.endswith("svg")
    assert ".png, .svg or .pdf" in run("plot", "own.npz", "-o", "own.doc", status=2)
    monkeypatch.setattr("nlbpm.cli.map.find_spec", lambda name: None)
    assert "nlbpm[plot]" in run("plot", "own.npz", status=2)


def test_the_picture_shows_a_bent_grid_beside_a_straight_one():
    panels = {axes.get_title(): axes for axes in draw_map(nlbpm.load_map("cesr-arc"), "arc").axes}

    def bends(title):
        lines = panels[title].lines
        points = [line.get_xydata() for line in lines if line.get_color() == lines[-1].get_color()]
        return [np.ptp(xy[np.isfinite(xy[:, 0])], axis=0).min() for xy in points if np.isfinite(xy).any()]

    assert max(bends("A 5 mm grid by difference over sum")) > 5
    assert max(bends("The same grid by the fit")) < 1e-3


def test_an_import_is_named_after_its_table_and_replaces_nothing_unasked(run):
    write("pipe.csv", table(X, Y, PHI))
    assert "Wrote pipe.npz" in run("import", "pipe.csv", "--unit", "mm")
    assert "pipe.npz exists" in run("import", "pipe.csv", "--unit", "cm", status=2)
    assert_is_the_pipe("pipe.npz")
