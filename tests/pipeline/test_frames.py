"""Frame assembly, in both ways of gathering."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nlbpm.pipeline.status import InputFault, Status
from support.frames import NS, PERIOD, START, Bench, members, number_of, updates


@pytest.mark.parametrize("by_timestamp", [True, False])
def test_a_frame_goes_out_with_its_last_update_and_a_servers_stored_value_is_never_used(by_timestamp):
    bench = Bench(by_timestamp=by_timestamp)
    assert bench.expire(0.0) == bench.add(updates(0, range(5))[:-1], 0.0) == bench.frames == []
    [frame] = bench.add(updates(0, range(5))[-1:], 0.001)
    assert (number_of(frame), members(frame), frame.stamp) == (0, [0, 1, 2, 3, 4], START)


@pytest.mark.parametrize("by_timestamp", [True, False])
def test_a_silent_bpm_is_waited_for_twice_and_then_no_more(by_timestamp):
    bench = Bench(by_timestamp=by_timestamp)
    bench.run([0])
    for number in (1, 2):
        assert bench.add(updates(number, range(4)), number / 10) == bench.expire(number / 10 + 0.04) == []
        [frame] = bench.expire(number / 10 + bench.assembler.timing.deadline + 1e-6)
        assert frame.status.tolist() == [0, 0, 0, 0, Status.STALE]
    [frame] = bench.add(updates(3, range(4)), 0.33)
    assert number_of(frame) == 3
    assert bench.assembler.faults(0.33).tolist() == [0, 0, 0, 0, InputFault.NO_DATA]
    assert members(bench.run([4, 5, 6])[-1]) == [0, 1, 2, 3, 4]


def test_nobody_waits_for_a_disconnected_or_disabled_bpm_or_a_masked_button():
    bench = Bench()
    bench.assembler.set_connected(0, False, 0.0)
    bench.assembler.set_connected(8, False, 0.0)
    bench.assembler.set_in_use(np.array([True, False, True, True, True]), np.array([-1, -1, 0, -1, -1]))
    [frame] = bench.add(updates(0, [2, 3, 4])[1:], 0.0)
    assert frame.status.tolist() == [Status.DISCONNECTED, Status.DISABLED, 0, 0, 0]
    assert np.isnan(frame.raw[2]).tolist() == [True, False, False, False]


@pytest.mark.parametrize("by_timestamp", [True, False])
@pytest.mark.parametrize("alarm_follows", [True, False])
def test_an_input_that_is_invalid_upstream_condemns_its_bpm(by_timestamp, alarm_follows):
    bench = Bench(by_timestamp=by_timestamp)
    bench.add(
        (updates(0, [0]) if alarm_follows else updates(0, [0])[1:]) + updates(0, [0], severity=3)[:1], 0.0
    )
    [frame] = bench.add(updates(0, [1, 2, 3, 4], severity=2), 0.0)
    assert frame.status.tolist() == [Status.BAD_SIGNAL, 0, 0, 0, 0]
    assert bench.assembler.faults(0.0)[0] == InputFault.UPSTREAM_INVALID


BAD_CLOCKS = {
    "zero": (lambda true: 0, InputFault.STAMP_ZERO),
    "frozen": (lambda true: START + 2 * PERIOD, InputFault.STAMP_REPEATED),
    "an hour back": (lambda true: true - 3600 * NS, InputFault.STAMP_BEHIND),
    "a little back": (lambda true: true - 40_000_000, InputFault.STAMP_BEHIND),
    "a little ahead": (lambda true: true + 40_000_000, InputFault.STAMP_AHEAD),
    "a year ahead": (lambda true: true + 3 * 10**7 * NS, InputFault.STAMP_AHEAD),
}


@pytest.mark.parametrize("clock", BAD_CLOCKS)
@pytest.mark.parametrize("bad", [[0], [4], [0, 1, 2]], ids=["first", "last", "one clock for most"])
def test_a_bad_clock_neither_stalls_nor_steers_the_frames(clock, bad):
    wrong, fault = BAD_CLOCKS[clock]
    if len(bad) > 1 and "little" in clock:
        bad = bad[:2]  # So close to the ring's time, only numbers can tell which clock is right.
    bench, good = Bench(), [bpm for bpm in range(5) if bpm not in bad]
    bench.run(range(3))
    frames = bench.run(range(3, 20), lambda bpm, true: wrong(true) if bpm in bad else true)
    assert [(number_of(each), each.stamp, members(each)) for each in frames] == [
        (number, START + number * PERIOD, good) for number in range(3, 20)
    ]
    assert bench.assembler.faults(2.0).tolist() == [fault * (bpm in bad) for bpm in range(5)]
    assert members(bench.run(range(20, 25))[-1]) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("periods", [-3, -1, 1, 3])
def test_a_clock_that_is_whole_periods_out_never_passes_its_data_off_as_another_frames(periods):
    bench = Bench()
    bench.run(range(5))
    frames = bench.run(range(5, 20), lambda bpm, true: true + periods * PERIOD * (bpm == 2))
    assert [number_of(each) for each in frames] == list(range(5, 20))


@pytest.mark.parametrize("shift", [-3600 * NS, 3600 * NS])
def test_a_bad_clock_that_came_first_gives_way_to_the_ring(shift):
    bench = Bench(connected=[0])
    bench.run(range(3), lambda bpm, true: true + shift if bpm == 0 else None)
    bench.connect([1, 2, 3, 4], 0.29)
    last = bench.run(range(3, 12), lambda bpm, true: true + shift * (bpm == 0))[-4:]
    assert [(number_of(each), members(each)) for each in last] == [
        (number, [1, 2, 3, 4]) for number in range(8, 12)
    ]


@pytest.mark.parametrize("shift", [-3600 * NS, -NS // 4, 3600 * NS])
def test_when_all_clocks_step_the_frames_go_on(shift):
    bench = Bench()
    bench.run(range(5))
    frames = bench.run(range(5, 15), lambda _, true: true + shift)
    assert [number_of(each) for each in frames][-8:] == list(range(7, 15))


@pytest.mark.parametrize("shift", [-3600 * NS, -NS])
def test_frames_further_apart_than_the_ring_file_says_go_on_after_a_step_back(shift):
    bench = Bench()
    bench.run([0, 10])
    frames = bench.run([40, 55, 300, 310], lambda _, true: true + shift)
    assert [number_of(each) for each in frames] == [55, 300, 310]


def test_a_backlog_is_no_proof_of_a_step_back_for_the_next_one():
    bench = Bench()
    bench.run(range(3))
    for start in (3, 100):
        for number in range(start, start + 7):
            bench.add(updates(number, range(5)), (start + 6.5) / 10 + number * 1e-5)
    assert [number_of(each) for each in bench.frames[3:]] == [6, 7, 8, 9]
    assert number_of(bench.run(range(107, 130))[-1]) == 129


def test_a_backlog_is_not_served_as_fresh_and_its_frames_are_counted():
    bench = Bench()
    bench.run(range(3))
    for number in range(3, 51):  # As when a network comes back: all at once, and a frame a read.
        bench.add(updates(number, range(5)), 5.0 + number * 1e-4)
    assert [number_of(each) for each in bench.frames[3:]] == [47, 48, 49, 50]
    assert bench.assembler.dropped == 44


@pytest.mark.parametrize("by_timestamp", [True, False])
def test_of_more_frames_than_can_be_taken_the_newest_win(by_timestamp):
    bench = Bench(by_timestamp=by_timestamp)
    burst = [each for number in range(1000) for each in updates(number, range(5), START + number * 10**6)]
    assert [number_of(each) for each in bench.add(burst, 0.0)] == [997, 998, 999]
    assert bench.assembler.dropped == 997


def test_inputs_faster_than_the_ring_file_says_are_not_mixed():
    bench = Bench()
    for number in range(30):
        sent = updates(number, range(5), START + number * 10**7)
        bench.add(sent[1:] if number % 5 == 4 else sent, number / 100)
    assert [number_of(each) for each in bench.frames] == list(range(29))


def run_with_extras(bench, numbers, odd, extras):
    """The ring's frames, and BPM `odd` again at these parts of a period after each."""
    events = []
    for number in numbers:
        events += [(number / 10 + tick / 100 + 0.005, None) for tick in range(10)]
        for bpm, part in [(bpm, 0) for bpm in range(5)] + [(odd, part) for part in extras]:
            stamp = START + number * PERIOD + round(part * PERIOD)
            events.append(((number + part) / 10 + bpm * 1e-5, updates(number, [bpm], stamp)))
    for now, sent in sorted(events, key=lambda event: event[0]):
        bench.add(sent, now) if sent else bench.expire(now)


