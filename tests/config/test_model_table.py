"""models/ has one lattice of 2 GeV protons as MAD-X 5.09, its PTC and MAD-NG 1.1 wrote it, with chosen columns and
with all. The two files in elegant's layout hold MAD-X's numbers, and were written by the SDDS toolkit's library."""

import gzip
import sys
from pathlib import Path

import numpy as np
import pytest

from nlbpm.config.model_table import read_model_table
from nlbpm.errors import InputError

MODELS = Path(__file__).parent / "models"
BPMS = ["BPM1", "BPM8"]


@pytest.mark.parametrize("name", sorted(path.name for path in MODELS.iterdir()))
def test_every_program_gives_the_same_model(name):
    table = read_model_table(MODELS / name)
    first, last = table.rows_of(BPMS)
    assert (table.s[last], table.length[first - 2], table.circumference) == pytest.approx((21.6, 0.4, 24))
    assert (table.beta_x[first], table.beta_y[first]) == pytest.approx((10.40019911, 1.630891166))
    assert (table.alpha_x[first], table.alpha_y[first]) == pytest.approx((3.36328637, -0.7500223737))
    turns = np.array([table.phase_x[last], table.phase_y[last]]) / (2 * np.pi)
    assert turns == pytest.approx((1.297862118, 1.052175875))
    assert (table.tune_x, table.tune_y) == pytest.approx((1.405691135, 1.167550629))
    # MAD-X's DX for the same lattice at the speed of light.
    assert table.dispersion_x[first] == pytest.approx(0.931922536)
    assert len(table.monitors()) == 8
    assert "QUAD" in table.keywords[first - 2]
    assert table.k1l[first - 2] == pytest.approx(np.nan if "elegant" in name else 0.6, nan_ok=True)
    assert table.momentum_compaction == pytest.approx(0.05503933709 if "madng" in name else 0.04281209895)


@pytest.mark.parametrize("name", ["madng.tfs", "elegant.twi", "elegant-text.twi"])
def test_a_compressed_model_is_known_by_its_bytes(name, tmp_path):
    packed = gzip.compress((MODELS / name).read_bytes())
    (path := tmp_path / "model").write_bytes(packed)
    np.testing.assert_array_equal(read_model_table(path).beta_x, read_model_table(MODELS / name).beta_x)
    path.write_bytes(packed[:-200])
    with pytest.raises(InputError, match="gzip file is damaged or cut short"):
        read_model_table(path)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
def test_a_text_sdds_file_reads_the_same_after_an_editor(encoding, tmp_path):
    text = (MODELS / "elegant-text.twi").read_text().replace("\n", "\r\n").replace("ring.ele", "µ.ele")
    (path := tmp_path / "model").write_bytes(text.rstrip().encode(encoding))
    assert read_model_table(path).names == read_model_table(MODELS / "elegant.twi").names


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("elegant.twi", lambda content: content[:-900], "cut short"),
        (
            "elegant-text.twi",
            lambda content: content[: content.index(b"BPM7")].rpartition(b"\n")[0],
            "cut short",
        ),
        ("elegant.twi", lambda content: content.replace(b"units=rad", b"units=deg"), "psix is in deg"),
        ("elegant.twi", lambda content: content.replace(b"=betax", b"=Sx"), "lacks the columns betax"),
        ("madng.tfs", lambda content: content.replace(b"mu2", b"mu3"), "lacks MU2; have MAD-NG"),
        ("madx.tfs", lambda content: b"\x89HDF\r\n" + content, "an HDF5 file; a model is a twiss table"),
    ],
)
def test_a_model_that_cannot_be_used_says_why(name, change, words, tmp_path):
    (path := tmp_path / name).write_bytes(change((MODELS / name).read_bytes()))
    with pytest.raises(InputError, match=words):
        read_model_table(path)


def test_phases_in_radians_are_not_taken_for_turns(tmp_path):
    (path := tmp_path / "model.tfs").write_text(
        "@ Q1 %le 2.31\n* NAME BETX BETY MUX MUY\nA 1 1 0.9 0.1\nB 1 1 13.8 1.2\n"
    )
    with pytest.raises(InputError, match=r"in x, .* divide them by 2π"):
        read_model_table(path)


def test_a_bad_cell_matters_only_at_a_bpm(tmp_path):
    (path := tmp_path / "model.tfs").write_text("* NAME BETX BETY MUX MUY\nA 0 1 0 0\nB 1 1 0.2 0.1\n")
    table = read_model_table(path)
    assert table.rows_of(["b", "C"]).tolist() == [1, -1]
    assert np.isnan([table.beta_x[0], table.s[1], table.tune_x]).all()
    with pytest.raises(InputError, match="line 2: BETX is 0"):
        table.rows_of(["A"])


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pysdds", None)
    with pytest.raises(InputError, match=r"nlbpm\[sdds\]"):
        read_model_table(MODELS / "elegant.twi")
