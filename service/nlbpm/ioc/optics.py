"""The optics PVs of one betatron mode."""

from collections.abc import Callable

import numpy as np

from nlbpm.arrays import Ints
from nlbpm.beam.optics.values import PlaneOptics
from nlbpm.ioc.outputs import ALARM_STATUS, INVALID, NO_ALARM, SEVERITY, Outputs, vector_alarm
from nlbpm.ioc.table.optics import optics_specs
from nlbpm.pipeline.averaging import Filler
from nlbpm.pipeline.status import LAST_USABLE, Status


class OpticsPublisher:
    def __init__(self, outputs: Outputs, plane: int) -> None:
        ring = outputs.ring
        specs = {
            key: spec for key, (spec, needs) in optics_specs(plane).items() if needs == "optics" or ring.model
        }
        self.on_post: list[Callable[[], None]] = []
        self._outputs, self._fields, self._plane = outputs, list(specs), "XY"[plane]
        self._scalars = outputs.each_bpm(spec.name for spec in specs.values()).T.reshape(-1, 1).copy()
        self._vectors = outputs.indices(f"OPTICS:{spec.name}" for spec in specs.values())
        self._fill, self._fill_tune = Filler(ring.file.invalid_value), Filler(ring.file.invalid_value)
        self.post(
            PlaneOptics.invalid(len(ring.bpms)), np.full(len(ring.bpms), Status.DISCONNECTED, np.int64), 0
        )

    def post(self, optics: PlaneOptics, status: Ints, stamp: int) -> None:
        """`status` is that of each BPM's inputs. A usable BPM with no line above the noise is INVALID as well."""
        self.published, self.status, self.stamp = optics, status, stamp
        store = self._outputs.store
        table = np.array([getattr(optics, field) for field in self._fields])
        known = np.isfinite(table) & optics.valid & (status <= LAST_USABLE)
        table = self._fill(np.where(known, table, np.nan))
        causes = np.where(known | (status > LAST_USABLE), status, Status.OUT_OF_RANGE).ravel()
        store.post_numbers(self._scalars, table.reshape(-1, 1), ALARM_STATUS[causes], SEVERITY[causes], stamp)
        valid = optics.valid & (status <= LAST_USABLE)
        alarm = vector_alarm(int(valid.sum()), int((status != Status.DISABLED).sum()))
        for row, values in enumerate(table):
            store.post_arrays(
                self._vectors[row : row + 1], [values], *(alarm if known[row].any() else INVALID), stamp
            )
        self._outputs.post(f"OPTICS:VALID_{self._plane}", valid, stamp=stamp)
        measured = valid.any() and np.isfinite(optics.tune)
        tune = self._fill_tune(np.array([optics.tune if measured else np.nan]))[0]
        self._outputs.post(f"OPTICS:TUNE_{self._plane}", tune, NO_ALARM if measured else INVALID, stamp)
        for listener in self.on_post:
            listener()

    def withdraw(self, absent_status: Ints, stale: bool, stamp: int) -> None:
        status = np.where((absent_status >= Status.DISCONNECTED) | stale, absent_status, self.status)
        if (status != self.status).any():
            self.post(self.published.without(status > LAST_USABLE), status, stamp)
