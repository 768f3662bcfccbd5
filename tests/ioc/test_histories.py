"""The whole pipeline through histories that once gave a wrong or stale value with no alarm.

An oracle checks every valid output at every step, so most of these only add what must still be served.
"""

import numpy as np
import pytest

from support.histories import beam
from support.histories.beam import BPMS
from support.histories.history import ALL, History, make_ring

SYNCS = ["timestamp", "latest"]


def valid(history, suffix="X"):
    return history.oracle.each(suffix)[1].tolist()


@pytest.mark.parametrize("scales", [(1, 1), (1, 2)], ids=["the same gains", "new gains"])
def test_a_reload_each_second_does_not_keep_a_long_average_from_ending(scales, tmp_path):
    history = History(make_ring(tmp_path, 10))
    history.at(0.5, history.put, "AVERAGE", 30)
    for second in range(1, 20):
        history.at(second, history.reload, scales[second % 2])
    history.run(20)
    assert all(valid(history))
    assert history.oracle.number("ORBIT:FRAME") == 5 + 6


@pytest.mark.parametrize("sync", SYNCS)
@pytest.mark.parametrize("bpms", [ALL, (1, 2)])
def test_a_backlog_that_drains_slowly_is_not_fresh_until_it_has_drained(sync, bpms, tmp_path):
    history = History(make_ring(tmp_path, 10, sync=sync))
    history.at(1, history.stall, bpms, 10, 1.5)
    history.run(25)
    assert valid(history) == [bpm not in bpms for bpm in ALL]
    history.run(32)
    assert all(valid(history))


@pytest.mark.parametrize(
    ("rate", "periods"), [(100, 3), (100, -3), (100, 1), (100, -1), (1000, 2), (1000, -7)]
)
@pytest.mark.parametrize("bpms", [(2,), (0, 1, 2, 3)])
def test_a_clock_that_steps_by_whole_periods_is_left_out_until_it_is_right(rate, periods, bpms, tmp_path):
    history = History(make_ring(tmp_path, rate))
    history.at(0.1, history.step_clock, bpms, periods / rate)
    history.run(0.4)
    most_move_the_rings_time = len(bpms) > BPMS / 2 and periods > 0
    served = valid(history)
    assert served == [bpm not in bpms for bpm in ALL] or (
        most_move_the_rings_time and served == [bpm in bpms for bpm in ALL]
    )
    history.step_clock(bpms, -periods / rate)
    history.run(0.9)
    assert all(valid(history))


def test_a_bpm_that_is_enabled_in_a_short_stall_is_not_taken_for_out_of_step_at_its_next_lost_update(
    tmp_path,
):
    history = History(make_ring(tmp_path, 100))
    history.at(0.1, history.put, "B2:ENABLE", 0)
    history.at(0.205, history.put, "B2:ENABLE", 1)
    history.at(0.205, history.stall, [2], 0.013)
    history.at(0.205, history.stall, [5], 0.014)  # So the frame waits.
    history.at(0.215, history.spoil, [2], 0.01, "silent")
    history.run(0.3)
    assert all(valid(history))


def test_the_end_of_the_others_backlog_does_not_put_a_sound_bpm_out_of_step_for_good(tmp_path):
    history = History(make_ring(tmp_path, 1000))
    history.at(0.039, history.stall, [2, 3, 4, 5], 0.037, 3)
    history.at(0.097, history.spoil, [0], 0.005, "silent")
    history.run(0.3)
    assert all(valid(history))


@pytest.mark.parametrize("rates", [(10, None), (None, 10)], ids=["signals", "turns"])
@pytest.mark.parametrize("average", [1, 5])
def test_a_capture_just_after_a_put_to_the_mode_is_of_the_new_mode(rates, average, tmp_path):
    history = History(make_ring(tmp_path, *rates))
    history.put("AVERAGE", average)
    history.at(1.25, history.put, "MODE", 0)
    history.at(1.25, history.capture)
    history.run(2.5)
    assert np.abs(history.oracle.array("ORBIT:DIFF:X")).max() < 0.01  # y creeps, and the linear x with it
    assert np.abs(history.oracle.array("ORBIT:REF:X") - beam.X).max() > 0.05


@pytest.mark.parametrize("policy", ["hold", "zero"])
def test_a_bpm_without_a_reference_has_no_difference_whatever_is_served_for_unusable_values(policy, tmp_path):
    history = History(make_ring(tmp_path, 10, invalid_value=policy))
    history.at(0.5, history.spoil, [3], 0.5, "dark")
    history.at(0.8, history.capture)
    history.run(1.5)
    assert all(valid(history))
    assert np.isnan(history.oracle.array("ORBIT:DIFF:X")).tolist() == [bpm == 3 for bpm in ALL]


def test_a_slow_lockins_phase_goes_with_its_position(tmp_path):
    history = History(make_ring(tmp_path, 10, lockin_rate=0.2))
    history.run(6)
    assert all(valid(history, "PHASE_X"))
    history.spoil([1], 1, "dark")
    history.run(6.2)
    assert valid(history, "PHASE_X") == [bpm != 1 for bpm in ALL]


@pytest.mark.parametrize(("threads", "keeps_up"), [(1, False), (2, True)])
def test_with_two_threads_a_shot_is_fitted_during_the_optics_of_the_one_before(threads, keeps_up, tmp_path):
    history = History(make_ring(tmp_path, turns_rate=2, threads=threads), fitting_time=0.4)
    history.run(10)
    assert (history.bench.service.shots.dropped == 0) == keeps_up
    assert (history.bench.store.number("T:RECORDS") >= 18) == keeps_up


