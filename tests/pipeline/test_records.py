"""Shots in process: gathering, fitting every turn, and judging each record."""

from dataclasses import replace

import numpy as np
import pytest

from nlbpm.config.ring import load_ring
from nlbpm.config.state import State
from nlbpm.pipeline.followed import Followed
from nlbpm.pipeline.phases import shaker_tune
from nlbpm.pipeline.positions import Column, locate
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.fitting import fill_unusable, fit_turns
from nlbpm.pipeline.shots.gathering import ShotGatherer
from nlbpm.pipeline.shots.shot import Shot, WaveformUpdate
from nlbpm.pipeline.status import RecordFault, Status
from support.live import TURNS, write_ring
from support.round_pipe import round_pipe_signals

MICRON = 1e-3
OPTICS = {"tune_x": 0.556, "tune_y": 0.637}


def make_ring(folder, bpms, inputs=None, optics=OPTICS, **keys):
    inputs = {"signals": None, "turns": TURNS, "noise": 9, **(inputs or {})}
    return load_ring(write_ring(folder, bpms, inputs, optics=optics, **keys))


def beam(turns):
    return 5 + 2 * np.cos(0.9 * np.arange(turns)), -3 + np.sin(1.3 * np.arange(turns))


def fit_one(ring, waveforms, **changes):
    settings = replace(Settings.from_state(ring, State(format=1), np.ones((1, 4))), **changes)
    return fit_turns(ring, Shot([list(waveforms)], np.zeros(1, np.int64), 1, 0.0).under(settings), settings)


@pytest.mark.parametrize("turns", [1, 1024, 2049, 5000])
def test_every_turn_is_fitted_whatever_the_length(turns, tmp_path):
    x, y = beam(turns)
    fitted = fit_one(make_ring(tmp_path, ["a"]), (1e7 * round_pipe_signals(x, y)).T.astype(">i4"))
    assert fitted.served[0][:2] == pytest.approx(np.array([x, y]), abs=MICRON)
    (batch,) = fitted.records.batches
    assert np.array([batch.x, batch.y])[:, :turns] == pytest.approx(np.array([x, y]), abs=MICRON)
    assert (fitted.status[0], fitted.fault[0], fitted.usable_turns[0]) == (Status.OK, RecordFault.NONE, turns)


@pytest.mark.parametrize("masked", [-1, 2])
@pytest.mark.parametrize("linear", [False, True])
def test_the_mean_is_that_of_the_usable_turns_taken_as_frames(linear, masked, tmp_path):
    ring = make_ring(tmp_path, [{"name": "a", "offset": [0.3, -0.2], "roll": 0.4}])
    raw = 1e6 * round_pipe_signals(*beam(2500))
    raw[100:200] = 0
    means = fit_one(ring, raw.T, linear=linear, masked=np.array([masked], np.int8)).means
    options = {"offset": (0.3, -0.2), "roll": 0.4, "masked": masked, "linear": linear, "both": True}
    frames = locate(ring.bpms[0].map, raw, sigma=9, **options)
    expected = np.nanmean(frames.table, axis=1)
    errors = [Column.X_ERR, Column.Y_ERR]
    expected[errors] = np.sqrt(np.nansum(frames.table[errors] ** 2, axis=1)) / 2400
    assert means.table[:, 0] == pytest.approx(expected, rel=1e-9)
    in_use = np.where(np.arange(4) == masked, np.nan, raw.mean(axis=0))
    assert means.signals[0] == pytest.approx(in_use, nan_ok=True)


