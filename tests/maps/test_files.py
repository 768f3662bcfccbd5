"""The map file and the cache."""

import os
import re
from pathlib import Path

import numpy as np
import pytest

import nlbpm
from nlbpm.maps import solver
from nlbpm.maps.cache import cache_folder, cached
from nlbpm.maps.store import save_map
from support.round_pipe import round_pipe_signals

SAMPLE = Path(__file__).parent.parent / "samples" / "map-format-1.npz"


def test_the_frozen_sample_opens():
    bpm = nlbpm.load_map(SAMPLE)
    assert (bpm.kx, bpm.ky, bpm.mirror_symmetric, bpm.sum_normalised) == (8.5, 8.6, True, False)
    fit = nlbpm.fit_position(bpm, round_pipe_signals(3, -2))
    assert (fit.x, fit.y, fit.q) == pytest.approx((3, -2, 1), abs=1e-3)


def test_the_frozen_sample_of_format_2_opens():
    bpm = nlbpm.load_map(SAMPLE.with_name("map-format-2.npz"))
    assert (bpm.kx, bpm.ky, bpm.linear, bpm.beam_size) == (8.5, 8.6, "diagonals", (0.5, 0.5))
    fit = nlbpm.fit_position(bpm, round_pipe_signals(3, -2))
    assert (fit.x, fit.y, fit.q) == pytest.approx((3, -2, 1), abs=1e-3)


def test_a_map_with_the_diagonals_is_saved_in_a_format_that_older_releases_refuse(tmp_path):
    bpm = nlbpm.load_map(SAMPLE).with_linear("diagonals")
    save_map(bpm, tmp_path / "map")
    assert nlbpm.load_map(tmp_path / "map").identity == bpm.identity != nlbpm.load_map(SAMPLE).identity
    with np.load(tmp_path / "map") as file:
        assert file["nlbpm_map_format"] == 2


def test_a_saved_map_is_the_same_map_and_needs_no_pickle(tmp_path):
    bpm = nlbpm.load_map("sirius-ring").with_factors(ky=9)
    save_map(bpm, tmp_path / "map")
    again = nlbpm.load_map(tmp_path / "map")
    assert (again.identity, again.ky) == (bpm.identity, 9)
    np.testing.assert_array_equal(again.tables.cells, bpm.tables.cells)
    np.testing.assert_array_equal(again.button_outlines, bpm.button_outlines)
    with np.load(tmp_path / "map", allow_pickle=False) as file:
        assert dict(file)["nlbpm_map_format"] == 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"nlbpm_map_format": 3}, "upgrade nlbpm"),
        ({"nlbpm_map_format": 2}, "'linear' is missing or damaged"),
        ({"beam_size": [1]}, "'beam_size' is missing or damaged"),
        ({"nlbpm_map_format": None}, "not a map file"),
        ({"grid": None}, "'grid' is missing or damaged"),
        ({"grid": [0, 0, np.nan, 1]}, "'grid' is missing or damaged"),
        ({"grid": [0, 0, -1, 1]}, "not positive"),
        ({"grid": [50, 50, 1, 1]}, "does not cover (0, 0)"),
        ({"grid": [-1e300, -1, 1e-300, 1]}, "does not cover (0, 0)"),
        ({"potentials": np.ones((25, 25, 3))}, "'potentials' is missing or damaged"),
        ({"potentials": np.ones((25, 25, 4))}, "does not fix a position"),
        ({"potentials": np.zeros((25, 25, 4))}, "does not fix a position"),
        ({"potentials": np.ones((0, 0, 4))}, "does not cover (0, 0)"),
        ({"potentials": np.ones((1001, 1000, 4), np.uint8)}, "the limit is 1,000,000"),
        ({"factors": [0, 1]}, "kx must be a positive"),
        ({"outline": np.ones((0, 2))}, "'outline' is missing or damaged"),
        ({"outline": np.array([{}])}, "Python objects"),
    ],
)
def test_a_damaged_entry_is_named(tmp_path, change, words):
    with np.load(SAMPLE) as file:
        arrays = {name: value for name, value in {**file, **change}.items() if value is not None}
    np.savez(tmp_path / "map.npz", **arrays)
    with pytest.raises(nlbpm.InputError, match=rf"map\.npz.*{re.escape(words)}"):
        nlbpm.load_map(tmp_path / "map.npz")


def test_a_cut_or_corrupted_file_is_refused_or_else_reads_the_same(tmp_path):
    whole, identity = SAMPLE.read_bytes(), nlbpm.load_map(SAMPLE).identity
    places = [*range(0, len(whole), 97), *range(len(whole) - 500, len(whole), 3)]
    damaged = [whole[:at] for at in places[::10]] + [
        whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :] for at in places
    ]
    refused = 0
    for content in damaged:
        (tmp_path / "map.npz").write_bytes(content)
        try:
            assert nlbpm.load_map(tmp_path / "map.npz").identity == identity
        except nlbpm.InputError:
            refused += 1
    assert refused > len(damaged) / 2


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NLBPM_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_map_is_solved_once_for_each_content_whatever_its_name(cache, tmp_path, monkeypatch):
    solved, sample = [], solver.sample
    monkeypatch.setattr(solver, "sample", lambda chamber: solved.append(chamber) or sample(chamber))
    first = nlbpm.load_map("sirius-ring")
    path = tmp_path / "pipe.yaml"
    path.write_text("chamber: {shape: circle, radius: 12}\nbuttons: {angle: 45, width: 6}")
    assert (nlbpm.load_map(path).identity, len(solved)) == (first.identity, 1)
    path.write_text("chamber: {shape: circle, radius: 12}\nbuttons: {angle: 45, width: 6.001}")
    assert nlbpm.load_map(path).kx > first.kx
    assert len(solved) == 2


def counting():
    made = []
    return lambda: cached("test", b"content", {"n"}, lambda: made.append(1) or {"n": np.array(len(made))})[
        "n"
    ]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-30], lambda data: data.replace(b"n.npy", b"m.npy")]
)
def test_a_damaged_cache_entry_is_made_again(cache, damage):
    fetch = counting()
    assert (fetch(), fetch()) == (1, 1)
    (entry,) = cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert (fetch(), fetch()) == (2, 2)


def test_a_read_only_cache_is_read_and_otherwise_done_without(cache, monkeypatch):
    fetch = counting()
    fetch()
    entries = list(cache.iterdir())
    cache.chmod(0o555)
    if os.access(cache, os.W_OK):  # Root may write anywhere, so say what a read-only mount would.
        open_file = Path.open

        def open_read_only(path, mode="r", *more, **options):
            if path.parent == cache and "r" not in mode:
                raise OSError(30, "Read-only file system")
            return open_file(path, mode, *more, **options)

        monkeypatch.setattr(Path, "open", open_read_only)
    assert fetch() == 1
    assert nlbpm.load_map(SAMPLE).kx == 8.5
    assert list(cache.iterdir()) == entries
    cache.chmod(0o755)


def test_a_cache_folder_that_cannot_be_made_is_done_without(cache):
    cache.write_text("a file in the way")
    fetch = counting()
    assert (fetch(), fetch()) == (1, 2)


def test_the_cache_follows_xdg(monkeypatch, tmp_path):
    monkeypatch.delenv("NLBPM_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == tmp_path / "nlbpm"
