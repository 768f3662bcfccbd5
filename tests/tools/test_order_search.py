import numpy as np
import pytest

import nlbpm
from nlbpm.config.button_order import parse_button_order
from nlbpm.tools.check.order_search import better_for_all, better_order, fit_orders

PAPER, ABCD = parse_button_order("paper"), parse_button_order("ABCD")


def ring_of_fits(orbit, motion, wired, count=100):
    """Uncalibrated arc BPMs, taken to be in the paper's order. `orbit` is the rms of x, in mm."""
    rng, arc, turn = np.random.default_rng(0), nlbpm.load_map("cesr-arc"), np.arange(30)
    fits = []
    for _ in range(count):
        x = np.clip(rng.normal(0, orbit), -20, 20) + motion[0] * np.cos(3.49 * turn)
        y = rng.normal(0, min(orbit, 1)) + motion[1] * np.cos(4.0 * turn)
        signals = 1.3e5 * arc.signals(x, y) * rng.normal(1, 0.04, 4) + rng.normal(0, 9, (30, 4))
        fits.append(fit_orders(arc, wired.from_paper(signals)))
    return fits


@pytest.mark.parametrize(("orbit", "motion"), [(0.3, (0, 0)), (8, (0, 0)), (1, (3, 0)), (6, (5, 3))])
def test_gain_errors_raise_no_false_warning(orbit, motion):
    fits = ring_of_fits(orbit, motion, PAPER)
    assert better_for_all(fits, PAPER) is None
    assert not any(better_order(each, PAPER) for each in fits)


def test_motion_shows_a_wrong_order_at_every_bpm():
    assert {better_order(each, PAPER).order for each in ring_of_fits(1, (2, 1), ABCD, 30)} == {ABCD}


def test_a_ring_at_rest_shows_a_wrong_order_by_its_orbit():
    assert better_for_all(ring_of_fits(3, (0, 0), ABCD), PAPER).order == ABCD


def test_real_readings_suit_their_stated_order(real_data):
    rows = [line.split() for line in real_data("cesr-buttons.txt").read_text().splitlines()]
    signals = np.array([row[13:17] for row in rows if len(row) > 17], float)
    order, arc = parse_button_order("[-x+y, -x-y, +x-y, +x+y]"), nlbpm.load_map("cesr-arc")
    for block in np.split(signals, 3):
        assert better_order(fit_orders(arc, order.to_paper(block)), order) is None
