"""Whole-ring vectors for screens.

A plot cannot see the alarm of one element, so it would draw what `invalid_value` put in the place of an unusable
position as if it had been measured. These copies have NaN there, and come no faster than an eye can follow.
"""

import math

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.ca.protocol import Severity
from nlbpm.ioc.outputs import INVALID, NO_ALARM, AlarmPair, Outputs
from nlbpm.ioc.table import PLOTTED, pv_name

_INTERVAL = 0.2


class PlotPublisher:
    """Works from what is in the store, between frames, so a frame pays nothing for it."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs, self._store = outputs, outputs.store
        served = [name for name in PLOTTED if pv_name(outputs.ring, name) in self._store.index]
        self._vectors = dict(zip(served, outputs.indices(served).tolist(), strict=True))
        self._scalars = {name: outputs.each_bpm([name.partition(":")[2]]).ravel() for name in served}
        self._references = outputs.indices(["ORBIT:REF:X", "ORBIT:REF:Y"]).tolist()
        self._seen: dict[str, int] = {}
        self._posted_at = -math.inf

    def refresh(self, now: float) -> None:
        if now - self._posted_at < _INTERVAL:
            return
        self._posted_at = now
        fresh: dict[str, Floats] = {}
        for name, vector in self._vectors.items():
            posts = int(self._store.cells["posts"][vector])
            if posts != self._seen.get(name, 0):
                self._seen[name] = posts
                invalid = self._store.cells["severity"][self._scalars[name]] == Severity.INVALID
                fresh[name] = np.where(invalid, np.nan, self._store.arrays[vector])
                self._post(name, fresh[name], name)
        self._derive(fresh)

    def _derive(self, fresh: dict[str, Floats]) -> None:
        for plane, reference in zip("XY", self._references, strict=True):
            if (orbit := fresh.get(source := f"ORBIT:{plane}")) is not None:
                self._post(f"ORBIT:DIFF:{plane}", orbit - self._store.arrays[reference], source)
            if (excess := fresh.get(source := f"OPTICS:ADVANCE_DIFF_{plane}")) is not None:
                model = (fresh[f"OPTICS:ADVANCE_{plane}"] - excess) % (2 * np.pi)
                self._post(f"OPTICS:MODEL_ADVANCE_{plane}", model, source)
        if (orbit := fresh.get("ORBIT:X")) is not None:
            self._post("ORBIT:UNUSABLE", np.where(np.isnan(orbit), 0.0, np.nan), "ORBIT:X", NO_ALARM)

    def _post(self, name: str, values: Floats, source: str, alarm: AlarmPair | None = None) -> None:
        cell = self._store.cells[self._vectors[source]]
        if alarm is None:
            alarm = INVALID if np.isnan(values).all() else (int(cell["status"]), int(cell["severity"]))
        self._outputs.post(f"{name}:PLOT", values, alarm, int(cell["stamp"]))
