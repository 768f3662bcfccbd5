"""The ring's time, and the timestamps that are published."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nlbpm.config.timing import Timing
from nlbpm.pipeline.status import ClockFault
from nlbpm.pipeline.timeline import Stamper, Timeline
from support.frames import NS, PERIOD, START


def accepted(frames):
    """Each is a timestamp and an arrival, in seconds from those of a frame that was accepted."""
    timeline = Timeline(Timing.for_rate(100))
    assert timeline.accept(START, 0.0)
    return [timeline.accept(START + round(stamp * NS), at) for stamp, at in frames]


def test_a_frame_from_before_the_last_neither_goes_out_nor_continues_the_rings_time():
    assert accepted([(-0.01, 0.001), (0, 0.002), (0.01, 0.01)]) == [False, False, True]
    timeline = Timeline(Timing.for_rate(100))
    timeline.accept(START, 0.0)
    assert [timeline.continues(START + step, 0.01) for step in (-(10**7), 0, 10**7)] == [False, False, True]


def test_a_step_back_is_believed_once_frames_have_run_in_real_time_for_a_tenth_of_a_second():
    frames = [(-60 + at, at) for at in (0.03, 0.06, 0.09, 0.12, 0.15, 0.18)]
    assert accepted(frames) == [False] * 4 + [True] * 2


@pytest.mark.parametrize(
    "frames",
    [[(-60, 0.01), (-59.8, 0.011)], [(-60, 0.01), (-60, 0.01)], [(-60, 0.01), (-59.5, 0.39)]],
    ids=["a backlog", "a repeat", "too far apart"],
)
def test_old_frames_that_do_not_run_in_real_time_prove_no_step(frames):
    assert accepted(frames) == [False, False]


@given(
    st.lists(st.sampled_from([0, -3600 * NS, -NS, None, 10**7 * NS]), max_size=30),
    st.sampled_from([0, -(10**5) * NS]),
)
def test_published_timestamps_always_rise(shifts, host_step):
    stamper, published = Stamper(Timing.for_rate(10)), [0]
    for number, shift in enumerate(shifts, 1):
        true = START + number * PERIOD
        upstream = 0 if shift is None else true + shift
        published.append(stamper.for_frame(upstream, number / 10, true + host_step * (number > 10)))
        assert (published[-1] == upstream) == (stamper.fault == ClockFault.NONE)
        assert published[-2] < published[-1] <= true + 60 * NS
        assert stamper.for_withdrawal(number / 10 + 1) > published[-1]


def test_upstream_timestamps_are_kept_when_the_hosts_clock_steps_and_regained_after_their_own_step():
    stamper = Stamper(Timing.for_rate(10))

    def is_kept(number, shift=0, host=0):
        upstream = START + number * PERIOD + shift
        return stamper.for_frame(upstream, number / 10, START + number * PERIOD + host) == upstream

    assert all(is_kept(number, host=-3600 * NS * (number > 3)) for number in range(1, 10))
    kept = [is_kept(number, shift=-NS) for number in range(10, 40)]
    assert not kept[0]
    assert kept[-1]


def test_each_fault_of_the_upstream_timestamps_is_named_for_as_long_as_it_lasts():
    def faults(*stamps):
        stamper = Stamper(Timing.for_rate(10))
        for number, stamp in enumerate(stamps):
            stamper.for_frame(stamp, number / 10, START + number * PERIOD)
            yield stamper.fault

    assert list(faults(START, 0, START)) == [ClockFault.NONE, ClockFault.STAMP_ZERO, ClockFault.STAMP_BEHIND]
    an_hour_ahead = [START + 3600 * NS + number * PERIOD for number in range(3)]
    assert list(faults(*an_hour_ahead)) == [ClockFault.STAMP_AHEAD] * 3


def test_a_first_frame_with_no_timestamp_gets_the_hosts():
    assert Stamper(Timing.for_rate(10)).for_frame(0, 0.0, START) == START


def test_nothing_is_withdrawn_at_a_time_before_there_has_been_a_frame():
    assert Stamper(Timing.for_rate(10)).for_withdrawal(1000.0) == 0
