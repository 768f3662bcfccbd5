from pathlib import Path

import numpy as np
import pytest

import nlbpm
from nlbpm.config.button_order import parse_button_order
from nlbpm.errors import InputError
from nlbpm.pipeline.status import Status
from nlbpm.pipeline.watch.saved import NewerFormatError, read_learnt, write_learnt
from support.watched import WatchedRing

SAMPLE = Path(__file__).parents[2] / "samples" / "watch-format-1.npz"
WEAK = [0.9, 1, 1, 1]


def ring_of_the_sample():
    """The sample was learnt from a ramp from 0 to 0.3, where B1's first button then lost 10%."""
    return WatchedRing("sirius", 3, gain_error=0.02)


def test_what_was_learnt_survives_and_catches_a_change_made_meanwhile(tmp_path):
    ring = ring_of_the_sample()
    ring.frames(ring.ideal(0.2), 20)
    ring.frames(ring.ideal(0.2) * [[1] * 4, WEAK, [1] * 4])
    assert ring.watch.urgent
    write_learnt(tmp_path / "watch.npz", ring.watch.learnt())
    assert not ring.watch.unsaved
    ring.watch = ring.new_watch()
    assert ring.watch.restore(read_learnt(tmp_path / "watch.npz")) == 3
    assert ring.watch.levels.tolist() == [0, 2, 0]
    status = ring.frames(ring.ideal(0.2) * [[1] * 4, WEAK, WEAK])
    assert status.tolist() == [Status.OK, Status.BAD_SIGNAL, Status.BAD_SIGNAL]


def test_the_frozen_sample_still_means_the_same():
    ring = ring_of_the_sample()
    assert ring.watch.restore(read_learnt(SAMPLE)) == 3
    assert ring.watch.changes == pytest.approx([0, -0.1, 0], abs=0.003)
    ring.frames(ring.ideal(0.15) * [[1] * 4, [1] * 4, [1, 0.97, 1, 1]], 20)
    assert ring.watch.levels.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    "change",
    [
        {"name": "renamed"},
        {"pedestals": (5.0, 0.0, 0.0, 0.0)},
        {"order": parse_button_order("ABCD")},
        {"map": "sirius-booster"},
        {"gains": 1.01},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_bpm_that_is_set_up_differently_starts_anew(change):
    ring, gains = ring_of_the_sample(), np.ones((3, 4))
    vars(ring.bpms[1]).update(change)
    if "map" in change:
        ring.bpms[1].map = nlbpm.load_map(change["map"])
    gains[1, 0] = change.get("gains", 1)
    watch = ring.new_watch()
    watch.configure(gains, np.full(3, -1, np.int8))
    assert watch.restore(read_learnt(SAMPLE)) == 2
    assert not watch.levels.any()


def test_bpms_are_found_by_name():
    ring = ring_of_the_sample()
    ring.bpms[0].name, ring.bpms[1].name = "B1", "B0"
    watch = ring.new_watch()
    watch.restore(read_learnt(SAMPLE))
    assert watch.levels.tolist() == [2, 0, 0]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("places", [200, 1, 1]),
        ("guessed", [7, 0, 0]),
        ("across", [0.0]),
        ("changes", np.full((3, 4), np.nan)),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, key, value):
    write_learnt(tmp_path / "watch.npz", read_learnt(SAMPLE) | {key: np.array(value)})
    with pytest.raises(InputError, match=f"damaged at {key}"):
        read_learnt(tmp_path / "watch.npz")


def test_a_cut_file_and_a_newer_one_are_refused(tmp_path):
    path = tmp_path / "watch.npz"
    path.write_bytes(SAMPLE.read_bytes()[:900])
    with pytest.raises(InputError, match="cannot be read"):
        read_learnt(path)
    write_learnt(path, {"format": np.array(2)})
    with pytest.raises(NewerFormatError, match="format 2"):
        read_learnt(path)