@pytest.mark.parametrize(
    ("turns", "value", "status", "fault", "orbit"),
    [
        (slice(60, None), 0, "POOR_FIT", "BEAM_LOST", "POOR_FIT"),
        (slice(40, None), 0, "POOR_FIT", "BEAM_LOST", "NO_BEAM"),
        (slice(None), 0, "NO_BEAM", "NONE", "NO_BEAM"),
        (slice(0, 10), 0, "POOR_FIT", "BAD_TURNS", "POOR_FIT"),
        (slice(5, 6), np.nan, "POOR_FIT", "BAD_TURNS", "POOR_FIT"),
        (slice(5, 6), np.inf, "POOR_FIT", "BAD_TURNS", "POOR_FIT"),
        (slice(None), 2e6, "SATURATED", "NONE", "SATURATED"),
    ],
)
def test_bad_turns_are_flagged_and_the_rest_kept(turns, value, status, fault, orbit, tmp_path):
    x, y = beam(100)
    raw = 1e6 * round_pipe_signals(x, y)
    raw[turns], x[turns] = value, np.nan
    fitted = fit_one(make_ring(tmp_path, ["a"], limits={"saturation": 1e6}), raw.T)
    assert fitted.served[0][0] == pytest.approx(x, abs=MICRON, nan_ok=True)
    assert (fitted.status[0], fitted.fault[0]) == (Status[status], RecordFault[fault])
    assert (fitted.means.status[0], fitted.usable_turns[0]) == (Status[orbit], np.isfinite(x).sum())
    assert np.isfinite(fitted.means[Column.X][0]) == (orbit == "POOR_FIT")


def test_a_bpm_disabled_while_its_record_waited_is_left_out(tmp_path):
    waveforms = (1e6 * round_pipe_signals(*beam(8))).T
    fitted = fit_one(make_ring(tmp_path, ["a"]), waveforms, enabled=np.array([False]))
    assert (fitted.status[0], fitted.means.status[0]) == (Status.DISABLED, Status.DISABLED)
    assert (fitted.usable_turns[0], fitted.records.lengths[0]) == (0, 0)


@pytest.mark.parametrize(("policy", "filled"), [("zero", [0, 1, 0, 0, 4]), ("hold", [0, 1, 1, 1, 4])])
def test_invalid_value_fills_unusable_turns(policy, filled):
    served = np.array([[np.nan, 1, np.nan, np.nan, 4]] * 4)
    fill_unusable(served, np.where(np.isnan(served[0]), Status.NO_BEAM, Status.OK), policy)
    assert served[:3].tolist() == [filled, filled, [0, 1, 0, 0, 4]]
    assert np.isnan(served[3]).tolist() == [True, False, True, True, False]


@pytest.mark.parametrize("stated_rate", [10, 1])
def test_without_timestamps_records_of_two_triggers_are_never_taken_together(stated_rate, tmp_path):
    ring = make_ring(tmp_path, list("abcde"), {"sync": "latest", "rate": stated_rate})
    gatherer, taken = ShotGatherer(ring, Followed(ring)), []
    for index in range(20):
        gatherer.sources.set_connected(index, True, 0.0)
    for trigger in range(10):
        for index in range(20):
            now = 0.1 * trigger + 1e-4 * index
            if (trigger, index // 4) != (4, 1):
                taken += gatherer.add(index, WaveformUpdate(np.array([trigger]), 0), now)
        taken += gatherer.expire(now + 0.06)
    triggers = [
        [int(four[0][0]) for four, status in zip(each.waveforms, each.status, strict=True) if not status]
        for each in taken
    ]
    assert [len(set(each)) for each in triggers] == [1] * len(taken)
    assert min(map(len, triggers)) < 5
    if stated_rate == 10:
        assert triggers[3:5] == [[4] * 4, [5] * 5]


@pytest.mark.parametrize(
    ("frequency", "reading", "tune"),
    [(None, 10.556, 0.556), (390.13, 0.444 * 390.13, 0.556), (390.13, 0.0, None), (None, np.nan, None)],
)
def test_a_shaker_may_drive_any_sideband(frequency, reading, tune, tmp_path):
    optics = make_ring(tmp_path, ["a"], optics=OPTICS | {"revolution_frequency": frequency}).optics
    assert shaker_tune(optics, 0, reading) == pytest.approx(tune)
