"""`nlbpm scan` on tables: pyAT's orbits and the round pipe's closed form."""

import csv
from importlib.resources import files

import numpy as np
import pytest

from nlbpm.tools.scan.lines import fit_lines
from nlbpm.tools.scan.live import KnobHistory
from nlbpm.tools.scan.readings import Readings
from support.commands import nlbpm
from support.lattice import at
from support.live import write_ring
from support.round_pipe import round_pipe_signals

CHARGE, NOISE = 16384 / round_pipe_signals(0.0, 0.0).mean(), 9.0


def write_table(path, headings, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([headings, *rows])
    return path


def signals_table(folder, knobs, names, signals):
    """`knobs` maps headings to columns, and `signals` is (rows, BPMs, 4)."""
    headings = [*knobs, *(f"{name}:{button}" for name in names for button in "1234")]
    rows = np.column_stack([*knobs.values(), signals.reshape(len(signals), -1)])
    return write_table(folder / "scan.csv", headings, rows.tolist())


def scan(ring, table, *options):
    """The results by mode, plane and column, and what was printed."""
    output = ring.parent / "results.csv"
    ran = nlbpm("scan", ring, "--table", table, "-o", output, *options)
    assert ran.code == 0, ran.err
    rows = list(csv.DictReader(output.read_text().splitlines()))

    def column(name, mode="nonlinear", plane="x"):
        return np.array([float(row[name]) for row in rows if (row["mode"], row["plane"]) == (mode, plane)])

    return column, ran


def test_scale_errors_of_3_percent_are_recovered_from_pyats_orbits(tmp_path):
    lattice = at.load_lattice(str(files("machine_data") / "hmba.mat")).disable_6d(copy=True)
    monitors, frequency = lattice.get_uint32_index(at.Monitor), lattice.rf_frequency
    steps = np.linspace(-150, 150, 7)
    orbits = np.array([1e3 * lattice.find_orbit4(df=step, refpts=monitors)[1][:, [0, 2]] for step in steps])
    optics = lattice.get_optics(monitors)[2]
    names = [f"B{index}" for index in range(len(monitors))]
    model = [f"@ ALFA %le {lattice.mcf}", "* NAME BETX BETY MUX MUY DX", "$ %s %le %le %le %le %le"]
    for name, beta, phase, dispersion in zip(names, optics.beta, optics.mu, optics.dispersion, strict=True):
        model.append(" ".join(map(str, [f'"{name}"', *beta, *(phase / (2 * np.pi)), dispersion[0]])))
    (tmp_path / "twiss.tfs").write_text("\n".join(model) + "\n")
    ring = write_ring(tmp_path, names, optics={"tune_x": 0.2, "tune_y": 0.3, "model": "twiss.tfs"})

    # A pipe that is 3% smaller than its drawing reads 3% too much.
    rng = np.random.default_rng(0)
    scales = 1 + 0.03 * rng.choice([-1, 1], len(names))
    seen = np.repeat(orbits, 500, axis=0) * scales[:, None] + rng.normal(0, 0.3, (len(names), 2))
    signals = rng.normal(CHARGE * round_pipe_signals(seen[..., 0], seen[..., 1]), NOISE)
    knobs = {"RF (MHz)": (frequency + np.repeat(steps, 500)) / 1e6, "TRIM": np.repeat(steps, 500)}
    table = signals_table(tmp_path, knobs, names, signals)

    column, ran = scan(ring, table, "--knob", "RF", "--rf", "--plot", tmp_path / "d.png")
    dispersive = optics.dispersion[:, 0] > 0.1 * optics.dispersion[:, 0].max()
    assert 4 <= dispersive.sum() < len(names)
    assert (np.isfinite(column("scale")) == dispersive).all()
    assert column("scale")[dispersive] == pytest.approx(scales[dispersive], abs=0.005)
    assert (np.abs(column("scale") - scales) < 4 * column("scale_err"))[dispersive].all()
    assert np.abs(column("dispersion", plane="y")).max() < 3e-4
    assert "median scale" in ran.out
    assert (tmp_path / "d.png").read_bytes().startswith(b"\x89PNG")

    options = ("--knob", "TRIM", "--momentum-compaction", lattice.mcf)
    assert "give --rf-frequency" in nlbpm("scan", ring, "--table", table, *options).err
    by_offset, _ = scan(ring, table, *options, "--rf-frequency", frequency)
    assert by_offset("dispersion") == pytest.approx(column("dispersion"), rel=1e-6)

    # Stepped to one side only, a straight line would be bent by the second-order dispersion.
    table = signals_table(tmp_path, {"TRIM": knobs["TRIM"][1500:]}, names, signals[1500:])
    one_sided, _ = scan(ring, table, *options, "--rf-frequency", frequency)
    large = optics.dispersion[:, 0] > 0.05
    assert one_sided("scale")[large] == pytest.approx(scales[large], abs=0.005)


def test_a_ring_of_low_compaction_is_not_biased_by_its_third_order(tmp_path):
    """Δf/f = −(α δ + α₂ δ²), with a light source's α and α₂; a parabola's slope is 0.3% too large."""
    momentum = np.repeat(np.linspace(-0.004, 0.004, 7), 20)
    frequency = 352e6 * (1 - 4.2e-4 * momentum - 4.6e-3 * momentum**2)
    x = np.random.default_rng(0).normal(250 * momentum, 2e-4)
    table = write_table(tmp_path / "scan.csv", ["f", "A:X"], np.column_stack([frequency, x]).tolist())
    options = ("--knob", "f", "--momentum-compaction", 4.2e-4, "--rf-frequency", 352e6)
    column, _ = scan(write_ring(tmp_path, ["A"]), table, *options)
    assert column("dispersion") == pytest.approx([0.25], rel=5e-4)


def test_a_pretzel_is_straight_only_in_nonlinear_mode_and_a_saved_scan_reads_the_same(tmp_path):
    knob = np.linspace(-10, 10, 9)
    x = knob[:, None] * [0.6, -0.1, 0.6]
    signals = CHARGE * round_pipe_signals(x, 0.2 * x + 1)
    signals[-2:, 2] = 0
    ring, saved = write_ring(tmp_path, ["A", "B", "C", "D"]), tmp_path / "saved.csv"
    table = signals_table(tmp_path, {"SEP:kV": knob}, "ABC", signals)
    column, ran = scan(ring, table, "--knob", "SEP:kV", "--save", saved, "--plot", tmp_path / "p.svg")
    assert column("slope")[:3] == pytest.approx([0.6, -0.1, 0.6], abs=1e-5)
    assert column("slope", plane="y")[:3] == pytest.approx([0.12, -0.02, 0.12], abs=1e-5)
    assert column("departure")[:3].max() < 1e-4
    s1, s2, s3, s4 = signals[:, 0].T
    linear = 8.574318 * (s2 + s4 - s1 - s3) / (s1 + s2 + s3 + s4)
    bend = np.abs(linear - np.polyval(np.polyfit(knob, linear, 1), knob)).max()
    assert column("departure", "linear")[0] == pytest.approx(bend, rel=1e-4)
    assert bend > 0.1
    assert "only some of the settings: C." in ran.out
    assert "too few settings for a slope: D." in ran.out
    again, _ = scan(ring, saved, "--knob", "SEP:kV")
    assert again("slope", "linear") == pytest.approx(column("slope", "linear"), abs=1e-6, nan_ok=True)
    assert "exists" in nlbpm("scan", ring, "--table", table, "--knob", "1", "--save", saved).err


def test_a_grid_from_rows_that_name_their_bpm(tmp_path):
    rows = [
        [name, h, v, *CHARGE * round_pipe_signals(size * h + 0.1 * v, size * v)[[3, 2, 0, 1]]]
        for name, size in (("A", 2.0), ("B", 1.0))
        for h in range(-2, 3)
        for v in range(-2, 3)
    ]
    ring = write_ring(tmp_path, ["A", "B"], {"button_order": "ABCD"})
    table = write_table(tmp_path / "grid.csv", ["bpm", "H", "V", *"ABCD"], rows)
    column, _ = scan(ring, table, "--knob", "H", "--knob", "V", "--plot", tmp_path / "g.pdf", "--bpm", "A")
    assert column("slope") == pytest.approx([2, 1], abs=1e-4)
    assert column("slope2") == pytest.approx([0.1, 0.1], abs=1e-4)
    assert column("slope2", plane="y") == pytest.approx([2, 1], abs=1e-4)
    assert column("departure").max() < 1e-4 < 0.3 < column("departure", "linear")[0]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("k,T:A:X,T:A:Y\n0,0,1\n1,2,1\n2,4,1\n", ()),
        ("k;A x (um);A y (um)\n0;0,5;1\n1;2000,5;1\n2;4000,5;1\n", ()),
        ("k,A_X\n0,0\n1,2e6\nnan,7\n2,4e6\n", ("--unit", "nm")),
        ("name,k,x,y\nA,0,0,1\nA,0,0,1\nA,1,2,1\nA,2,oops,1\n", ()),
    ],
)
def test_tables_of_positions(tmp_path, text, options):
    (tmp_path / "scan.csv").write_text(text)
    column, ran = scan(write_ring(tmp_path, ["A"]), tmp_path / "scan.csv", "--knob", "k", *options)
    assert column("slope") == pytest.approx([2])
    assert np.isnan(column("slope", "linear")).all()
    assert ("unreadable" in ran.err) == ("oops" in text)


