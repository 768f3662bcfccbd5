from pathlib import Path

import numpy as np
import pytest

from nlbpm.config.model_optics import read_model_optics
from nlbpm.errors import InputError

SAMPLE = Path(__file__).parent.parent / "samples" / "twiss.tfs"
NAMES = ["bpm.03w", "absent", "BPM.01W"]


def check_sample(model):
    np.testing.assert_array_equal(model.beta_x, [21, np.nan, 22.75])
    np.testing.assert_array_equal(model.beta_y, [6.125, np.nan, 4.25])
    np.testing.assert_array_equal(model.alpha_x, [-1.75, np.nan, -1.625])
    np.testing.assert_array_equal(model.alpha_y, [0.875, np.nan, 0.625])
    np.testing.assert_allclose(model.phase_x, 2 * np.pi * np.array([2.25, np.nan, 0.005 + 2.556]))
    np.testing.assert_allclose(model.phase_y, 2 * np.pi * np.array([2.375, np.nan, 0.025 + 2.637]))


def test_bpms_come_in_the_rings_order_with_phases_in_radians_that_rise_past_the_tables_end():
    model = read_model_optics(SAMPLE, NAMES)
    check_sample(model)
    assert not model.beta_x.flags.writeable


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        lambda text: text.lower().replace('"', "").replace("  ", "\t").encode(),
        lambda text: ("# β à 5 GeV\n" + text.replace("e+01", "D+01")).encode(),
    ],
)
def test_other_ways_of_saving_read_the_same(saved, tmp_path):
    (tmp_path / "twiss.tfs").write_bytes(saved(SAMPLE.read_text()))
    check_sample(read_model_optics(tmp_path / "twiss.tfs", NAMES))


def test_a_table_in_another_order_without_alpha(tmp_path):
    (tmp_path / "model.tfs").write_text(
        '@ TITLE %s "a * b"\n* MUY NAME BETX BETY MUX\n$ %le %s %le %le %le\n0.5 "A 1" 1.5 3 0\n1 "B" 2 nan 0.25\n'
    )
    model = read_model_optics(tmp_path / "model.tfs", ["B", "a 1"])
    np.testing.assert_allclose(
        [model.beta_x, model.beta_y, model.phase_x, model.phase_y, model.alpha_x],
        [[2, 1.5], [np.nan, 3], [np.pi / 2, 0], [2 * np.pi, np.pi], [np.nan, np.nan]],
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (" MUX ", " PSI ", "line 5: the table lacks MUX"),
        (" S ", " BETX ", "line 5: two columns are named BETX"),
        ("* NAME", "NAME", "not a TFS table"),
        ("22.75", "22,75", "line 8: '22,75' in column BETX .* decimal mark"),
        ("22.75", "1e999", "line 8: '1e999' in column BETX is not a finite number"),
        ("4.25", "-4.25", "line 8: BETY is -4.25"),
        ("   2.375", "", "line 12: the table has 9 columns, but this row has 8"),
        ("BPM.02W", "bpm.01W", "line 10: 'bpm.01W' is also on line 8"),
        ("BPM.", "BPM_", "no row is named after a BPM.*'BPM_03W'.*'bpm.03w'"),
        ('\n "', '\n# "', "no rows"),
    ],
)
def test_mistakes_are_named_with_their_line(old, new, words, tmp_path):
    (tmp_path / "twiss.tfs").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"twiss.tfs.*{words}"):
        read_model_optics(tmp_path / "twiss.tfs", NAMES)
