import numpy as np
import pytest

import nlbpm
from nlbpm.errors import InputError

GAINS = np.array([1.1, 0.95, 1.06, 1.02])
IDEAL = 1e-3 * np.array([[0, 9, 2, 1], [9, 0, 1, 2], [2, 1, 0, 9], [1, 2, 9, 0]])
MEASURED = IDEAL * np.outer(GAINS, GAINS)


def test_any_six_couplings_give_the_papers_formulas():
    u12, u13, u14, u23, u24, u34 = six = np.random.default_rng(0).uniform(0.5, 2, 6)
    matrix = np.zeros((4, 4))
    matrix[np.triu_indices(4, 1)] = six
    squares = [1, u23 * u24 / (u13 * u14), u23 * u34 / (u12 * u14), u24 * u34 / (u12 * u13)]
    found = nlbpm.gains_from_coupling(matrix)
    np.testing.assert_allclose(found.gains, np.sqrt(squares))
    assert np.isnan(found.worst_disagreement)


@pytest.mark.parametrize(
    "matrix", [MEASURED, np.tril(MEASURED), MEASURED + np.eye(4), MEASURED * np.exp(2j), MEASURED.tolist()]
)
def test_the_true_gains_come_back(matrix):
    np.testing.assert_allclose(nlbpm.gains_from_coupling(matrix).gains, GAINS / GAINS[0])


def test_both_directions_are_used_and_compared():
    matrix = MEASURED.copy()
    matrix[1, 2] *= 1.01
    matrix[2, 1] /= 1.01
    found = nlbpm.gains_from_coupling(matrix)
    np.testing.assert_allclose(found.gains, GAINS / GAINS[0])
    assert found.worst_disagreement == found.disagreement[1, 2] == pytest.approx(0.02, rel=0.01)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.where(IDEAL == 1e-3, 0, MEASURED), "buttons 1 and 4 is missing"),
        (-MEASURED, "negative"),
        (np.where(IDEAL == 1e-3, np.inf, MEASURED), "infinite"),
        (MEASURED[:3], "4 × 4"),
        ("text", "4 × 4"),
    ],
)
def test_a_wrong_matrix_is_an_error(matrix, message):
    with pytest.raises(InputError, match=message):
        nlbpm.gains_from_coupling(matrix)
