"""When raw PVs are sent, and how: on a grid of the wall clock, with the faults of the link and the clock."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Ints
from nlbpm.ca.protocol import Alarm, Severity, host_stamp
from nlbpm.ca.store import Store
from nlbpm.config.timing import Timing
from nlbpm.simulator.electronics import Fault

_NS = 10**9
_CLOCK_ERROR = 3600 * _NS
_LONGEST_SLEEP = 1.0  # so that a step of the wall clock is noticed
_LEAST_USUAL_PERIOD = 3.0
_LONGEST_BACKLOG = _NS // 5


class Grid:
    """Tick n is stamped n periods after the EPICS epoch, in every process."""

    def __init__(self, period: float) -> None:
        self._period = _NS / Fraction(1 / period).limit_denominator(10**9)

    def stamp(self, tick: int) -> int:
        return -(-tick * self._period.numerator // self._period.denominator)

    def tick(self, stamp: int) -> int:
        """The last one at or before this time."""
        return stamp * self._period.denominator // self._period.numerator

    async def ticks(self, on_skip: Callable[[int], None]) -> AsyncIterator[int]:
        """Each tick from the next on, when its time has come. A short delay is caught up and a long one skipped."""
        tick = self.tick(host_stamp()) + 1
        while True:
            await asyncio.sleep(min((self.stamp(tick) - host_stamp()) / _NS, _LONGEST_SLEEP))
            now = host_stamp()
            due = self.tick(now)
            if due < tick:
                tick = due + 1
                continue
            if due > tick and now - self.stamp(tick) > _LONGEST_BACKLOG:
                on_skip(due - tick)
                tick = due
            yield tick
            tick += 1


class Trigger:
    """Shots that somebody fires, and one every `period` seconds unless that is 0."""

    def __init__(self) -> None:
        self.period = 0.0
        self._fired = asyncio.Event()

    @staticmethod
    def usual_period(timing: Timing) -> float:
        return max(_LEAST_USUAL_PERIOD, 3 * timing.tolerance)

    def fire(self) -> None:
        self._fired.set()

    async def stamps(self) -> AsyncIterator[int]:
        while True:
            now, period = host_stamp(), round(self.period * _NS)
            due = (now // period + 1) * period if period else math.inf
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._fired.wait(), min((due - now) / _NS, _LONGEST_SLEEP))
            if self._fired.is_set():
                self._fired.clear()
                yield host_stamp()
            elif self.period and host_stamp() >= due:
                yield int(due)


def record_name(name: str) -> str:
    return name.removesuffix(".VAL")


class Sender:
    """One kind of raw PV. `names` has a row for each served BPM, which is None for a BPM without that kind."""

    def __init__(self, store: Store, names: Sequence[Sequence[str] | None]) -> None:
        self._store = store
        self._bpms = np.flatnonzero([row is not None for row in names])
        self._pvs: Ints = np.array(
            [[store.index[record_name(name)] for name in row] for row in names if row], np.int64, ndmin=2
        )
        self._calm = np.zeros(len(self._bpms), np.int64)

    def __bool__(self) -> bool:
        return len(self._bpms) > 0

    def send(self, values: NDArray[Any], faults: Ints, stamp: int) -> None:
        """`values` is (BPMs, PVs) for scalars and (BPMs, PVs, turns) for arrays."""
        if not self:
            return
        bpms, pvs, stamps = self._bpms, self._pvs, self._store.cells["stamp"]
        statuses = severities = self._calm
        sent_at: int | Ints = stamp
        if faults.any():
            heard = faults[bpms] != Fault.SILENT
            bpms, pvs = bpms[heard], pvs[heard]
            fault = faults[bpms]
            statuses = np.where(fault == Fault.INVALID, Alarm["READ"], 0)
            severities = np.where(fault == Fault.INVALID, Severity.INVALID, 0)
            clocks = (Fault.CLOCK_ZERO, Fault.CLOCK_FROZEN, Fault.CLOCK_BACK, Fault.CLOCK_AHEAD)
            wrong = (0, stamps[pvs], stamp - _CLOCK_ERROR, stamp + _CLOCK_ERROR)
            sent_at = np.select([fault[:, None] == clock for clock in clocks], wrong, stamp)
        renewed = faults[bpms] != Fault.FROZEN
        if values.ndim == 3:
            arrays = (array for bpm in bpms[renewed].tolist() for array in values[bpm])
            self._store.arrays.update(zip(pvs[renewed].ravel().tolist(), arrays, strict=True))
            numbers = np.zeros(pvs.shape)
        else:
            numbers = np.where(renewed[:, None], values[bpms], self._store.cells["value"][pvs])
        self._store.post_numbers(pvs, numbers, statuses, severities, stamp)
        stamps[pvs] = sent_at  # The store makes every timestamp rise, which these need not.
