import numpy as np
import pytest

from nlbpm.pipeline.averaging import Averager, Filler
from nlbpm.pipeline.positions import Column, Samples
from nlbpm.pipeline.status import Status

CONNECTED = np.full(2, Status.STALE)


def samples(x, status=(0, 0)):
    status = np.array(status, np.int64)
    table = np.where(status <= 2, np.full((len(Column), 2), float(x)), np.nan)
    return Samples(table, status, np.ones((2, 4)))


def averager(length):
    made = Averager(2, stale_after=0.4)
    made.length = length
    return made


def test_invalid_samples_are_skipped_and_errors_shrink_with_the_number_kept():
    cycle = averager(3)
    assert cycle.add(samples(3), 0.0) is None
    assert cycle.add(samples(12, [Status.POOR_FIT, Status.NO_BEAM]), 0.1) is None
    result = cycle.add(samples(4), 0.2)
    assert result[Column.X] == pytest.approx([19 / 3, 3.5])
    assert result[Column.X_ERR] == pytest.approx([13 / 3, 2.5])
    assert result.status.tolist() == [Status.POOR_FIT, Status.OK]


def test_a_restart_keeps_nothing_of_the_cycle():
    cycle = averager(2)
    cycle.add(samples(100), 0.0)
    cycle.restart()
    assert cycle.add(samples(1), 0.1) is None
    assert cycle.add(samples(3), 0.2)[Column.X].tolist() == [2, 2]


def test_a_bpm_that_stopped_early_in_a_cycle_is_not_served_at_its_end():
    cycle = averager(10)
    results = [cycle.add(samples(1, [0, Status.STALE * (frame > 1)]), frame / 10) for frame in range(10)]
    assert results[-1].status.tolist() == [Status.OK, Status.STALE]
    assert np.isnan(results[-1].table[:, 1]).all()


def test_samples_from_before_an_outage_are_left_out_though_nothing_valid_was_published():
    cycle = averager(4)
    cycle.withdraw(CONNECTED, 0.0)
    cycle.add(samples(100), 0.1)
    cycle.add(samples(100), 0.2)
    assert not cycle.withdraw(CONNECTED, 1.0).any()
    cycle.add(samples(1), 3600.0)
    assert cycle.add(samples(3), 3600.1)[Column.X].tolist() == [2, 2]


def test_a_published_average_is_taken_back_without_waiting_for_the_cycle():
    cycle = averager(100)
    for frame in range(100):
        cycle.add(samples(1), frame / 10)
    taken_back = []
    for frame in range(100, 110):
        cycle.add(samples(2, [0, Status.NO_BEAM]), frame / 10)
        taken_back.append(cycle.withdraw(CONNECTED, frame / 10 + 0.01).tolist())
    assert taken_back == [[False, frame == 103] for frame in range(100, 110)]
    assert cycle.published.status.tolist() == [Status.OK, Status.NO_BEAM]
    assert cycle.published[Column.X][0] == 1
    assert cycle.withdraw(np.array([Status.DISCONNECTED, Status.STALE]), 10.92).tolist() == [True, False]


def test_everything_is_taken_back_once_when_frames_stop():
    cycle = averager(1)
    cycle.add(samples(1), 0.0)
    assert [cycle.withdraw(CONNECTED, now).all() for now in (0.39, 0.41, 0.5)] == [False, True, False]
    assert np.isnan(cycle.published.table).all()
    assert np.isnan(cycle.published.signals).all()


@pytest.mark.parametrize(
    ("policy", "expected"), [("nan", [np.nan, np.nan]), ("zero", [0, 0]), ("hold", [5, 0])]
)
def test_what_stands_in_for_an_unusable_value(policy, expected):
    fill = Filler(policy)
    fill(np.array([5.0, np.nan]))
    np.testing.assert_array_equal(fill(np.full(2, np.nan)), expected)
