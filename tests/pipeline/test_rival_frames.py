"""Which frame goes out when groups of BPMs disagree on the time, and who is waited for."""

from nlbpm.pipeline.status import InputFault
from support.frames import NS, PERIOD, START, Bench, members, number_of, updates

HOUR = 3600 * NS


def send(bench, number, bpms, clock_error=0, late=0.0):
    """One reading, and the frames that go out by its deadline."""
    now = number / 10 + late
    return bench.add(updates(number, bpms, START + number * PERIOD + clock_error), now) + bench.expire(
        now + 0.051
    )


def test_a_frame_on_time_is_no_rival_of_the_last_though_they_share_no_bpm():
    bench = Bench(bpms=4)
    bench.run([0, 1])
    [first] = bench.run([2], lambda bpm, true: true if bpm < 3 else None)
    [second] = bench.run([3], lambda bpm, true: true if bpm == 3 else None)
    assert (members(first), members(second), number_of(second)) == ([0, 1, 2], [3], 3)
    assert bench.assembler.faults(0.36).tolist() == [InputFault.NO_DATA] * 3 + [InputFault.NONE]


def test_a_late_frame_of_the_last_ones_bpms_is_no_rival_of_it():
    bench = Bench()
    bench.run(range(3))
    [frame] = send(bench, 3, [0, 1, 2, 3], late=0.04)
    assert (number_of(frame), members(frame)) == (3, [0, 1, 2, 3])


def test_a_few_bpms_make_the_first_frame_if_no_others_come():
    [frame] = send(Bench(), 0, [0, 1])
    assert members(frame) == [0, 1]


def test_one_bad_clock_cannot_move_the_rings_time_in_a_gap_between_frames():
    bench = Bench()
    bench.run(range(3))
    assert send(bench, 5, [4], HOUR) == []
    [frame] = send(bench, 6, [0, 1, 2, 3])
    assert (frame.stamp, members(frame)) == (START + 6 * PERIOD, [0, 1, 2, 3])


def test_bpms_with_another_clock_take_over_once_those_that_made_the_frames_are_silent():
    bench = Bench()
    bench.run(range(3))
    bench.run(range(3, 6), lambda bpm, true: true + HOUR * (bpm >= 2) if bpm < 4 else None)
    last = bench.run(range(6, 14), lambda bpm, true: true + HOUR if bpm in (2, 3) else None)[-1]
    assert (number_of(last), members(last)) == (13, [2, 3])


def test_most_of_the_ring_moves_its_time_after_a_gap_though_the_last_frame_was_of_others():
    bench = Bench()
    bench.run(range(3))
    send(bench, 3, [0, 1])
    [frame] = send(bench, 6, [2, 3, 4], HOUR)
    assert members(frame) == [2, 3, 4]


def test_of_two_rivals_the_larger_goes_out_though_the_smaller_is_due_first():
    bench = Bench()
    bench.add(updates(0, [0], START - HOUR), 0.0)
    bench.add(updates(0, [1, 2, 3]), 0.01)
    assert bench.expire(0.055) == []
    assert [members(frame) for frame in bench.expire(0.065)] == [[1, 2, 3]]


def test_after_a_pause_of_the_whole_ring_a_bpm_that_had_missed_frames_is_waited_for_again():
    bench = Bench()
    bench.run(range(2))
    bench.run(range(2, 6), lambda bpm, true: true if bpm < 4 else None)
    bench.expire(0.59)
    assert len(bench.add(updates(6, range(4)), 0.6)) == 1
    bench.expire(2.0)
    assert [members(frame) for frame in bench.run([30])] == [[0, 1, 2, 3, 4]]


def test_a_bpm_that_has_missed_frames_is_not_waited_for_in_a_frame_that_opened_after_a_pause():
    bench = Bench()
    bench.run(range(2))
    bench.run(range(2, 6), lambda bpm, true: true if bpm < 4 else None)
    bench.add(updates(30, [0]), 3.0)
    bench.expire(3.001)
    assert [members(frame) for frame in bench.add(updates(30, [1, 2, 3]), 3.002)] == [[0, 1, 2, 3]]


def test_a_bpm_that_has_fallen_silent_in_a_pause_of_the_ring_is_waited_for_only_once():
    bench = Bench()
    bench.run(range(2))
    assert [members(frame) for frame in send(bench, 30, range(4))] == [[0, 1, 2, 3]]
    assert len(bench.add(updates(31, range(4)), 3.1)) == 1
