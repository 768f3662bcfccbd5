import csv
import os
import pty
import subprocess
import termios
from contextlib import suppress

import numpy as np
import pytest

from support.commands import nlbpm
from support.live import write_ring
from support.processes import NLBPM
from support.round_pipe import disc, round_pipe_signals

X, Y = disc(np.random.default_rng(0), 30, 8)
PAPER = 1e5 * round_pipe_signals(X, Y)
ABCD = PAPER[:, [3, 2, 0, 1]]


def lines_of(values, form="{},{},{},{}"):
    return [form.format(*row) for row in values.tolist()]


@pytest.fixture
def fit(tmp_path):
    def fit(lines, *options, geometry=("sirius-ring", "--order", "ABCD")):
        (tmp_path / "signals.csv").write_text("\n".join(lines) + "\n")
        return nlbpm("fit", geometry[0], tmp_path / "signals.csv", *geometry[1:], *options)

    return fit


def column(ran, name, kind=float):
    assert ran.code == 0, ran.err
    return np.array([kind(row[name]) for row in csv.DictReader(ran.out.splitlines())])


def assert_true_positions(ran, rows=slice(None), truth=slice(None)):
    np.testing.assert_allclose(column(ran, "x")[rows], X[truth], atol=1e-3)
    np.testing.assert_allclose(column(ran, "y")[rows], Y[truth], atol=1e-3)


@pytest.mark.parametrize(
    ("header", "form", "options"),
    [
        ("", "{} {} {} {}", ()),
        ("time,d,c,b,a", "0.5,{3},{2},{1},{0}", ()),
        ("-x-y;+x-y;-x+y;+x+y", "{2};{3};{1};{0}", ()),
        ("Button 1,Button 2,Button 3,Button 4,sum", "{},{},{},{},7", ()),
        ("", "7 {} {} {} {} 8", ("--columns", "2,3,4,5")),
        ("t,TI,TO,BI,BO", "7,{1},{0},{2},{3}", ("--columns", "to,ti,bi,bo")),
    ],
)
def test_columns_are_found_by_header_or_by_option(fit, header, form, options):
    ran = fit([header, *lines_of(ABCD, form)], *options)
    assert ran.out.startswith("x,y,q,chi2,status\n")
    assert_true_positions(ran)
    np.testing.assert_allclose(column(ran, "q"), 1e5, rtol=1e-3)


def test_columns_are_not_guessed(fit):
    ran = fit(lines_of(ABCD, "7 {} {} {} {}"))
    assert (ran.code, ran.out) == (2, "")
    assert "--columns" in ran.err


def test_linear_mode_is_difference_over_sum(fit):
    a, b, c, d = ABCD.T
    ran = fit(lines_of(ABCD), "--mode", "Linear")
    np.testing.assert_allclose(column(ran, "x"), 8.574318 * (a - b - c + d) / (a + b + c + d), atol=1e-3)


def test_gains_and_pedestals_are_in_the_sites_order(fit, tmp_path):
    (tmp_path / "gains.yaml").write_text("gains: {B1: [1.1, 0.9, 1, 1.05]}")
    raw = ABCD * [1.1, 0.9, 1, 1.05] + [100, 200, 300, 400]
    assert_true_positions(
        fit(lines_of(raw), "--gains", tmp_path / "gains.yaml", "--pedestals", "100,200,300,400")
    )


def test_bad_rows_keep_their_places_and_are_flagged(fit):
    bad = {3: "1,2,oops,4", 8: "0,0,0,0", 9: "1,2", 15: "nan,1,1,1", 20: "1e6,1,1,1"}
    ran = fit(["A,B,C,D", *(bad.get(row, line) for row, line in enumerate(lines_of(ABCD)))])
    good = ~np.isin(np.arange(30), list(bad))
    assert ((column(ran, "status", str) == "OK") == good).all()
    assert np.isnan(column(ran, "x")[~good]).all()
    assert_true_positions(ran, good, good)
    assert "line 5: 'oops' in column 'C'" in ran.err


def test_a_ring_file_gives_each_named_row_its_own_bpm(fit, tmp_path):
    ring = write_ring(tmp_path, ["010", {"name": "B2", "button_order": "ABCD", "offset": [1, 0]}])
    lines = ["bpm,S1,S2,S3,S4", *lines_of(PAPER, "010,{},{},{},{}"), *lines_of(ABCD, "B2,{},{},{},{}")]
    ran = fit(lines, geometry=[ring])
    np.testing.assert_allclose(column(ran, "x"), np.r_[X, X - 1], atol=1e-3)
    assert column(ran, "bpm", str).tolist() == ['="010"'] * 30 + ["B2"] * 30
    assert_true_positions(fit(lines, "--bpm", "010", geometry=[ring]))


def test_one_bpm_is_taken_from_blocks_headed_by_names(fit):
    lines = ["FIRST", *lines_of(ABCD[:10]), "SECOND", *lines_of(ABCD[10:])]
    assert_true_positions(fit(lines, "--bpm", "FIRST"), truth=slice(10))
    assert_true_positions(ran := fit(lines, "--bpm", "SECOND"), truth=slice(10, None))
    assert ran.err == ""


def test_blocks_are_not_all_taken_for_a_bpm_that_heads_none(fit):
    lines = ["BPM_12W", *lines_of(ABCD[:10]), "BPM_13E", *lines_of(ABCD[10:])]
    ran = fit(lines, "--bpm", "12W")
    assert (ran.code, ran.out.count(",OK")) == (2, 0)
    assert "did you mean 'BPM_12W'?" in ran.err


def test_the_output_never_replaces_the_signals(fit, tmp_path):
    assert fit(lines_of(ABCD), "-o", tmp_path / "signals.csv").code == 2
    assert (tmp_path / "signals.csv").read_text().splitlines() == lines_of(ABCD)


def test_a_terminal_gets_a_progress_bar_and_a_pipe_is_read(tmp_path):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    command = [*NLBPM, "fit", "sirius-ring", "-", "--order", "ABCD"]
    text = "\n".join(lines_of(ABCD))
    done = subprocess.run(
        command, input=text, text=True, stdout=subprocess.PIPE, stderr=terminal, timeout=150
    )
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        shown = os.read(screen, 4096)
    os.close(screen)
    assert done.stdout.count(",OK\n") == 30
    assert b"B/s" in shown
