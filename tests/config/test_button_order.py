from itertools import permutations

import pytest

from nlbpm.config.button_order import PAPER_LABELS, parse_button_order
from nlbpm.errors import InputError


def test_abcd_runs_anticlockwise_from_the_upper_right():
    assert parse_button_order(" abcd").to_paper(list("ABCD")).tolist() == list("CDBA")


def test_every_order_goes_to_the_papers_and_back_and_reads_its_own_name():
    for labels in permutations(PAPER_LABELS):
        order = parse_button_order(labels)
        assert tuple(order.to_paper(labels)) == ("-x-y", "+x-y", "-x+y", "+x+y")
        assert tuple(order.from_paper(PAPER_LABELS)) == labels
        assert parse_button_order(str(order)) == order


def test_corners_may_be_typed_or_pasted():
    assert parse_button_order("[−X−Y, '+x−y'; -x+y +x+y]") == parse_button_order("Paper")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ABDC", "not a button order"),
        ("-x-y,+x-y", "4 corners, not 2"),
        ("-x-y,-x-y,-x+y,+x+y", r"lacks \+x-y"),
    ],
)
def test_a_wrong_order_is_explained(text, message):
    with pytest.raises(InputError, match=message):
        parse_button_order(text)
