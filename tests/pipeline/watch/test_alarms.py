"""The watch on BPMs with 4% gain errors and a wrong map, at CESR's noise. benchmarks/watch.py has the long runs."""

import numpy as np
import pytest

from nlbpm.config.button_order import parse_button_order
from nlbpm.pipeline.positions import Column
from nlbpm.pipeline.status import Status
from nlbpm.pipeline.watch.state import Level
from support.watched import CHAMBERS, NOISE, WatchedRing, operation

EACH_BUTTON = np.arange(400) % 4


def settled(chamber="ip", radius=0.5, count=400, **options):
    ring = WatchedRing(chamber, count, **options)
    orbit = ring.anywhere(radius)
    ring.frames(ring.ideal(orbit), 30)
    return ring, orbit


def ramp(ring, start, end, gains=1.0, frames=60):
    for share in np.linspace(0, 1, frames):
        ring.frames(ring.ideal(start + share * (end - start)) * gains)


@pytest.mark.parametrize("noise", [NOISE, 1.0])
@pytest.mark.parametrize("chamber", CHAMBERS)
def test_steps_are_caught_within_half_the_radius_whether_or_not_the_noise_is_given(chamber, noise):
    ring, orbit = settled(chamber, noise=noise)
    ring.frames(ring.ideal(orbit), 40)
    samples = ring.read(ring.noisy(ring.ideal(orbit) * ring.with_gain(EACH_BUTTON, 0.9)))
    assert np.mean(samples.status == Status.BAD_SIGNAL) > 0.99
    assert np.isnan(samples[Column.X][~samples.usable]).all()
    assert np.percentile(np.abs(ring.watch.changes + 0.1), 95) < 0.01
    assert np.mean(ring.watch.suspects()[0] == EACH_BUTTON) > 0.99

    ring.frames(ring.ideal(orbit), 30)
    assert not ring.watch.levels.any()
    status = ring.frames(ring.ideal(orbit) * ring.with_gain(EACH_BUTTON, 1.02), 3)
    assert np.mean(ring.watch.levels == Level.MINOR) > (0.95 if noise == NOISE else 0.85)
    assert (status[ring.watch.levels == Level.MINOR] == Status.POOR_FIT).all()


@pytest.mark.parametrize(
    ("keys", "factor", "level"),
    [
        ({}, 0.995, Level.NORMAL),
        ({}, 0.99, Level.MINOR),
        ({}, 0.96, Level.MINOR),
        ({}, 0.95, Level.INVALID),
        ({"minor": 0.03, "invalid": 0.2}, 0.98, Level.NORMAL),
        ({"minor": 0.03, "invalid": 0.2}, 0.9, Level.MINOR),
        ({"gains": False}, 0.9, Level.NORMAL),
    ],
)
def test_the_limits(keys, factor, level):
    ring = WatchedRing("sirius", 40, **keys)
    ideal = 30 * ring.ideal(ring.anywhere(0.3))
    ring.frames(ideal, 20)
    ring.frames(ideal * ring.with_gain(EACH_BUTTON[:40], factor), 3)
    assert (ring.watch.levels == level).all()


def test_a_slow_drift_is_not_learnt_as_normal_and_clears_as_it_returns():
    ring, orbit = settled(count=100)
    ideal = ring.ideal(orbit)
    for factor in np.linspace(1, 0.95, 3600):
        ring.frames(ideal * ring.with_gain(EACH_BUTTON[:100], factor))
    assert np.mean(ring.watch.levels == Level.INVALID) > 0.95
    for factor in np.minimum(np.linspace(0.95, 1.005, 600), 1):
        ring.frames(ideal * ring.with_gain(EACH_BUTTON[:100], factor))
    assert not ring.watch.levels.any()