@pytest.mark.parametrize(
    ("text", "options", "complaint"),
    [
        ("k,A:X\n1,0\n1,2\n", (), "k is 1 in every reading"),
        ("k,j,A:X\n0,0,0\n1,2,2\n2,4,1\n", ("--knob", "j"), "moved only together"),
        ("kk,A:X\n0,0\n1,2\n", (), "no column 'k'"),
        ("k,Z:X\n0,0\n1,2\n", (), "no column is a BPM's"),
        ("k,A:X (V)\n0,0\n1,2\n", (), "is not m, cm, mm"),
        ("k,A:X\n0,nan\n1,nan\n", (), "no BPM has a usable position"),
        ("k,bpm,x\n0,Z,0\n1,Z,2\n", (), "no BPM 'Z'"),
        ("k,A:X\n0,0\n1,2\n", ("--rf",), "give --momentum-compaction"),
        ("k,A:X\n0,0\n1,2\n", ("--bpm", "Z"), "no BPM 'Z'"),
        ("k,A:X\n0,0\n1,2\n", ("--knob", "k"), "two different ones"),
    ],
)
def test_what_cannot_be_a_scan_is_refused(tmp_path, text, options, complaint):
    (tmp_path / "scan.csv").write_text(text)
    ran = nlbpm(
        "scan", write_ring(tmp_path, ["A"]), "--table", tmp_path / "scan.csv", "--knob", "k", *options
    )
    assert ran.code == 2
    assert complaint in ran.err


