"""Copies of values, in the forms that screens can show.

A plot cannot see the alarm of one element, so it would draw what `invalid_value` put in the place of an unusable
position as if it had been measured. These copies have NaN there, and come no faster than an eye can follow.
"""

import math

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.ca.protocol import Severity
from nlbpm.ioc.outlines import OutlinePlots
from nlbpm.ioc.outputs import INVALID, NO_ALARM, AlarmPair, Outputs
from nlbpm.ioc.served import pv_name
from nlbpm.ioc.table.orbit import GAINS
from nlbpm.ioc.table.plots import PLOTTED, SPOTS
from nlbpm.ioc.turn_plots import TurnPlots
from nlbpm.pipeline.positions import Column, Samples
from nlbpm.pipeline.settings import Settings

_INTERVAL = 0.2


class PlotPublisher:
    """Works between frames, from what has been published, so a frame pays nothing for it."""

    def __init__(self, outputs: Outputs, settings: Settings) -> None:
        self._outputs, self._store = outputs, outputs.store
        self._spots = outputs.each_bpm(f"{spec.name}:PLOT" for spec in SPOTS)
        self._gains = outputs.each_bpm(["GAINS"]).ravel().tolist()
        self._each_gain = outputs.each_bpm(spec.name for spec in GAINS)
        advances = ["ADVANCE", "COUPLING"] * bool(outputs.ring.optics)
        advances += ["ADVANCE_DIFF"] * bool(advances and outputs.ring.model)
        self._advances = {
            f"OPTICS:{name}_{plane}": outputs.each_bpm([f"{name}_{plane}"]).ravel()
            for name in advances
            for plane in "XY"
        }
        self._outlines = OutlinePlots(outputs, settings)
        self._turns = TurnPlots(outputs) if outputs.ring.turns_timing else None
        self._seen: dict[int, int] = {}
        self._posted_at = -math.inf

    def refresh(self, orbit: Samples, settings: Settings, now: float) -> None:
        """`orbit` is in the served unit."""
        if now - self._posted_at < _INTERVAL:
            return
        self._posted_at = now
        self._outlines.refresh(settings)
        if self._turns is not None:
            self._turns.refresh(settings.turn)
            if self._has_news(self._index("TBT:ORBIT:VALID")):
                self._post_trajectory()
        if self._has_news(self._index("ORBIT:X")):
            self._post_orbit(orbit)
        for plane in "XY" if self._advances else ():
            if self._has_news(self._index(f"OPTICS:ADVANCE_{plane}")):
                self._post_advances(plane)
        if self._has_news(self._gains[0]):
            gains = np.array([self._store.arrays[pv] for pv in self._gains])
            self._outputs.post_without_alarm(self._each_gain, gains, self._stamp(self._gains[0]))

    def _index(self, suffix: str) -> int:
        return self._store.index[pv_name(self._outputs.ring, suffix)]

    def _stamp(self, pv: int) -> int:
        return int(self._store.cells["stamp"][pv])

    def _has_news(self, pv: int) -> bool:
        old, self._seen[pv] = self._seen.get(pv, 0), int(self._store.cells["posts"][pv])
        return old != self._seen[pv]

    def _post_orbit(self, orbit: Samples) -> None:
        for name in PLOTTED:
            self._post(f"ORBIT:{name}", orbit[Column[name]])
        for plane in "XY":
            reference = self._store.arrays[self._index(f"ORBIT:REF:{plane}")]
            self._post(f"ORBIT:DIFF:{plane}", orbit[Column[plane]] - reference)
        usable, stamp = orbit.usable, self._stamp(self._index("ORBIT:X"))
        self._outputs.post("ORBIT:UNUSABLE:PLOT", np.where(usable, np.nan, 0.0), NO_ALARM, stamp)
        # PyDM draws only arrays beside the wall, and takes one of a single element for a scalar.
        spots = orbit.table[[Column[spec.name] for spec in SPOTS]].T
        for bpms, alarm in ((usable, NO_ALARM), (~usable, INVALID)):
            pairs = list(spots[bpms].reshape(-1, 1).repeat(2, axis=1))
            self._store.post_arrays(self._spots[bpms].ravel(), pairs, *alarm, stamp)

    def _post_trajectory(self) -> None:
        arrays, valid_pv = self._store.arrays, self._index("TBT:ORBIT:VALID")
        valid = arrays[valid_pv] == 1
        for plane in "XY":
            name = f"TBT:ORBIT:{plane}"
            self._post(name, np.where(valid, arrays[self._index(name)], np.nan))
        crosses = np.where(valid, np.nan, 0.0)
        self._outputs.post("TBT:ORBIT:UNUSABLE:PLOT", crosses, NO_ALARM, self._stamp(valid_pv))

    def _post_advances(self, plane: str) -> None:
        def copy(name: str) -> Floats:
            invalid = self._store.cells["severity"][self._advances[name]] == Severity.INVALID
            values = np.where(invalid, np.nan, self._store.arrays[self._index(name)])
            self._post(name, values)
            return values

        copy(f"OPTICS:COUPLING_{plane}")
        self._post_peak(plane)
        advance = copy(f"OPTICS:ADVANCE_{plane}")
        if (name := f"OPTICS:ADVANCE_DIFF_{plane}") in self._advances:
            # Like the measurement, it spans the BPMs that are left out.
            self._post(f"OPTICS:MODEL_ADVANCE_{plane}", (advance - copy(name)) % (2 * np.pi), like=name)

    def _post_peak(self, plane: str) -> None:
        tune = self._store.cells[self._index(f"OPTICS:TUNE_{plane}")]
        tunes, heights = (
            self._store.arrays[self._index(f"OPTICS:SPECTRUM_{name}{plane}")] for name in ("TUNE_", "")
        )
        at, height = 0.0, np.nan
        if tune["severity"] != Severity.INVALID and len(tunes):
            # A tune and its alias are one line, and the spectrum shows one of them.
            nearest = np.minimum(np.abs(tunes - tune["value"]), np.abs(1 - tunes - tune["value"])).argmin()
            at, height = tunes[nearest], heights[nearest]
        self._post(f"OPTICS:PEAK_TUNE_{plane}", np.full(2, at), like=f"OPTICS:TUNE_{plane}")
        self._post(f"OPTICS:PEAK_{plane}", np.full(2, height), like=f"OPTICS:TUNE_{plane}")

    def _post(self, name: str, values: Floats, like: str | None = None) -> None:
        cell = self._store.cells[self._index(like or name)]
        alarm: AlarmPair = INVALID if np.isnan(values).all() else (int(cell["status"]), int(cell["severity"]))
        self._outputs.post(f"{name}:PLOT", values, alarm, int(cell["stamp"]))