def test_a_pause_of_the_ioc_during_a_fit_counts_towards_the_records_age(tmp_path):
    history = History(make_ring(tmp_path, turns_rate=2), fitting_time=0.1)
    history.at(2.06, history.pause_ioc, 3)
    history.at(2.06, history.spoil, ALL, 5, "silent")
    history.run(2.05)
    assert history.oracle.each("TBT:X")[1].all()
    history.run(5.5)
    assert not history.oracle.each("TBT:X")[1].any()


def test_a_stream_of_puts_to_one_mask_starves_nobody(tmp_path):
    history = History(make_ring(tmp_path, 10, turns_rate=1), fitting_time=0.05)
    for count in range(8 * 28):
        history.at(0.5 + count / 28, history.put, "B2:MASK", count % 2)
    for second in range(1, 9):
        history.run(second + 0.3)
        assert np.delete(history.oracle.record_readings(), 2).tolist() == [second] * (BPMS - 1)


def test_a_bpm_that_posts_seldom_does_not_slow_the_ring_under_latest(tmp_path):
    history = History(make_ring(tmp_path, 10, sync="latest"))
    history.every(0.3, 0.05, 10, history.spoil, [4], 0.2, "silent")
    history.run(1)
    before = history.bench.frames
    history.run(10)
    assert history.bench.frames - before == 90


def test_after_a_pause_of_the_ring_a_bpm_that_has_rebooted_does_not_make_the_frame_alone(tmp_path):
    history = History(make_ring(tmp_path, 10))
    history.at(1, history.spoil, ALL, 5, "silent")
    history.at(3, history.reconnect, [0], 1, True)
    history.run(6.05)
    assert all(valid(history))


@pytest.mark.parametrize("turns_rate", [0.01, "triggered"])
@pytest.mark.parametrize("sync", SYNCS)
class TestShots:
    def test_two_kicks_are_never_one_shot(self, turns_rate, sync, tmp_path):
        history = History(make_ring(tmp_path, 10, turns_rate, sync=sync))
        history.every(3, 1, 5, history.trigger, "turns")
        history.at(7.0, history.trigger, "turns", ALL[:3])
        history.at(7.5, history.trigger, "turns", ALL[3:])
        history.run(10)
        assert valid(history, "PHASE_X") == [False] * 3 + [True] * 3
        assert history.oracle.number("RECORDS") == 4

    def test_no_shot_is_lost_to_a_boot_a_reboot_or_a_lone_trigger(self, turns_rate, sync, tmp_path):
        history = History(make_ring(tmp_path, None, turns_rate, sync=sync))
        history.at(1, history.trigger, "turns", ALL, 0.001)
        history.run(2)
        assert history.oracle.record_readings().tolist() == [0] * BPMS
        history.idle(299)
        history.at(300, history.reconnect, [0], 1, True)
        history.at(305, history.trigger, "turns", ALL, 0.001)
        history.run(306)
        assert history.oracle.record_readings().tolist() == [1] * BPMS
        history.trigger("turns", [4])
        history.run(310)
        assert history.oracle.record_readings().tolist() == [1, 1, 1, 1, 2, 1]
        assert all(valid(history, "PHASE_X"))


def test_a_record_that_is_fetched_after_a_reconnection_is_as_old_as_its_shot(tmp_path):
    history = History(make_ring(tmp_path, 1, 0.2))
    history.at(0.5, history.reconnect, [0], 5)
    history.at(1, history.trigger, "turns")
    history.run(7)
    assert all(valid(history, "TBT:X"))
    history.run(1.5 + history.ring.turns_timing.stale_after)
    assert not any(valid(history, "TBT:X"))


def test_a_triggered_shot_is_held_with_its_age_and_fitted_again_after_each_put(tmp_path):
    history = History(make_ring(tmp_path, None, "triggered"))
    history.at(1, history.trigger, "turns")
    history.run(2)
    history.idle(101)
    assert history.oracle.number("TBT:AGE") == pytest.approx(100, abs=0.6)
    puts = [
        ("MODE", 0),
        ("B1:MASK", 2),
        ("B1:MASK", 0),
        ("B2:OFFSET_X", 0.5),
        ("B3:ENABLE", 0),
        ("B3:ENABLE", 1),
    ]
    for put in puts:
        history.put(*put)
        history.run(history.now + 0.1)
        for suffix in ("X", "TBT:X", "PHASE_X"):
            assert valid(history, suffix) == history.oracle.enabled.tolist()
    history.reload(2)
    history.run(history.now + 0.1)
    assert (history.oracle.record_readings().tolist(), history.oracle.number("RECORDS")) == ([0] * BPMS, 1)


@pytest.mark.parametrize("deadline", [5, 1], ids=["awaited", "late"])
def test_bpms_that_stamp_at_readout_make_one_shot(deadline, tmp_path):
    history = History(make_ring(tmp_path, 10, "triggered", turns_tolerance=3, turns_deadline=deadline))
    history.at(1, history.trigger, "turns", ALL, 3)
    history.run(2.5)
    assert any(valid(history, "TBT:X")) == (deadline == 1)
    history.run(4)
    assert all(valid(history, "PHASE_X"))
    assert history.oracle.number("RECORDS") == 1
