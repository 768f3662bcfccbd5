"""The compiled pass over a record: every form of waveform, and the same rules as a frame's."""

from dataclasses import replace

import numpy as np
import pytest

from nlbpm.config.ring import load_ring
from nlbpm.config.state import State
from nlbpm.pipeline.positions import Column, locate
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.fitting import fit_turns
from nlbpm.pipeline.shots.shot import Shot
from nlbpm.pipeline.status import Status
from support.live import TURNS, write_ring
from support.round_pipe import disc, round_pipe_signals

MICRON = 1e-3


def make_ring(folder, bpms=("a",), **keys):
    return load_ring(write_ring(folder, list(bpms), {"signals": None, "turns": TURNS, "noise": 9}, **keys))


def fit(ring, records, units_per_mm=1.0, **changes):
    settings = Settings.from_state(ring, State(format=1), np.ones((len(records), 4)))
    shot = Shot([list(waveforms) for waveforms in records], np.zeros(len(records), np.int64), 1, 0.0)
    return fit_turns(ring, shot, replace(settings, **changes), units_per_mm)


def beam(turns, seed=0):
    return np.array(disc(np.random.default_rng(seed), turns, 6))


@pytest.mark.parametrize(
    "dtype", [">i2", "<i2", ">u2", "u1", ">i4", "<i4", "<i8", ">f4", "<f4", ">f8", "<f8"]
)
@pytest.mark.parametrize("turns", [15, 64, 77])
def test_any_type_and_byte_order_gives_what_doubles_give(dtype, turns, tmp_path):
    signals = round_pipe_signals(*beam(turns)).T
    top = min(np.iinfo(dtype).max, 2**40) if dtype[-2] in "iu" else 1e6
    waveforms = np.ascontiguousarray((top / signals.max() * 0.99 * signals).astype(dtype))
    waveforms[1, 3] = waveforms[1, 3] if "u" in dtype else -waveforms[1, 3]
    ring = make_ring(tmp_path, limits={"min_sum": 1})
    frames = locate(ring.bpms[0].map, waveforms.T, sigma=9, limits=ring.limits)
    assert frames.usable.mean() > 0.5
    off_boundary = [np.frombuffer(b"\0" + each.tobytes(), dtype, offset=1) for each in waveforms]
    for given in (waveforms, np.asfortranarray(waveforms), off_boundary):
        fitted = fit(ring, [given])
        assert fitted.turn_status[0].tolist() == frames.status.tolist()
        np.testing.assert_allclose(fitted.served[0][:3], frames.table[:3], rtol=1e-7, atol=1e-8)


def test_the_signal_of_i_and_q_is_their_magnitude(tmp_path):
    position = beam(100)
    phasors = 1e7 * round_pipe_signals(*position).T * np.exp(1j * np.arange(400).reshape(4, 100))
    fitted = fit(make_ring(tmp_path), [[*phasors.real.astype(">i4"), *phasors.imag.astype(">f4")]])
    assert fitted.served[0][:2] == pytest.approx(position, abs=MICRON)
    assert fitted.served[0][Column.Q] == pytest.approx(1e7, rel=1e-4)


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("masked", [-1, 0, 3])
def test_a_turn_is_judged_and_placed_as_a_frame_is(masked, linear, tmp_path):
    rng, turns = np.random.default_rng(1), 3000
    raw = 1e5 * round_pipe_signals(*disc(rng, turns, 11.5)) * rng.normal(1, 0.1, (turns, 4))
    raw[rng.random(turns) < 0.1] *= 1e-3
    raw[500:700] = rng.normal(0, 9, (200, 4))
    spoiled = rng.random((turns, 4)) < 0.03
    raw[spoiled] = rng.choice([0, 3, -1e5, np.nan, np.inf, -np.inf, 9e4], spoiled.sum())
    bpm = {"name": "a", "offset": [0.3, -0.2], "roll": 0.4, "pedestals": [1, 2, -3, 4]}
    ring, gains = make_ring(tmp_path, [bpm], limits={"saturation": 6e4}), np.array([[1.02, 0.97, 1, 1.04]])
    fitted = fit(ring, [raw.T], linear=linear, masked=np.array([masked], np.int8), gains=gains)
    options = {"offset": (0.3, -0.2), "roll": 0.4, "masked": masked, "linear": linear, "gains": gains[0]}
    frames = locate(
        ring.bpms[0].map, raw, sigma=9, limits=ring.limits, pedestals=ring.bpms[0].pedestals, **options
    )
    assert len(set(frames.status.tolist())) >= 5
    assert fitted.turn_status[0].tolist() == frames.status.tolist()
    frames.table[Column.Q, frames.status == Status.NO_BEAM] = 0
    np.testing.assert_allclose(fitted.served[0], frames.table[:4], rtol=1e-5, atol=1e-5)


def test_the_means_linear_position_follows_the_geometrys_formula(tmp_path):
    ring = make_ring(tmp_path)
    response = ring.bpms[0].map.with_linear("diagonals")
    ring = replace(ring, bpms=(replace(ring.bpms[0], map=response),))
    s1, s2, s3, s4 = signals = 1e6 * round_pipe_signals(*(beam(50) / 3 + 3)).T
    rising, falling = (s4 - s1) / (s4 + s1), (s3 - s2) / (s3 + s2)
    expected = response.kx * (rising - falling).mean() / 2, response.ky * (rising + falling).mean() / 2
    means = fit(ring, [signals]).means
    assert (means[Column.LINEAR_X][0], means[Column.LINEAR_Y][0]) == pytest.approx(expected, rel=1e-9)


def test_threads_share_the_bpms_and_only_what_is_served_takes_the_unit(tmp_path):
    positions = np.array([beam(700, seed) for seed in range(9)])
    ring = make_ring(tmp_path, "abcdefghi", threads=3)
    fitted = fit(ring, [1e6 * round_pipe_signals(*each).T for each in positions], units_per_mm=1000)
    assert np.array(fitted.served)[:, :2] == pytest.approx(1000 * positions, abs=1)
    assert pytest.approx(positions.mean(axis=2), abs=MICRON) == fitted.means.table[:2].T


def test_records_of_any_length_share_a_batch_and_each_has_its_typical_signals(tmp_path):
    lengths, places = [300, 0, 17, 1, 1000], np.arange(5.0)
    signals = 1e6 * round_pipe_signals(places, -places / 2)
    fitted = fit(
        make_ring(tmp_path, "abcde"),
        [np.tile(each, (turns, 1)).T for each, turns in zip(signals, lengths, strict=True)],
    )
    for served, turns, x in zip(fitted.served, lengths, places, strict=True):
        assert served[Column.X] == pytest.approx(np.full(turns, x), abs=MICRON)
    assert fitted.typical_turns.tolist() == [150, 0, 17, 1, 250]
    assert fitted.typical[[0, 2, 3, 4]] == pytest.approx(signals[[0, 2, 3, 4]])
