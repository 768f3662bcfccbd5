import numpy as np
import pytest

from nlbpm.pipeline.positions import Column
from nlbpm.pipeline.status import Status
from support.watched import WatchedRing


def frozen(ring, raw, frames=12):
    return [int(ring.read(raw.copy()).status[0]) for _ in range(frames)]


@pytest.mark.parametrize(
    ("noise", "fraction", "allowed"), [(200, 0, 2), (9, 0, 3), (9, 0.25, 6), (0.5, 0, 12)]
)
def test_a_frozen_reading_is_stale_as_soon_as_its_noise_rules_out_chance(noise, fraction, allowed):
    ring = WatchedRing("ip", 1, gain_error=0, noise=noise)
    raw = np.rint(ring.ideal(0.1)) + fraction
    assert frozen(ring, raw) == [Status.OK] * allowed + [Status.STALE] * (12 - allowed)
    assert np.isnan(ring.read(raw.copy())[Column.X][0]) == (allowed < 12)
    assert ring.read(raw + 1).status[0] == Status.OK


@pytest.mark.parametrize("options", [{"noise": 1.0}, {"repeats": False}])
def test_constant_readings_stay_valid_without_a_noise_or_when_turned_off_and_gains_are_still_watched(options):
    ring = WatchedRing("ip", 1, gain_error=0, **options)
    here, there = 2e5 * ring.bpms[0].map.signals([[4], [0]], [[0], [-12]])
    assert frozen(ring, here) == [Status.OK] * 12
    assert frozen(ring, here * [1, 1, 0.9, 1]) == [Status.BAD_SIGNAL] * 12
    assert frozen(ring, there) == [Status.OK] * 12


def test_zeros_without_beam_are_no_beam():
    assert frozen(WatchedRing("ip", 1), np.zeros((1, 4))) == [Status.NO_BEAM] * 12


def test_a_masked_button_that_is_nan_does_not_hide_a_freeze():
    ring = WatchedRing("ip", 1)
    for part in (ring.locator, ring.watch):
        part.configure(np.ones((1, 4)), np.array([0], np.int8))
    assert frozen(ring, np.rint(ring.ideal(0.1)) * [np.nan, 1, 1, 1])[-1] == Status.STALE


def test_counts_that_often_repeat_by_chance_are_not_stale():
    ring = WatchedRing("ip", 200, noise=1.5)
    ideal, repeats, before = ring.ideal(ring.anywhere(0.2)), 0, None
    for _ in range(1000):
        raw = ring.noisy(ideal, 0.5)
        repeats, before = repeats + (raw == before).all(axis=1).sum(), raw
        assert ring.read(raw).usable.all()
    assert repeats > 5000
