import numpy as np

from nlbpm.pipeline.positions import NO_MASK, locate
from nlbpm.pipeline.status import Status
from nlbpm.pipeline.watch.turns import MOST_SAMPLED, typical_signals
from support.watched import NOISE, WatchedRing

TURNS = np.arange(1024)[:, None]


def shot(ring, orbit, size, gains=1.0):
    """Coupled motion along a diagonal is the worst case: its mean signals are those of a 10% fault."""
    phases = ring.rng.uniform(0, 7, 2)
    beam = orbit + size * (
        (1 + 0.6j) * np.cos(3.49 * TURNS + phases[0]) + 0.3j * np.cos(4.0 * TURNS + phases[1])
    )
    records = ring.noisy(ring.ideal(beam) * gains).swapaxes(0, 1)
    signals, turns = np.empty((len(records), 4)), np.empty(len(records), np.int64)
    for bpm, raw in enumerate(records):
        fitted = locate(ring.bpms[bpm].map, raw[:: len(raw) // MOST_SAMPLED], sigma=NOISE)
        turns[bpm] = typical_signals(fitted.signals, fitted.status, np.empty((len(raw), 2)), signals[bpm])
    ring.watch.check_shot(signals, turns)
    return ring.watch.verdicts().status(np.full(len(records), NO_MASK, np.int8), ring.watch.renewals)


def test_shaking_raises_no_alarm_and_a_weak_button_does_in_its_first_shot():
    ring = WatchedRing("ip", 12, on_turns=True)
    orbit = ring.anywhere(0.3)
    for size in [0] * 5 + [0.15, 0.15, 0, 0.03, 0.1] * 8:
        assert not shot(ring, orbit, size).any()
    assert (shot(ring, orbit, 0.1, ring.with_gain(np.arange(12) % 4, 0.9)) == Status.BAD_SIGNAL).all()
    assert not shot(ring, orbit, 0).any()
    assert not shot(ring, orbit, 0).any()
    assert (shot(ring, orbit, 0, ring.with_gain(np.arange(12) % 4, 0.98)) == Status.POOR_FIT).all()


def test_unusable_turns_and_spikes_are_left_out():
    signals, status, typical = np.full((100, 4), 1000.0), np.zeros(100, np.int64), np.empty(4)
    places = np.empty((100, 2))
    signals[:10], status[:10], signals[50, 0] = 3.0, Status.NO_BEAM, 1500
    assert typical_signals(signals, status, places, typical) == 89
    assert typical.tolist() == [1000] * 4
    for length in (0, 10):
        assert typical_signals(signals[:length], status[:length], places, typical) == 0
        assert np.isnan(typical).all()
