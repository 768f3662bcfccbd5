"""The whole pipeline through seeded random histories of faults and puts, with the oracle at every step.

NLBPM_HISTORIES=200 runs that many of each ring, where the suite runs a few.
"""

import math
import os

import numpy as np
import pytest

from support.histories.beam import BPMS, NAMES
from support.histories.history import ALL, History, make_ring

SEEDS = range(int(os.environ.get("NLBPM_HISTORIES", 2)))
# Each with the seconds for which its faults go on.
RINGS = {
    "1 Hz": ({"rate": 1, "lockin_rate": 0.2}, 60),
    "10 Hz": ({"rate": 10, "lockin_rate": 2}, 12),
    "100 Hz": ({"rate": 100}, 3),
    "1000 Hz": ({"rate": 1000}, 0.6),
    "streamed shots": ({"turns_rate": 2}, 15),
    "overlapping shots": ({"turns_rate": 2, "threads": 2}, 15),
    "slow shots": ({"rate": 1, "turns_rate": 0.2}, 40),
    "triggered shots": ({"turns_rate": "triggered"}, 40),
}


class Script:
    """Draws what happens, and tells the oracle where a fault hides another in a way that nothing could see."""

    def __init__(self, history, seconds):
        self.history, self.rng, self.seconds = history, history.rng, seconds
        self.timing = history.ring.orbit_timing
        self.misled = []  # BPMs that were enabled in a fault, and may have taken a wrong clock for right
        self.shots = history.ring.turns_timing if "turns" in history.kinds else None

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def some_bpms(self):
        return sorted(self.rng.permutation(BPMS)[: self.pick(1, 1, 2, 3, 4, BPMS)].tolist())

    def a_while(self):
        return self.seconds * self.pick(0.005, 0.02, 0.1, 0.3) * self.rng.uniform(0.5, 1.5)

    def is_behind(self, bpm):
        link = self.history.links[bpm]
        return bool(link.stalls) or link.last_arrival > self.history.now + 1e-3

    def stall(self):
        self.history.stall(
            self.some_bpms(), self.a_while(), self.pick(1.5, 3, math.inf), self.pick(False, False, True)
        )

    def pause(self):
        self.history.pause_ioc(self.a_while())

    def step(self, bpms=None, seconds=None):
        periods = self.pick(0.1, 0.4, 0.9, 1, 1, 2, 3, 3, 10, 1e3, 1e7) * self.pick(-1, 1)
        bpms, seconds = bpms or self.some_bpms(), seconds or periods * self.timing.period
        self.history.step_clock(bpms, seconds)
        # With no rhythm to go by, a clock may be off by the time between two kicks, or hide the next delay.
        if self.shots and self.shots.single_shots:
            hides = 0.5 < abs(seconds) < self.seconds or (seconds > 0 and not self.shots.by_timestamp)
            self.history.oracle.may_be_out_of_step[bpms] |= hides
            self.history.oracle.hidden_delay[bpms] += np.clip(seconds, 0, self.seconds)
        for bpm in filter(self.is_behind, bpms):
            self.history.oracle.may_be_out_of_step[bpm] = True
            if 0 < seconds < self.seconds:
                self.history.oracle.hidden_delay[bpm] += seconds

    def reconnect(self):
        self.history.reconnect(self.some_bpms(), self.a_while(), booted=self.pick(False, True))

    def spoil(self):
        self.history.spoil(self.some_bpms(), self.a_while(), self.pick("silent", "dark", "invalid"))

    def put(self):
        history, bpm = self.history, self.rng.integers(BPMS)
        name = NAMES[bpm]
        action = self.pick(
            (history.put, "MODE", self.pick(0, 1)),
            (history.put, "AVERAGE", self.pick(1, 1, 3, 10)),
            (history.put, f"{name}:MASK", self.pick(0, 0, 1, 4)),
            (history.put, f"{name}:OFFSET_X", self.pick(0, 0.25, -0.5)),
            (history.reload, self.pick(1, 2, 4)),
            (history.capture,),
            (self.toggle, bpm),
        )
        history.at(history.now, *action)

    def toggle(self, bpm):
        """This tells the IOC that the BPM's timing is right as it is, so it is done only when that is so."""
        history = self.history
        if all(link.clock_error == 0 for link in history.links):
            history.at(history.now, history.put, f"{NAMES[bpm]}:ENABLE", 0)
            history.at(history.now + self.a_while(), self.enable, bpm)

    def enable(self, bpm):
        history = self.history
        if self.is_behind(bpm) or any(link.clock_error != 0 for link in history.links):
            history.oracle.may_be_out_of_step[bpm] = True
            self.misled.append(bpm)
        history.at(history.now, history.put, f"{NAMES[bpm]}:ENABLE", 1)

    def write(self):
        history, start = self.history, 4 * self.timing.period + 0.02
        for time in self.rng.uniform(start, start + self.seconds, 16):
            kinds = (self.stall, self.stall, self.pause, self.step, self.step, self.reconnect, self.spoil)
            history.at(time, self.pick(*kinds, *[self.put] * 6))
        if self.shots and self.shots.single_shots:
            for time in range(1, round(start + self.seconds), 2):
                history.at(
                    time + self.rng.random(), history.trigger, "turns", self.pick(ALL, ALL, self.some_bpms())
                )
        return start + self.seconds

    def heal(self):
        """Returns when every fault has passed."""
        history = self.history
        history.run(history.now + 0.5 * self.seconds)
        while any(map(self.is_behind, ALL)) and "turns" not in history.kinds:
            history.run(history.now + 0.1 * self.seconds)
        for bpm, link in enumerate(history.links):
            link.stalls = []
            history.run(max(link.last_arrival, history.now))
            if link.clock_error:
                self.step([bpm], -link.clock_error)
        for bpm in self.misled:
            history.run(history.now + 0.2)  # The operator acts once the clocks are right, not as they step.
            history.put(f"{NAMES[bpm]}:ENABLE", 0)
            history.put(f"{NAMES[bpm]}:ENABLE", 1)
        history.put("AVERAGE", 1)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("sync", ["timestamp", "latest"])
@pytest.mark.parametrize("ring", RINGS)
def test_no_valid_value_is_stale_or_wrong_and_all_are_valid_again_in_the_end(ring, sync, seed, tmp_path):
    keys, seconds = RINGS[ring]
    policy = ("nan", "hold", "zero")[(seed + (sync == "latest")) % 3]
    fitting_time = 0.3 if "threads" in keys else 0.02  # for the fit, and again for the optics
    history = History(make_ring(tmp_path, sync=sync, invalid_value=policy, **keys), seed, fitting_time)
    script = Script(history, seconds)
    history.run(script.write())
    script.heal()

    slowest = max(
        timing.period for timing in history.kinds.values() if not timing.single_shots or timing.triggered
    )
    history.run(history.now + 1.1 + 6 * slowest)
    if script.shots and script.shots.single_shots:
        for _ in range(
            1 if sync == "timestamp" else 2
        ):  # A step back costs one, when clocks are not compared.
            history.trigger("turns")
            history.run(history.now + 1.5)
    expected = ["X", *["TBT:X"] * ("turns" in history.kinds), *["PHASE_X"] * bool(history.ring.optics)]
    for suffix in expected:
        assert history.oracle.each(suffix)[1].all(), suffix