def test_the_alarm_stays_wherever_the_beam_goes_until_the_signal_is_back():
    ring, orbit = settled()
    weak, elsewhere, beyond = ring.with_gain(EACH_BUTTON, 0.9), ring.anywhere(), ring.anywhere()
    ring.frames(ring.ideal(orbit) * weak)
    ramp(ring, orbit, elsewhere, weak)
    ring.frames(np.zeros((400, 4)), 5)
    assert (ring.frames(ring.ideal(beyond) * weak / 2, 20) == Status.BAD_SIGNAL).all()
    ring.frames(ring.ideal(beyond) / 2, 20)
    assert np.mean(ring.watch.levels == Level.NORMAL) > 0.99
    ramp(ring, beyond, orbit)
    ring.frames(ring.ideal(orbit), 20)
    assert not ring.watch.levels.any()


def test_a_change_while_the_beam_was_away_shows_once_it_is_back_at_a_known_place():
    ring, orbit = settled(radius=0.3)
    weak, elsewhere = ring.with_gain(EACH_BUTTON, 0.9), orbit + 0.25
    ring.frames(np.zeros((400, 4)), 5)
    ring.frames(ring.ideal(elsewhere) * weak, 20)
    ring.frames(ring.ideal(orbit) * weak, 20)
    assert np.mean(ring.watch.levels == Level.INVALID) > 0.99
    ring.frames(ring.ideal(elsewhere) * weak, 20)  # What was learnt there must not clear the alarm.
    assert np.mean(ring.watch.levels == Level.INVALID) > 0.99


def test_a_button_that_steps_back_as_the_beam_jitters_leaves_no_change():
    ring = WatchedRing("sirius", 200)
    orbit = ring.anywhere(0.3)
    for frame, factor in enumerate([1] * 40 + [0.9] * 5 + [1]):
        ring.frames(
            ring.ideal(orbit + 0.001 * np.exp(2.4j * frame)) * ring.with_gain(EACH_BUTTON[:200], factor)
        )
    assert np.mean(ring.watch.changes == 0) > 0.95


def test_a_second_weak_button_does_not_cancel_the_first():
    ring, orbit = settled(radius=0.1, count=8)
    ring.frames(ring.ideal(orbit) * [0.9, 1, 1, 1], 20)
    assert (ring.frames(ring.ideal(orbit) * [0.9, 0.9, 1, 1], 20) == Status.BAD_SIGNAL).all()
    assert (ring.frames(ring.ideal(orbit), 2) <= Status.POOR_FIT).all()
    assert not ring.watch.levels.any()


@pytest.mark.parametrize("groups", ["0|1|2|3", "0|123", "012|3", "03|12", "01|23", "0|1|23", "0|12|3"])
@pytest.mark.parametrize("what", ["attenuator", "beam"])
def test_a_change_that_reaches_the_buttons_in_different_frames_leaves_no_alarm(groups, what):
    ring, orbit = settled(radius=0.2, count=20, gain_error=0.01)
    signals = ring.ideal(orbit)
    after = signals * 0.89 if what == "attenuator" else ring.ideal(orbit + 0.07 + 0.02j)
    for group in groups.split("|"):
        buttons = [int(button) for button in group]
        signals[:, buttons] = after[:, buttons]
        ring.frames(signals)
    ring.frames(after, 3)
    assert not ring.watch.levels.any()


def test_a_lone_small_glitch_shows_in_the_change_but_raises_no_alarm():
    ring, orbit = settled(radius=0.2, count=20)
    ring.frames(ring.ideal(orbit) * [1, 0.975, 1, 1])
    assert ring.watch.changes == pytest.approx(-0.025, abs=0.004)
    assert not ring.watch.levels.any()
    ring.frames(ring.ideal(orbit))
    assert np.abs(ring.watch.changes).max() < 0.004
    assert not ring.watch.levels.any()


