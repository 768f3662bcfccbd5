"""Each BPM's chamber as lines to draw: its wall, its buttons and its trusted region, in the frame of its positions."""

from collections.abc import Sequence

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.ca.protocol import host_stamp
from nlbpm.config.ring import Bpm
from nlbpm.ioc.outputs import Outputs
from nlbpm.ioc.table.row import CURVE_POINTS, OUTLINE_POINTS
from nlbpm.maps.outlines import trusted_outlines

_NAMES = ("OUTLINE:{}", "BUTTONS_{}:PLOT", "TRUSTED_{}:PLOT")
_WALL, _BUTTONS, _TRUSTED = range(3)


def _thinned(line: Floats, most: int) -> Floats:
    kept = np.linspace(0, len(line) - 1, min(len(line), most)).round().astype(int)
    return line.take(kept, axis=0)


def _joined(bpm: Bpm, lines: Sequence[Floats], most: int) -> Floats:
    """x and y of several lines as one, with a y of NaN between them."""
    if not lines:
        return np.array([[0.0, 0.0], [np.nan, np.nan]])
    parts = []
    for line in lines[: most // 8]:
        x, y = bpm.to_ring_frame(*_thinned(line, max((most + 1) // len(lines) - 1, 7)).T)
        parts += [np.array([x, y]), np.array([[x[-1]], [np.nan]])]
    return np.hstack(parts[:-1])


def wall_in_ring_frame(bpm: Bpm) -> Floats:
    return _joined(bpm, [bpm.map.outline], OUTLINE_POINTS)


class OutlinePlots:
    """They follow each BPM's mask, and are only worked out when a client reads them."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs, self._store = outputs, outputs.store
        self._pvs = outputs.each_bpm(name.format(plane) for name in _NAMES for plane in "XY")
        self._meaning = {int(pv): place for place, pv in np.ndenumerate(self._pvs)}
        self._sources = outputs.each_bpm(["MASK"])
        self._settings = np.full(self._sources.shape, -1.0)
        self._trusted: dict[tuple[object, int], list[Floats]] = {}
        self.refresh()

    def refresh(self) -> None:
        settings = np.nan_to_num(self._store.cells["value"][self._sources])
        changed = (settings != self._settings).any(axis=1)
        self._settings = settings
        if changed.any():
            no_alarm = np.zeros(changed.sum(), np.int64)
            self._store.post_deferred(self._pvs[changed], self._make, no_alarm, no_alarm, host_stamp())

    def _make(self, pv: int) -> Floats:
        index, column = self._meaning[pv]
        shape, plane = divmod(column, 2)
        bpm, (mask,) = self._outputs.ring.bpms[index], self._settings[index]
        if shape == _WALL:
            lines = wall_in_ring_frame(bpm)
        elif shape == _BUTTONS:
            lines = _joined(bpm, bpm.map.button_outlines, CURVE_POINTS)
        else:
            lines = _joined(bpm, self._trusted_lines(bpm, int(mask)), CURVE_POINTS)
        return np.asarray(lines[plane])

    def _trusted_lines(self, bpm: Bpm, mask: int) -> list[Floats]:
        """`mask` is the PV's state: 0 for none, and then the buttons."""
        if (bpm.map, mask) not in self._trusted:
            self._trusted[bpm.map, mask] = trusted_outlines(bpm.map, mask - 1 if mask else None)
        return self._trusted[bpm.map, mask]
