"""The record file and its SDDS export, from shots that are made in process."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import turn_by_turn

from nlbpm.cli.main import main
from nlbpm.config.ring import load_ring
from nlbpm.errors import InputError
from nlbpm.pipeline.shots.shot import Shot
from nlbpm.pipeline.status import RecordFault, Status
from nlbpm.tools.record.capture import Captured
from nlbpm.tools.record.file import is_record_file, read_recording
from nlbpm.tools.record.fit import fit_captured
from nlbpm.tools.record.output import save_recording
from nlbpm.tools.record.settings import settings_from_files
from support.live import TURNS, write_ring
from support.round_pipe import round_pipe_signals

SAMPLE = Path(__file__).parent.parent / "samples" / "record-format-1.npz"
MICRON = 1e-3


def position(turns):
    return 3 + np.cos(0.7 * np.asarray(turns))


def waveforms(turns, dark=slice(0)):
    signals = 1e7 * round_pipe_signals(position(turns), -2.0)
    signals[dark] = 0
    return list(signals.T.astype(">i4"))


def recording(folder, bpms, *shots):
    """Each shot is a list of each BPM's waveforms, or None where they did not come."""
    ring = load_ring(write_ring(folder, bpms, {"signals": None, "turns": TURNS}))
    captures = [
        Shot(
            [four or [None] * 4 for four in each],
            np.array([Status.OK if four else Status.STALE for four in each]),
            10**18 + number,
            0.0,
        )
        for number, each in enumerate(shots)
    ]
    received = [1_631_152_000 * 10**9] * len(captures)
    return fit_captured(ring, "", Captured(settings_from_files(ring)[0], "files", captures, received))


def test_the_frozen_sample_opens():
    saved = read_recording(SAMPLE)
    assert (saved.names.tolist(), saved.lengths.tolist(), saved.mode) == (["a", "b"], [4, 3], "nonlinear")
    assert saved.x[saved.samples_of(1), 0] == pytest.approx(position(range(3)), abs=MICRON)
    assert saved.status[:, 1].tolist() == [Status.OK] * 3 + [Status.NO_BEAM] + [Status.STALE] * 3
    assert saved.capture_fault[:, 1].tolist() == [RecordFault.BEAM_LOST, RecordFault.MISSED_TRIGGER]
    assert saved.stamps[1] == 1_631_152_000 * 10**9 + 1
    assert {name: raw.shape for name, raw in saved.signals().items()} == {"a": (7, 4), "b": (4, 4)}


def test_unequal_waveforms_are_saved_whole_and_fitted_as_far_as_all_four_go(tmp_path):
    four = waveforms(range(10))
    saved = recording(tmp_path, ["a"], [[*four[:3], four[3][:6]]])
    assert saved.raw[:, 0, 0].tolist() == four[0].tolist()
    assert saved.usable[:, 0].tolist() == np.isfinite(saved.x[:, 0]).tolist() == [True] * 6 + [False] * 4


def test_a_button_that_changes_in_a_recording_makes_its_positions_unusable_from_then_on(tmp_path):
    four = waveforms(range(40))
    weak = [np.rint(0.9 * four[0]), *four[1:]]
    saved = recording(tmp_path, ["a"], *[[four]] * 4, [weak])
    assert saved.capture_fault[:, 0].tolist() == [RecordFault.NONE] * 4 + [RecordFault.GAIN_CHANGED]
    assert saved.usable[:, 0].tolist() == np.isfinite(saved.x[:, 0]).tolist() == [True] * 160 + [False] * 40
    assert saved.raw[160:, 0, 0].tolist() == weak[0].tolist()


def test_sdds_has_only_usable_bpms_and_turns_lined_up_by_turn_offset(tmp_path, capsys):
    bpms = ["a", {"name": "late", "turn_offset": 1}, "glitch", "missing", "e"]
    ring_turns = np.arange(40)
    shot = [
        waveforms(ring_turns, dark=slice(30, None)),
        waveforms(ring_turns + 1, dark=slice(29, None)),
        waveforms(ring_turns, dark=[7, *range(30, 40)]),
        None,
        waveforms(ring_turns, dark=slice(30, None)),
    ]
    save_recording(recording(tmp_path, bpms, shot), tmp_path / "r.npz", False, print)
    assert main(["record", str(tmp_path / "r.npz"), "--sdds", str(tmp_path / "r.sdds")]) == 0
    bunch = turn_by_turn.read_tbt(tmp_path / "r.sdds").matrices[0]
    assert list(bunch.X.index) == ["a", "late", "e"]
    assert bunch.X.to_numpy() == pytest.approx(np.tile(position(range(1, 30)), (3, 1)), abs=MICRON)
    told = capsys.readouterr().out
    assert all(words in told for words in ("turns 1 to 29", "turns: glitch, missing", "STALE: missing"))


def test_a_shot_without_beam_gives_no_sdds(tmp_path):
    dark = recording(tmp_path, ["a"], [waveforms(range(9), slice(None))], [waveforms([])])
    save_recording(dark, tmp_path / "r.npz", False, print)
    assert main(["record", str(tmp_path / "r.npz"), "--sdds", str(tmp_path / "r.sdds")]) == 1
    assert not list(tmp_path.glob("*.sdds"))


def test_a_recording_whose_folder_has_gone_is_saved_elsewhere(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(InputError, match=f"the recording is in {tmp_path}/r.npz"):
        save_recording(read_recording(SAMPLE), tmp_path / "gone" / "r.npz", False, print)
    assert read_recording(tmp_path / "r.npz").lengths.tolist() == [4, 3]


def test_record_files_are_told_from_tables_and_other_archives(tmp_path):
    (tmp_path / "table.npz").write_text("1 2 3 4\n")
    np.savez(tmp_path / "other.npz", raw=np.ones(3))
    with np.load(SAMPLE) as entries:
        np.savez_compressed(tmp_path / "saved-again.npz", **dict(reversed(dict(entries).items())))
    (tmp_path / "cut").write_bytes(SAMPLE.read_bytes()[:3000])
    assert {path.name for path in tmp_path.iterdir() if is_record_file(path)} == {"saved-again.npz", "cut"}
    assert read_recording(tmp_path / "saved-again.npz").mode == "nonlinear"
    with pytest.raises(InputError, match="cut cannot be read"):
        read_recording(tmp_path / "cut")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"nlbpm_record_format": 2}, "record format 2.*upgrade"),
        ({"raw": np.ones((7, 3, 4))}, "'raw' is missing or damaged"),
        ({"lengths": [4, 4]}, "does not add up"),
        ({"names": np.array(["a", None])}, "Python objects"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(change, words, tmp_path):
    with np.load(SAMPLE) as entries:
        np.savez(tmp_path / "r.npz", **{**entries, **change})
    with pytest.raises(InputError, match=words):
        read_recording(tmp_path / "r.npz")


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("ring.yaml -o old.npz", "old.npz exists"),
        ("ring.yaml -o nowhere/r.npz", "cannot be written"),
        ("ring.yaml -o . --overwrite", "is not a file"),
        ("ring.yaml -o ring.yaml --overwrite", "different files"),
        ("ring.yaml --inputs turns", "names no turns"),
        ("ring.yaml --sdds r.sdds", "turn-by-turn"),
        ("old.npz", "give --sdds"),
    ],
)
def test_what_cannot_work_is_refused_before_the_capture(words, complaint, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_ring(tmp_path, ["a"])
    shutil.copy(SAMPLE, "old.npz")
    assert main(["record", *words.split()]) == 2
    assert complaint in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old.npz", "ring.yaml"]