@pytest.mark.parametrize("factor", [0.5, 0.002])
def test_a_button_that_the_fit_refuses_leaves_no_alarm_when_it_returns(factor):
    ring, orbit = settled(radius=0.1, count=8)
    assert (ring.frames(ring.ideal(orbit) * [factor, 1, 1, 1], 20) > Status.THREE_BUTTONS).all()
    if factor == 0.5:
        assert ring.watch.changes == pytest.approx(-0.5, abs=0.005)
    assert (ring.frames(ring.ideal(orbit + 0.02), 20) <= Status.POOR_FIT).all()
    assert not ring.watch.levels.any()


def test_accept_and_new_gains_start_only_their_bpms_anew():
    ring, orbit = settled(count=4, radius=0.1, gain_error=0.01)
    weak = ring.ideal(orbit) * [1, 0.9, 1, 1]
    ring.frames(weak)
    gains, no_masks = np.ones((4, 4)), np.full(4, -1, np.int8)
    gains[1, 2] = 1.07
    ring.locator.configure(gains, no_masks)
    ring.watch.configure(gains, no_masks)
    ring.watch.accept(0)
    assert ring.watch.levels.tolist() == [0, 0, 2, 2]
    assert ring.frames(weak, 20).tolist() == [Status.OK] * 2 + [Status.BAD_SIGNAL] * 2
    assert ring.frames(ring.ideal(orbit)).tolist() == [Status.BAD_SIGNAL] * 2 + [Status.OK] * 2


def test_a_mask_lifts_the_alarm_of_its_own_button_and_raises_none():
    ring, orbit = settled(count=3, radius=0.1, gain_error=0.01)
    weak = ring.ideal(orbit) * ring.with_gain([0, 0, 0], [0.9, 0.9, 1])
    ring.frames(weak)
    for masks, expected in (
        ([0, 1, 2], [Status.THREE_BUTTONS, Status.BAD_SIGNAL, Status.THREE_BUTTONS]),
        ([-1, -1, -1], [Status.BAD_SIGNAL, Status.BAD_SIGNAL, Status.OK]),
    ):
        ring.locator.configure(np.ones((3, 4)), np.array(masks, np.int8))
        ring.watch.configure(np.ones((3, 4)), np.array(masks, np.int8))
        for linear in (False, True) * 5:
            assert ring.read(ring.noisy(weak), linear).status.tolist() == expected


@pytest.mark.parametrize(("chamber", "noise"), [("arc", NOISE), ("ip", 1.0), ("sirius", NOISE)])
def test_no_false_alarm_in_operation(chamber, noise):
    ring, usable = WatchedRing(chamber, 100, noise=noise), 0
    for spell in operation(ring, 24):
        for raw in spell:
            usable += ring.read(raw).usable.sum()
            assert not ring.watch.levels.any()
            assert not ring.watch.repeating.any()
    assert usable > 0.95 * 240_000


def test_a_noise_that_is_given_far_too_low_is_learnt():
    ring = WatchedRing("ip", 100)
    ideal = ring.ideal(ring.anywhere(0.3))
    ring.frames(ideal, 100, noise=10 * NOISE)
    for _ in range(300):
        ring.frames(ideal, noise=10 * NOISE)
        assert not ring.watch.levels.any()


@pytest.mark.parametrize("noise", [NOISE, 1.0])
def test_cesrs_real_readings_raise_no_alarm_and_a_weak_button_in_them_does(real_data, noise):
    rows = [line.split() for line in real_data("cesr-buttons.txt").read_text().splitlines()]
    readings = np.array([row[13:17] for row in rows if len(row) > 17], float)
    frames = (
        parse_button_order("[-x+y, -x-y, +x-y, +x+y]").to_paper(readings).reshape(3, -1, 4).swapaxes(0, 1)
    )
    ring = WatchedRing("arc", 3, noise=noise)
    for raw in frames:
        assert ring.read(raw.copy()).usable.all()
        assert not ring.watch.levels.any()
    for button in range(4):
        ring.watch = ring.new_watch()
        for raw in frames[:100]:
            ring.read(raw.copy())
        assert not ring.read(frames[100] * ring.with_gain([button] * 3, 0.9)).usable.any()
