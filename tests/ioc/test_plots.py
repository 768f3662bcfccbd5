"""The copies for plots that are worked out when they are read, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from nlbpm.config.ring import load_ring
from nlbpm.config.state import State
from nlbpm.ioc.outlines import OutlinePlots
from nlbpm.ioc.outputs import INVALID, NO_ALARM, Outputs
from nlbpm.ioc.turn_plots import TurnPlots
from nlbpm.pipeline.settings import Settings
from support.live import TURNS, write_ring


@pytest.fixture
def outputs(tmp_path):
    bpms = ["A", {"name": "B", "offset": [1, -2], "turn_offset": 3}]
    return Outputs(load_ring(write_ring(tmp_path, bpms, {"turns": TURNS}, unit="um")))


def read(outputs, name):
    return outputs.store.arrays[outputs.store.index[f"T:{name}"]]


def post_record(outputs, x, chi2, alarm=NO_ALARM, bpm="A"):
    for name, values in {"X": x, "Y": x, "Q": x, "CHI2": chi2}.items():
        outputs.post(f"TBT:{name}", values, alarm, bpm=bpm)


def test_the_views_of_a_decaying_kick(outputs):
    plots, turn = TurnPlots(outputs), np.arange(8192)
    x = 3 + np.where(turn < 1000, 0, 2 * np.exp(-(turn - 1000) / 4000) * np.cos(2 * np.pi * 0.23 * turn))
    lost = turn >= 8000
    post_record(outputs, np.where(lost, 0, x), np.where(lost, np.nan, 1.0))
    plots.refresh(1000)

    at, envelope = (read(outputs, f"A:TBT:ENVELOPE_{name}:PLOT") for name in ("TURN", "X"))
    kicked = (at > 1100) & (at < 7900)
    assert np.abs(envelope - 3)[kicked] == pytest.approx(2 * np.exp(-(at[kicked] - 1000) / 4000), rel=0.03)
    assert (envelope[at < 900] == 3).all() and np.isnan(envelope[at > 8040]).all()
    assert read(outputs, "A:TBT:WINDOW_TURN:PLOT").tolist() == list(range(1000, 1064))
    assert (read(outputs, "A:TBT:WINDOW_Y:PLOT") == x[1000:1064]).all()
    tunes, heights = (read(outputs, f"A:TBT:SPECTRUM_{name}:PLOT") for name in ("TUNE", "X"))
    assert tunes[heights.argmax()] == pytest.approx(0.23, abs=3e-4)
    assert heights.max() == pytest.approx(2 * np.exp(-1024 / 4000), rel=0.15)

    plots.refresh(10**6)
    assert read(outputs, "A:TBT:WINDOW_TURN:PLOT")[-1] == 8191
    assert np.isnan(read(outputs, "A:TBT:WINDOW_X:PLOT")).all()


def test_the_views_count_turns_as_the_ring_does(outputs):
    plots = TurnPlots(outputs)
    post_record(outputs, np.arange(200.0), np.ones(200), bpm="B")
    plots.refresh(10)
    assert [read(outputs, f"B:TBT:WINDOW_{name}:PLOT")[0] for name in ("TURN", "X")] == [10, 7]


@pytest.mark.parametrize("turns", [0, 1, 2, 3, 65, 2049])
def test_every_view_of_an_unusable_record_is_an_invalid_array_of_nan(outputs, turns):
    plots = TurnPlots(outputs)
    post_record(outputs, np.zeros(turns), np.full(turns, np.nan), INVALID)
    plots.refresh(0)
    for view, axis in (("ENVELOPE", "TURN"), ("WINDOW", "TURN"), ("SPECTRUM", "TUNE")):
        name = f"A:TBT:{view}_X:PLOT"
        assert 2 <= len(read(outputs, name)) == len(read(outputs, f"A:TBT:{view}_{axis}:PLOT")) <= 1024
        assert np.isnan(read(outputs, name)).all()
        assert outputs.store.cells["severity"][outputs.store.index[f"T:{name}"]] == INVALID[1]


def test_the_buttons_are_on_the_wall_and_a_mask_shrinks_the_trusted_region(outputs):
    def points(name, offset=1 - 2j):
        """In mm, in the BPM's own frame."""
        x, y = (read(outputs, f"B:{name.format(plane)}") for plane in "XY")
        line = (x + 1j * y) / 1000 + offset
        return line[np.isfinite(line)]

    def area(line):
        return abs(np.sum((line[:-1].conj() * line[1:]).imag)) / 2

    settings = Settings.from_state(outputs.ring, State(format=1), np.ones((2, 4)))
    plots = OutlinePlots(outputs, settings)
    buttons, trusted = points("BUTTONS_{}:PLOT"), points("TRUSTED_{}:PLOT")
    assert np.abs(np.concatenate([buttons, points("OUTLINE:{}")])) == pytest.approx(12, abs=0.01)
    assert np.abs(np.angle(buttons) % (np.pi / 2) - np.pi / 4).max() == pytest.approx(0.25, abs=0.01)
    assert 8 < np.abs(trusted).min() < np.abs(trusted).max() < 12
    plots.refresh(replace(settings, offsets=np.array([[0, 0.5], [0, 0.25]])))
    assert points("TRUSTED_{}:PLOT", 0.5 + 0.25j) == pytest.approx(trusted)
    assert np.abs(points("OUTLINE:{}", 0.5 + 0.25j)) == pytest.approx(12, abs=0.01)
    plots.refresh(replace(settings, masked=np.array([-1, 0], np.int8)))
    assert 0 < area(points("TRUSTED_{}:PLOT")) < 0.95 * area(trusted)
