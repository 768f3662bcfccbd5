import numpy as np
import pytest

from nlbpm.pipeline.averaging import Averager, Filler
from nlbpm.pipeline.positions import Column, Samples
from nlbpm.pipeline.status import Status


def samples(x, status=(0, 0)):
    status = np.array(status, np.int64)
    table = np.where(status <= 2, np.full((len(Column), 2), float(x)), np.nan)
    return Samples(table, status, np.ones((2, 4)))


def test_invalid_samples_are_skipped_and_errors_shrink_with_the_number_kept():
    cycle = Averager(2)
    assert cycle.add(samples(3), 3) is None
    assert cycle.add(samples(12, [Status.POOR_FIT, Status.NO_BEAM]), 3) is None
    result = cycle.add(samples(4), 3)
    assert result[Column.X] == pytest.approx([19 / 3, 3.5])
    assert result[Column.X_ERR] == pytest.approx([13 / 3, 2.5])
    assert result.status.tolist() == [Status.POOR_FIT, Status.OK]


def test_what_is_forgotten_is_left_out_and_the_cycle_goes_on():
    cycle = Averager(2)
    cycle.add(samples(100), 3)
    cycle.forget(np.array([True, False]))
    assert cycle.add(samples(1), 3) is None
    assert cycle.add(samples(4), 3)[Column.X].tolist() == [2.5, 35]


@pytest.mark.parametrize(
    ("policy", "expected"), [("nan", [np.nan, np.nan]), ("zero", [0, 0]), ("hold", [5, 0])]
)
def test_what_is_served_for_an_unusable_value(policy, expected):
    fill = Filler(policy)
    fill(np.array([5.0, np.nan]))
    np.testing.assert_array_equal(fill(np.full(2, np.nan)), expected)
