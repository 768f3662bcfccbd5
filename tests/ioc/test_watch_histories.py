"""A button changes in the whole service. At every step the oracle holds each valid value against the true beam."""

import numpy as np
import pytest

from nlbpm.pipeline.status import InputFault, RecordFault
from support.histories.beam import BPMS
from support.histories.history import ALL, History, make_ring

WEAK = 2
OTHERS = [bpm != WEAK for bpm in ALL]
SERVED_OF_A_SHOT = ("TBT:X", "PHASE_X")


class WeakButton(History):
    """The first button of one BPM has this `factor`."""

    factor = 1.0

    def _send(self, kind, bpm, number, values):
        if bpm == WEAK:
            values = values.copy()
            values[0] *= self.factor
        super()._send(kind, bpm, number, values)

    def go(self, seconds=0.5, factor=None):
        self.factor = factor or self.factor
        self.run(self.now + seconds)

    def shoot(self, factor=None):
        self.factor = factor or self.factor
        self.trigger("turns")
        self.go(3)

    def valid(self, *suffixes):
        """The same for all these PVs of each BPM."""
        first, *others = (self.oracle.each(suffix)[1].tolist() for suffix in suffixes)
        assert others == [first] * len(others)
        return first

    def value(self, suffix):
        return self.oracle.number(f"B{WEAK}:{suffix}")

    def accept(self, suffix):
        """From here on the BPM is wrong with the operator's leave, which the oracle cannot know."""
        self.oracle.check = self.oracle.check_orbit = lambda *_, **__: None
        self.bench.put(suffix, 1)
        self.go()


@pytest.mark.parametrize("average", [1, 7])
def test_no_put_brings_back_a_frame_of_a_weak_button_and_its_lockin_phase_goes_too(average, tmp_path):
    history = WeakButton(make_ring(tmp_path, 10, lockin_rate=10))
    history.put("AVERAGE", average)
    history.go(2)
    history.go(2, factor=0.9)
    for mode in (0, 1):
        history.put("MODE", mode)
        assert history.valid("X") == OTHERS
    history.go()
    assert history.valid("X", "PHASE_X") == OTHERS
    assert history.value("INPUT_FAULT") == InputFault.GAIN_CHANGED
    history.put(f"B{WEAK}:MASK", 1)
    history.go(2)
    assert all(history.valid("X"))
    history.put(f"B{WEAK}:MASK", 0)
    history.go(2)
    assert history.valid("X") == OTHERS
    history.go(2, factor=1)
    assert all(history.valid("X", "PHASE_X"))
    assert history.value("INPUT_FAULT") == InputFault.NONE


def test_a_put_in_mid_average_does_not_refit_a_frame_whose_alarm_has_gone(tmp_path):
    history = WeakButton(make_ring(tmp_path, 10))
    history.put("AVERAGE", 10)
    history.go(1.85)
    history.go(0.1, factor=0.9)
    assert history.oracle.number("ORBIT:FRAME") == 2
    history.go(0.3, factor=1)
    history.put("MODE", 0)
    assert history.valid("X") == OTHERS


def test_a_held_shot_keeps_the_verdict_of_its_own_time(tmp_path):
    history = WeakButton(make_ring(tmp_path, 10, "triggered"))
    history.go(1)
    history.shoot()
    history.go(factor=0.9)
    history.put("MODE", 0)
    history.go()
    assert (history.valid("X"), history.valid(*SERVED_OF_A_SHOT)) == (OTHERS, [True] * BPMS)

    history.shoot()
    history.go(factor=1)
    history.put("MODE", 1)
    history.bench.put("ACCEPT", 1)
    history.go()
    assert (history.valid("X"), history.valid(*SERVED_OF_A_SHOT)) == ([True] * BPMS, OTHERS)
    assert history.value("TBT:FAULT") == RecordFault.GAIN_CHANGED
    history.put(f"B{WEAK}:MASK", 1)
    history.go()
    assert all(history.valid("TBT:X"))


@pytest.mark.parametrize("remedy", ["ACCEPT", f"B{WEAK}:ACCEPT", "new gains"])
def test_in_a_ring_of_triggered_shots_a_remedy_makes_the_held_shot_the_normal_one(remedy, tmp_path):
    history = WeakButton(make_ring(tmp_path, turns_rate="triggered"))
    history.go()
    for _ in range(4):
        history.shoot()
    history.shoot(factor=0.9)
    history.put("B0:OFFSET_X", 0.1)
    history.bench.put("B0:ACCEPT", 1)
    history.go()
    assert history.valid("X", *SERVED_OF_A_SHOT) == OTHERS
    assert history.oracle.array("TBT:ORBIT:VALID").tolist() == OTHERS

    if remedy == "new gains":
        gains = np.ones((BPMS, 4))
        gains[WEAK, 0] = 0.9
        history.bench.reload(gains)
        history.go()
    else:
        history.accept(remedy)
    assert all(history.valid("X", "TBT:X"))
    assert history.value("GAIN_CHANGE") == 0
    history.shoot(factor=1)
    assert history.valid("X", "TBT:X") == OTHERS
    assert abs(history.value("GAIN_CHANGE")) == pytest.approx(0.11, abs=0.02)


@pytest.mark.parametrize("rate", [None, 10], ids=["turns alone", "with frames"])
def test_refits_are_no_repeats_but_a_record_that_comes_three_times_is(rate, tmp_path):
    history = WeakButton(make_ring(tmp_path, rate, "triggered", noise=2))
    history.go()
    history.shoot()
    for mode in (0, 1, 0, 1):
        history.put("MODE", mode)
        history.bench.put("ACCEPT", 1)
        history.go()
    assert all(history.valid("X", "TBT:X"))
    history.accept("ACCEPT")
    for served in (True, False):
        for bpm, link in enumerate(history.links):
            history._send("turns", bpm, 0, link.stored["turns"][0])
        history.go(3)
        assert history.valid("TBT:X") == [served] * BPMS
        assert history.valid("X") == [served or rate is not None] * BPMS
    assert history.value("TBT:FAULT") == RecordFault.REPEATED