@pytest.mark.parametrize("odd", [0, 2, 4])
@pytest.mark.parametrize(
    "extras",
    [[0.001], [0.5], [0.85], *(np.arange(1, times) / times for times in (3, 10, 100))],
    ids=["twice at once", "between", "just before", "3 times as fast", "10 times", "100 times"],
)
def test_a_bpm_that_posts_between_frames_costs_the_others_nothing(odd, extras):
    bench = Bench()
    bench.run(range(3))
    run_with_extras(bench, range(3, 15), odd, extras)
    assert [members(each) for each in bench.frames] == [[0, 1, 2, 3, 4]] * 15
    assert all(abs(each.stamp - START - k * PERIOD) < PERIOD / 4 for k, each in enumerate(bench.frames))
    assert not bench.assembler.faults(1.5).any()


def test_a_bpm_that_posted_twice_draws_nobody_away_from_the_frame_that_has_begun():
    bench = Bench()
    bench.run(range(3))
    bench.add(updates(2, [1], START + 2 * PERIOD + 10**6), 0.27)
    frames = bench.run([3], lambda bpm, true: true + 2 * 10**6 * (bpm > 0))
    assert [members(each) for each in frames] == [[0, 2, 3, 4]]


def test_a_fast_bpm_that_came_first_gives_way_to_the_ring():
    bench = Bench(connected=[0])
    bench.add(updates(0, [0]), 0.0)
    bench.connect([1, 2, 3, 4], 0.0)
    for part in range(1, 10):
        bench.add(updates(0, [0], START + part * PERIOD // 10), part / 100)
        bench.expire(part / 100)
    run_with_extras(bench, range(1, 10), 0, np.arange(1, 10) / 10)
    assert [members(each) for each in bench.frames[-6:]] == [[0, 1, 2, 3, 4]] * 6


@pytest.mark.parametrize("period", [PERIOD, PERIOD // 5])
def test_the_few_lose_no_frame_when_the_many_fall_silent(period):
    bench = Bench()
    for number in range(12):
        now = number * period / NS
        bench.add(updates(number, range(5 if number < 3 else 1), START + number * period), now)
        bench.expire(now + 0.01)
    assert [number_of(each) for each in bench.frames] == list(range(12))


def test_latest_takes_clocks_that_disagree_and_no_one_of_them_steers_the_stamp():
    bench = Bench(by_timestamp=False)
    shifts = [-(10**16), 0, 0, 5, 10**16]
    frames = bench.run(range(5), lambda bpm, true: true + shifts[bpm])
    assert [(number_of(each), each.stamp) for each in frames] == [(k, START + k * PERIOD) for k in range(5)]


def test_latest_gets_back_in_step_after_losing_one_buttons_update():
    bench = Bench(bpms=1, by_timestamp=False)
    bench.add(updates(0, [0])[1:], 0.0)
    assert [number_of(each) for each in bench.run([1, 2])] == [1, 2]


def test_latest_gets_back_in_step_when_the_inputs_are_faster_than_the_ring_file_says():
    bench = Bench(bpms=1, by_timestamp=False)
    for number in range(10):
        bench.add(updates(number, [0], START + number * PERIOD // 5)[number == 5 :], number / 50)
    assert [number_of(each) for each in bench.frames] == [0, 1, 2, 3, 4, 6, 7, 8, 9]


def test_latest_does_not_pass_off_one_servers_backlog_as_fresh():
    bench = Bench(by_timestamp=False)
    bench.run(range(3))
    for server in ([0, 1], [2, 3, 4]):  # As after a pause of this process: each socket is read to its end.
        bench.add([each for number in range(3, 31) for each in updates(number, server)], 3.01)
    assert [(number_of(each), members(each)) for each in bench.frames[3:]] == [(30, [0, 1, 2, 3, 4])]
    assert [members(each) for each in bench.run([31, 32])] == [[0, 1, 2, 3, 4]] * 2


@pytest.mark.parametrize(
    "clock",
    [lambda true: true, lambda _: 0, lambda _: START, lambda true: (true - START) // PERIOD + 1],
    ids=["right", "zero", "frozen", "a count"],
)
def test_latest_takes_every_irregular_trigger_whatever_the_clock(clock):
    numbers = [0, 1, 2, 30, 31, 32, 90, 500, 501]
    frames = Bench(by_timestamp=False).run(numbers, lambda _, true: clock(true))
    assert [(number_of(each), len(members(each))) for each in frames] == [(number, 5) for number in numbers]


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32),
    loss=st.sampled_from([0, 0.02, 0.3]),
    repeats=st.sampled_from([0, 0.3]),
    delay=st.sampled_from([0.001, 0.03, 0.4]),
)
def test_any_order_loss_or_repetition_mixes_no_frames_and_loses_none_that_came_in_time(
    seed, loss, repeats, delay
):
    rng, bench = np.random.default_rng(seed), Bench(bpms=3)
    events = [(tick / 100, None) for tick in range(200)]
    for number in range(12):
        for index, value, stamp, _ in updates(number, range(3)):
            update = (index, value, stamp + int(rng.integers(-(10**6), 10**6)), 0)
            copies = (rng.random() >= loss) * (1 + (rng.random() < repeats))
            events += [(number / 10 + delay * rng.random(), update) for _ in range(copies)]
    for now, update in sorted(events, key=lambda event: event[0]):
        bench.add([update], now) if update else bench.expire(now)
    numbers = [number_of(frame) for frame in bench.frames]
    assert numbers == sorted(set(numbers))
    assert all(abs(each.stamp - START - number_of(each) * PERIOD) <= 10**6 for each in bench.frames)
    if loss == 0 and delay < 0.05:
        assert [members(frame) for frame in bench.frames] == [[0, 1, 2]] * 12
