"""The orbit's PVs: frames of samples are averaged and posted, and taken back when a BPM stops delivering."""

import time
from collections.abc import Callable

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints
from nlbpm.ca.protocol import host_stamp
from nlbpm.ioc.outputs import (
    ALARM_STATUS,
    INVALID,
    MAJOR,
    MINOR,
    NO_ALARM,
    SEVERITY,
    STATUS_SEVERITY,
    Outputs,
    vector_alarm,
)
from nlbpm.ioc.plots import PlotPublisher
from nlbpm.ioc.table.orbit import BUTTONS, POSITIONS, RING_POSITIONS
from nlbpm.pipeline.averaging import Averager, Filler
from nlbpm.pipeline.frames import Assembler
from nlbpm.pipeline.positions import Samples
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import ClockFault, Status
from nlbpm.pipeline.timeline import Stamper

_ALL = slice(None)


class OrbitPublisher:
    def __init__(self, outputs: Outputs, settings: Settings) -> None:
        ring = outputs.ring
        self.frames = 0
        self.stamp = 0
        self.on_post: list[Callable[[], None]] = []
        self._outputs, self._store = outputs, outputs.store
        self._averager = Averager(len(ring.bpms), ring.orbit_timing.stale_after)
        self._stamper = Stamper(ring.orbit_timing)
        self._fill, self._fill_differences = Filler(ring.file.invalid_value), Filler(ring.file.invalid_value)
        self._positions = outputs.each_bpm(spec.name for spec in POSITIONS)
        self._buttons = outputs.each_bpm(spec.name for spec in BUTTONS)
        self._statuses = outputs.each_bpm(["STATUS"])
        self._fault_pvs = outputs.each_bpm(["INPUT_FAULT"])
        self._vectors = outputs.indices([f"ORBIT:{spec.name}" for spec in RING_POSITIONS] + ["ORBIT:XY"])
        self._flags = outputs.indices(["ORBIT:STATUS", "ORBIT:VALID"])
        self._differences = outputs.indices(["ORBIT:DIFF:X", "ORBIT:DIFF:Y"])
        summary = ["RMS_X", "RMS_Y", "USABLE", "FRAME", "MODE"]
        self._summary = outputs.indices(f"ORBIT:{name}" for name in summary).reshape(-1, 1)
        self._plots = PlotPublisher(outputs)
        self._faults: Ints | None = None
        self.clock_fault = ClockFault.NONE
        self._settings = settings
        self._linear = settings.linear
        self.configure(settings)
        outputs.post("CLOCK_FAULT", ClockFault.NONE, stamp=0)
        self._post(_ALL)

    @property
    def published(self) -> Samples:
        return self._averager.published

    def configure(self, settings: Settings) -> None:
        old, self._settings = self._settings, settings
        if (old.linear, old.average) != (
            settings.linear,
            settings.average,
        ) or old.gains is not settings.gains:
            self._averager.restart()
        self._averager.forget((old.masked != settings.masked) | (old.enabled != settings.enabled))
        self._averager.length = settings.average
        self._in_use = int(settings.enabled.sum())
        if not np.array_equal(old.reference, settings.reference, equal_nan=True):
            # The differences from the old reference must not wait for the next frame.
            self.stamp = self._stamper.for_withdrawal(time.monotonic())
            self._post(np.zeros_like(settings.enabled))

    def add(self, samples: Samples, upstream_stamp: int, now: float) -> None:
        stamp = self._stamper.for_frame(upstream_stamp, now, host_stamp())
        if self._stamper.fault != self.clock_fault:
            self.clock_fault = fault = self._stamper.fault
            self._outputs.post("CLOCK_FAULT", fault, MINOR if fault else NO_ALARM, stamp)
        if self._averager.add(samples, now) is not None:
            self.frames += 1
            self.stamp, self._linear = stamp, self._settings.linear
            self._post(_ALL)

    def check(self, assembler: Assembler, now: float) -> None:
        """Between frames. `ORBIT:FRAME` does not rise, since the other BPMs' values are those already published."""
        changed = self._averager.withdraw(assembler.absent_status(), now)
        if changed.any():
            self.stamp = self._stamper.for_withdrawal(now)
            self._post(changed)
        faults = assembler.faults(now)
        if self._faults is None or (faults != self._faults).any():
            self._faults, stamp = faults, host_stamp()
            self._outputs.post("ORBIT:INPUT_FAULT", faults, stamp=stamp)
            self._outputs.post_without_alarm(self._fault_pvs, faults, stamp)
        self._plots.refresh(self.published, now)

    def _post(self, bpms: Bools | slice) -> None:
        orbit, store, stamp = self._averager.published, self._store, self.stamp
        table, status, usable = self._fill(orbit.table), orbit.status, orbit.usable
        own = status[bpms]
        store.post_numbers(self._positions[bpms], table.T[bpms], ALARM_STATUS[own], SEVERITY[own], stamp)
        store.post_numbers(self._statuses[bpms], own[:, None], ALARM_STATUS[own], STATUS_SEVERITY[own], stamp)
        # The buttons stay readable when the fit fails: they are how a dead one is found.
        signals = orbit.signals[bpms].reshape(-1, 1)
        unread = np.where(np.isfinite(signals[:, 0]), 0, Status.BAD_SIGNAL)
        buttons = self._buttons[bpms].reshape(-1, 1)
        store.post_numbers(buttons, signals, ALARM_STATUS[unread], SEVERITY[unread], stamp)

        count = int(np.count_nonzero(usable))
        alarm = vector_alarm(count, self._in_use)
        store.post_arrays(self._flags, (status, usable), *NO_ALARM, stamp)
        store.post_arrays(self._vectors, [*table[: len(RING_POSITIONS)], table[:2].ravel()], *alarm, stamp)
        differences = orbit.table[:2] - self._settings.reference
        known = int(np.count_nonzero(differences[0] == differences[0]))
        filled = list(self._fill_differences(differences))
        store.post_arrays(self._differences, filled, *vector_alarm(known, self._in_use), stamp)

        rms = _rms(orbit.table[:2, usable])
        summary = np.array([[rms[0]], [rms[1]], [count], [self.frames], [not self._linear]], np.float64)
        counted = MAJOR if alarm == INVALID else alarm
        alarms = np.array([alarm, alarm, counted, NO_ALARM, NO_ALARM], np.int64).T.copy()
        store.post_numbers(self._summary, summary, alarms[0], alarms[1], stamp)
        for listener in self.on_post:
            listener()


def _rms(positions: Floats) -> Floats:
    count = positions.shape[1]
    rms: Floats = (
        np.sqrt(np.einsum("pb,pb->p", positions, positions) / count) if count else np.full(2, np.nan)
    )
    return rms
