"""Views of each BPM's record that an eye can read: its envelope, a few of its turns, and its spectrum.

A view is only worked out when a client reads it, so a page that nobody has open costs nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.ioc.outputs import Outputs
from nlbpm.ioc.table.plots import TURN_VIEWS, WINDOW_TURNS
from nlbpm.ioc.table.row import CURVE_POINTS

_MOST_BINS = 128
_LEAST_BIN = 16  # turns in which an oscillation comes near both its extremes
_SPECTRUM_TURNS = 2 * CURVE_POINTS
_LEAST_TURNS = 2  # PyDM takes an array of one for a scalar


@dataclass(frozen=True, eq=False)
class _Record:
    served: dict[str, Floats]  # X, Y, Q and CHI2
    turn: int  # the chosen one, as the ring counts them
    turn_offset: int  # the ring's turn of its first sample

    def __len__(self) -> int:
        return len(self.served["CHI2"])

    def usable(self, name: str, turns: slice = slice(None)) -> Floats:
        """χ² is NaN at an unusable turn whatever `invalid_value` says."""
        return np.where(np.isnan(self.served["CHI2"][turns]), np.nan, self.served[name][turns])

    def part(self, length: int) -> slice:
        """So many turns from the chosen one, or the last so many."""
        first = max(min(self.turn - self.turn_offset, len(self) - length), 0)
        return slice(first, min(first + length, len(self)))


def _bin_starts(record: _Record) -> Ints:
    width = max(-(-len(record) // _MOST_BINS), _LEAST_BIN) if len(record) > WINDOW_TURNS else 1
    return np.arange(0, max(len(record) - width, 0) + 1, width)


def _envelope_turns(record: _Record) -> Floats:
    starts = _bin_starts(record)
    middles = (starts + np.append(starts[1:], len(record)) - 1) / 2 + record.turn_offset
    return np.concatenate([middles, middles[-1:], middles])


def _envelope(name: str, record: _Record) -> Floats:
    """The upper line, a gap, and the lower line."""
    values, starts = record.usable(name), _bin_starts(record)
    return np.concatenate([np.fmax.reduceat(values, starts), [np.nan], np.fmin.reduceat(values, starts)])


def _window_turns(record: _Record) -> Floats:
    turns = record.part(WINDOW_TURNS)
    return np.arange(turns.start, turns.stop, dtype=float) + record.turn_offset


def _window(name: str, record: _Record) -> Floats:
    return record.usable(name, record.part(WINDOW_TURNS))


def _tunes(record: _Record) -> Floats:
    return np.fft.rfftfreq(min(len(record), _SPECTRUM_TURNS))[1:].astype(float)


def _spectrum(name: str, record: _Record) -> Floats:
    """A line's height is its amplitude, to within the Hann window's 15%."""
    values = record.usable(name, record.part(_SPECTRUM_TURNS))
    usable = np.isfinite(values)
    weights = np.hanning(len(values) + 2)[1:-1] * usable
    if usable.sum() < _LEAST_BIN:
        return np.full(len(values) // 2, np.nan)
    motion = np.where(usable, values - np.average(values[usable], weights=weights[usable]), 0)
    heights = 2 * np.abs(np.fft.rfft(motion * weights)[1:]) / weights.sum()
    return np.where(heights > 0, heights, np.nan)  # It is drawn on a logarithmic scale.


_MAKERS: dict[str, Callable[[_Record], Floats]] = {
    "ENVELOPE_TURN": _envelope_turns,
    "WINDOW_TURN": _window_turns,
    "SPECTRUM_TUNE": _tunes,
    **{f"ENVELOPE_{name}": partial(_envelope, name) for name in "XYQ"},
    **{f"WINDOW_{name}": partial(_window, name) for name in "XY"},
    **{f"SPECTRUM_{name}": partial(_spectrum, name) for name in "XY"},
}
_SOURCES = ("X", "Y", "Q", "CHI2")


class TurnPlots:
    def __init__(self, outputs: Outputs) -> None:
        self._store, self._bpms = outputs.store, outputs.ring.bpms
        self._sources = outputs.each_bpm(f"TBT:{name}" for name in _SOURCES)
        self._views = outputs.each_bpm(f"TBT:{name}:PLOT" for name in TURN_VIEWS)
        self._meaning = {
            pv: (bpm, name)
            for bpm, pvs in enumerate(self._views.tolist())
            for pv, name in zip(pvs, TURN_VIEWS, strict=True)
        }
        self._served: dict[
            int, tuple[Floats, ...]
        ] = {}  # each BPM's arrays, as they were at the last refresh
        self._getters = [itemgetter(*pvs) for pvs in self._sources.tolist()]
        self._leaders = self._sources[:, 0].copy()  # A BPM's four are posted together.
        self._seen = np.zeros(len(self._sources), np.int64)
        self._turn = 0

    def refresh(self, turn: int) -> None:
        """Follow the served records, and the turn that an operator has chosen."""
        store = self._store
        posts = store.cells["posts"][self._leaders]
        changed = ((posts != self._seen) | (turn != self._turn)).nonzero()[0]
        self._seen, self._turn = posts, turn
        if not len(changed):
            return
        for bpm in changed.tolist():
            self._served[bpm] = self._getters[bpm](store.arrays)
        status, severity, stamps = (
            store.cells[name][self._leaders[changed]] for name in ("status", "severity", "stamp")
        )
        store.post_deferred(self._views[changed], self._make, status, severity, int(stamps.max()))

    def _make(self, pv: int) -> Floats:
        bpm, name = self._meaning[pv]
        served = dict(zip(_SOURCES, self._served[bpm], strict=True))
        record = _Record(served, self._turn, self._bpms[bpm].turn_offset)
        values = _MAKERS[name](record) if len(record) else np.zeros(0)
        if len(values) < _LEAST_TURNS:
            return np.full(_LEAST_TURNS, values[0] if len(values) else np.nan)
        return values
