"""Each BPM's chamber as lines to draw: its wall, its buttons and its trusted region, in the frame of its positions."""

from collections.abc import Sequence

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.ca.protocol import host_stamp
from nlbpm.config.ring import Bpm
from nlbpm.ioc.outputs import Outputs
from nlbpm.ioc.table.row import CURVE_POINTS, OUTLINE_POINTS
from nlbpm.maps.outlines import trusted_outlines
from nlbpm.pipeline.positions import NO_MASK
from nlbpm.pipeline.settings import Settings

_NAMES = ("OUTLINE:{}", "BUTTONS_{}:PLOT", "TRUSTED_{}:PLOT")
_WALL, _BUTTONS, _TRUSTED = range(3)


def _thinned(line: Floats, most: int) -> Floats:
    kept = np.linspace(0, len(line) - 1, min(len(line), most)).round().astype(int)
    return line.take(kept, axis=0)


def _joined(bpm: Bpm, lines: Sequence[Floats], most: int, offset: Floats | None = None) -> Floats:
    """x and y of several lines as one, in mm, with a y of NaN between them."""
    if not lines:
        return np.array([[0.0, 0.0], [np.nan, np.nan]])
    parts = []
    for line in lines[: most // 8]:
        x, y = _thinned(line, max((most + 1) // len(lines) - 1, 7)).T
        x, y = bpm.to_ring_frame(x, y, offset)
        parts += [np.array([x, y]), np.array([[x[-1]], [np.nan]])]
    return np.hstack(parts[:-1])


def wall_in_ring_frame(bpm: Bpm) -> Floats:
    """In mm, with the ring file's offset."""
    return _joined(bpm, [bpm.map.outline], OUTLINE_POINTS)


class OutlinePlots:
    """They follow each BPM's mask and offsets, and are only worked out when a client reads them."""

    def __init__(self, outputs: Outputs, settings: Settings) -> None:
        self._ring, self._store = outputs.ring, outputs.store
        self._pvs = outputs.each_bpm(name.format(plane) for name in _NAMES for plane in "XY")
        self._meaning = {int(pv): place for place, pv in np.ndenumerate(self._pvs)}
        self._masked, self._offsets = settings.masked, np.full_like(settings.offsets, np.nan)
        self._trusted: dict[tuple[object, int], list[Floats]] = {}
        self._settings: Settings | None = None
        self.refresh(settings)

    def refresh(self, settings: Settings) -> None:
        if settings is self._settings:
            return
        self._settings, offsets = settings, np.nan_to_num(settings.offsets)
        changed = (settings.masked != self._masked) | (offsets != self._offsets).any(axis=0)
        self._masked, self._offsets = settings.masked, offsets
        if changed.any():
            no_alarm = np.zeros(changed.sum(), np.int64)
            self._store.post_deferred(self._pvs[changed], self._make, no_alarm, no_alarm, host_stamp())

    def _make(self, pv: int) -> Floats:
        index, column = self._meaning[pv]
        shape, plane = divmod(column, 2)
        bpm, offset = self._ring.bpms[index], self._offsets[:, index]
        if shape == _WALL:
            lines = _joined(bpm, [bpm.map.outline], OUTLINE_POINTS, offset)
        elif shape == _BUTTONS:
            lines = _joined(bpm, bpm.map.button_outlines, CURVE_POINTS, offset)
        else:
            lines = _joined(bpm, self._trusted_lines(bpm, int(self._masked[index])), CURVE_POINTS, offset)
        return np.asarray(lines[plane] * self._ring.units_per_mm)

    def _trusted_lines(self, bpm: Bpm, masked: int) -> list[Floats]:
        if (bpm.map, masked) not in self._trusted:
            self._trusted[bpm.map, masked] = trusted_outlines(bpm.map, None if masked == NO_MASK else masked)
        return self._trusted[bpm.map, masked]
