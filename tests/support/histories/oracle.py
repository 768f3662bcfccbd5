"""What must hold of every value that has no INVALID alarm. It reads the PVs, and knows the history's truth."""

import math

import numpy as np

from nlbpm.pipeline.status import Status
from support.histories import beam
from support.histories.beam import BPMS, NAMES
from support.libca import INVALID

_MICRON = 1e-3
_SLACK = 0.06  # seconds between two looks at the clock, and on the way
_LONGEST_FIT = 0.1


class Oracle:
    def __init__(self, history):
        self.history, self.store = history, history.bench.store
        self.linear, self.average, self.gain = False, 1, 1
        self.enabled, self.masked, self.offset = np.ones(BPMS, bool), np.zeros(BPMS, bool), np.zeros(BPMS)
        self.hidden_delay = np.zeros(BPMS)  # what a step of the clock may hide; see docs/reference/faults.md
        self.may_be_out_of_step = np.zeros(BPMS, bool)  # the same
        self.valid_seen = dict.fromkeys(("orbit", "record", "trajectory", "optics"), 0)
        self._newest_sound = {kind: np.full(BPMS, -np.inf) for kind in history.kinds}
        self._orbit_kind = "signals" if "signals" in history.kinds else "turns"
        self._frame, self._frames_before, self._cycle_began, self._averaged_from = 0, 0, None, None
        self._indices = {}

    def expect(self, suffix, value):
        name, _, field = suffix.rpartition(":")
        if field == "MODE":
            self.linear = not value
        elif field == "AVERAGE":
            self.average = value
        elif field == "RELOAD":
            self.gain = value
        elif name in NAMES:
            {"ENABLE": self.enabled, "MASK": self.masked, "OFFSET_X": self.offset}[field][
                NAMES.index(name)
            ] = value

    def delivered(self, kind, bpm, numbers):
        if numbers:
            self._newest_sound[kind][bpm] = self.history.taken_at[kind][numbers[-1]]

    def number(self, suffix):
        return self.store.number(f"T:{suffix}")

    def array(self, suffix):
        return np.array(self.store.arrays[self.store.index[f"T:{suffix}"]])

    def each(self, suffix):
        """Every BPM's value of a PV, and whether it is valid."""
        if suffix not in self._indices:
            self._indices[suffix] = np.array([self.store.index[f"T:{name}:{suffix}"] for name in NAMES])
        cells = self.store.cells[self._indices[suffix]]
        return cells["value"], cells["severity"] != INVALID

    def require(self, condition, what, **facts):
        assert np.all(condition), (
            f"at {self.history.now:.4f} s: {what}: {np.logical_not(condition) * 1} {facts}"
        )

    def check(self, reviewed=False):
        """Only a review need notice that time has passed, or that a BPM has gone."""
        self.check_orbit(reviewed)
        if "turns" in self.history.kinds:
            self._check_records(reviewed)
        if "lockin" in self.history.kinds:
            self._check_lockin(reviewed)

    def _taken_at(self, kind, y):
        times = self.history.taken_at[kind]
        readings = np.clip(beam.reading_of(y, len(times) - 1), 0, len(times) - 1)
        return readings, np.array([times[int(reading + 0.5)] for reading in readings])

    def _lifetime(self, kind):
        fitting = max(_LONGEST_FIT, 2 * self.history.fitting_time) if kind == "turns" else 0
        return 1.02 * self.history.kinds[kind].stale_after + _SLACK + fitting + self.hidden_delay

    def _check_sources(self, kind, valid, reviewed, outlives_link=False):
        self.require(self.enabled[valid], "a disabled BPM is valid")
        if reviewed and not outlives_link:
            self.require(
                np.array([link.is_up for link in self.history.links])[valid], "a BPM that is down is valid"
            )

    def _check_one_reading(self, kind, taken_at, valid):
        timing, times = self.history.kinds[kind], taken_at[~self.may_be_out_of_step[valid]]
        if len(times) and (timing.by_timestamp or timing.single_shots):
            self.require(
                np.ptp(times) <= 2.01 * timing.tolerance, f"readings of {kind} are mixed", times=times
            )

    def _follow_cycle(self):
        frames, now = self.history.bench.frames, self.history.now
        if frames > self._frames_before and self._cycle_began is None:
            self._cycle_began = now
        if self.number("ORBIT:FRAME") != self._frame:
            self._averaged_from = self._cycle_began if frames - self._frames_before > 1 else None
            self._frame, self._frames_before, self._cycle_began = self.number("ORBIT:FRAME"), frames, None
            self._longest_cycle = self.average
        self._longest_cycle = max(self.average, getattr(self, "_longest_cycle", 1))
        self.require(frames - self._frames_before < self._longest_cycle, "a cycle does not end")
        return self._cycle_began is not None or self._averaged_from is not None

    def check_orbit(self, reviewed=False):
        kind, now, averaging = self._orbit_kind, self.history.now, self._follow_cycle()
        x, valid = self.each("X")
        self.require(valid == self.array("ORBIT:VALID"), "ORBIT:VALID and the alarms disagree")
        if not valid.any():
            return
        self.valid_seen["orbit"] += valid.sum()
        self._check_sources(kind, valid, reviewed)
        fitted_x, linear_x, y, q, status = (
            self.each(name)[0][valid] for name in ("NONLINEAR_X", "LINEAR_X", "NONLINEAR_Y", "Q", "STATUS")
        )
        self.require(np.abs(fitted_x - (beam.X - self.offset)[valid]) < _MICRON, "x is wrong", x=fitted_x)
        self.require(
            np.abs(x[valid] - (linear_x if self.linear else fitted_x)) < 1e-6, "x is of the other mode"
        )
        self.require(self.number("ORBIT:MODE") != self.linear, "ORBIT:MODE is wrong")
        self.require(np.abs(q * self.gain / beam.CHARGE - 1.1) < 0.2, "q is of other gains", q=q)
        self.require((status == Status.THREE_BUTTONS) >= self.masked[valid], "a masked button was used")
        self.require(self.array("ORBIT:XY")[:BPMS][valid] == x[valid], "the vector and the scalars disagree")
        differences = (self.array("ORBIT:DIFF:X")[valid], (x - self.array("ORBIT:REF:X"))[valid])
        self.require(np.isclose(*differences, equal_nan=True), "ORBIT:DIFF is wrong", both=differences)

        _, taken_at = self._taken_at(kind, y)
        lifetime = self._lifetime(kind)[valid]
        if reviewed:
            self.require(now - self._newest_sound[kind][valid] <= lifetime, "nothing usable has come lately")
        if self._averaged_from is not None:
            self.require(self._averaged_from - taken_at <= lifetime, "an average is of old readings")
        if not averaging:
            self._check_one_reading(kind, taken_at, valid)
            if reviewed:
                self.require(now - taken_at <= lifetime, "the orbit is old", ages=now - taken_at)

    def check_capture(self):
        self.check()
        x, valid = self.each("X")
        self.require(
            np.isclose(self.array("ORBIT:REF:X"), np.where(valid, x, np.nan), equal_nan=True), "reference"
        )

    def _expected_x(self, reading, bpm):
        if self.linear:
            return beam.linear_x(beam.waveforms(reading)[bpm].T) - self.offset[bpm]
        return beam.turns_x(reading)[bpm] - self.offset[bpm]

    def _reading_of_turns(self, x, bpm, turns):
        """Each kick has a phase of its own."""
        newest = len(self.history.taken_at["turns"]) - 1
        for reading in range(newest, -1, -1):
            if np.abs(x - self._expected_x(reading, bpm)[turns]).max() < 5 * _MICRON:
                return reading
        return self.require(False, f"the turns of BPM {bpm} are of no shot, or of other settings")

    def record_readings(self):
        """The shot of each BPM's record, or -1 where that is INVALID."""
        _, valid = self.each("TBT:X")
        return np.array(
            [
                self._reading_of_turns(self.array(f"{name}:TBT:X"), bpm, slice(None)) if valid[bpm] else -1
                for bpm, name in enumerate(NAMES)
            ]
        )

    def _check_records(self, reviewed):
        timing, now, times = self.history.kinds["turns"], self.history.now, self.history.taken_at["turns"]
        _, valid = self.each("TBT:X")
        self._check_sources("turns", valid, reviewed, outlives_link=timing.triggered)
        posts = (
            self.store.cells["posts"][self._indices["TBT:X"]].sum(),
            self.linear,
            self.gain,
            *self.offset,
        )
        if posts != getattr(self, "_posts", None):
            self._posts, self._records = posts, self.record_readings()
            self.valid_seen["record"] += valid.sum()
            for bpm in valid.nonzero()[0]:
                q = self.array(f"{NAMES[bpm]}:TBT:Q")
                self.require(np.abs(q * self.gain / beam.CHARGE - 1) < 0.1, "a record is of other gains")
        taken_at = np.array([times[reading] for reading in self._records[valid]])
        self.require(
            (self.each("TBT:STATUS")[0] == Status.THREE_BUTTONS)[valid] == self.masked[valid], "a mask"
        )
        if reviewed and not timing.triggered:
            self.require(
                now - taken_at <= self._lifetime("turns")[valid], "a record is old", ages=now - taken_at
            )
        if not timing.single_shots:
            self._check_one_reading("turns", taken_at, valid)
        self._check_ring_shot(reviewed)

    def _check_ring_shot(self, reviewed):
        timing, now = self.history.kinds["turns"], self.history.now
        if "T:TBT:ORBIT:VALID" in self.store.index:
            valid = self.array("TBT:ORBIT:VALID") == 1
            self._check_sources("turns", valid, reviewed, outlives_link=timing.triggered)
            self.valid_seen["trajectory"] += valid.sum()
            if valid.any() and not self.linear:
                readings, taken_at = self._taken_at("turns", self.array("TBT:ORBIT:Y")[valid])
                self._check_one_reading("turns", taken_at, valid)
                expected = [
                    self._expected_x(round(n), bpm)[0]
                    for n, bpm in zip(readings, valid.nonzero()[0], strict=True)
                ]
                self.require(
                    np.abs(self.array("TBT:ORBIT:X")[valid] - expected) < 5 * _MICRON, "the trajectory"
                )
                if reviewed and not timing.triggered:
                    self.require(now - taken_at <= self._lifetime("turns")[valid], "the trajectory is old")
        if self.history.ring.phase_source == "turns":
            phase, has_phase = self.each("PHASE_X")
            self.valid_seen["optics"] += has_phase.sum()
            if "T:TBT:ORBIT:VALID" in self.store.index:
                self.require(valid[has_phase], "a phase outlives its shot")
            if timing.by_timestamp or timing.single_shots:
                of_kick = (phase - beam.ADVANCE * np.arange(BPMS))[has_phase & ~self.may_be_out_of_step]
                self.require(np.cos(of_kick - of_kick[:1]) > math.cos(0.05), "phases are of two kicks")

    def _check_lockin(self, reviewed):
        phase, valid = self.each("PHASE_X")
        self.valid_seen["optics"] += valid.sum()
        self._check_sources("lockin", valid, reviewed)
        self.require(self.each("X")[1][valid], "a phase outlives its position")
        taken_at = np.array(
            [self.history.taken_at["lockin"][count] for count in beam.lockin_count(phase[valid])]
        )
        self._check_one_reading("lockin", taken_at, valid)
        if reviewed:
            self.require(self.history.now - taken_at <= self._lifetime("lockin")[valid], "a phase is old")