@pytest.mark.parametrize(("settings", "repeats", "drift"), [(9, 20, 0), (9, 20, 1), (2, 20, 0), (15, 1, 0)])
def test_the_slopes_errors_match_their_scatter_even_if_the_orbit_drifts(settings, repeats, drift):
    rng, knob = np.random.default_rng(1), np.repeat(np.arange(settings), repeats)[:, None] * 1.0
    wander = np.repeat(rng.normal(0, drift, (settings, 100, 2, 2)), repeats, axis=0)
    lines = fit_lines(Readings(("k",), ("A",) * 100, knob, rng.normal(3 * knob[..., None, None] + wander, 1)))
    assert np.sqrt(np.mean((lines.slopes - 3) ** 2) / np.mean(lines.errors**2)) == pytest.approx(1, abs=0.15)


def test_readings_around_a_step_or_an_outage_are_left_out_but_not_for_a_readbacks_noise():
    history = KnobHistory()
    for when, value in ((0, 0), (2, 10), (3, 10.01), (5, np.nan), (6, 10)):
        history.add(when, value)
    values = history.steady_values(np.array([-1, 1, 1.95, 2.4, 2.6, 3.1, 5.8, 6.2, 7]), settle=0.5)
    assert np.array_equal(values, [np.nan, 0, np.nan, np.nan, 10, 10.01, np.nan, np.nan, 10], equal_nan=True)
