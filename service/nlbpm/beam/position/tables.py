"""Maps' tables and working memory, laid out as the compiled fit wants them."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Records
from nlbpm.beam.position.block import BLOCK, LAYOUT
from nlbpm.beam.position.reading import rises
from nlbpm.compiled.vectors import aligned, aligned_empty
from nlbpm.maps.response import ResponseMap

_LONGEST_STEP = 1.5  # times a map's largest error, which is a fixed share of its aperture


class JoinedTables:
    """The tables of some maps end to end."""

    def __init__(self, maps: Sequence[ResponseMap]) -> None:
        offsets, ends = {}, (0, 0, 0)
        for tables in dict.fromkeys(bpm.tables for bpm in maps):
            offsets[tables] = ends
            ends = (
                ends[0] + tables.coefficients.size // 4,
                ends[1] + tables.cells.size,
                ends[2] + tables.starts.size // 4,
            )
        numbers = {bpm: number for number, bpm in enumerate(dict.fromkeys(maps))}
        layouts = np.empty(len(numbers), LAYOUT)
        for bpm, number in numbers.items():
            grid, tables = bpm.grid, bpm.tables
            layouts[number] = (
                *(*offsets[tables], tables.starts.shape[1], *tables.cells.shape),
                bpm.linear == "diagonals",
                *(grid.x0, grid.y0, grid.dx, grid.dy, bpm.kx, bpm.ky),
                *(tables.largest_error, _LONGEST_STEP * tables.largest_error / max(grid.dx, grid.dy)),
            )

        def end_to_end(name: str) -> NDArray[Any]:
            parts = [getattr(tables, name).ravel() for tables in offsets]
            return np.asarray(parts[0]) if len(parts) == 1 else aligned(np.concatenate(parts))

        self.maps = np.array([numbers[bpm] for bpm in maps], dtype=np.int64)  # indices in the layouts
        self.layouts = layouts
        starts = aligned(end_to_end("starts").astype(np.float32))
        all_rises = aligned(np.concatenate([rises(tables.coefficients) for tables in offsets], axis=1))
        spline = end_to_end("coefficients"), all_rises
        self.arrays = spline, end_to_end("cells"), end_to_end("bends"), starts


_TABLES_OF_ONE: WeakKeyDictionary[ResponseMap, JoinedTables] = WeakKeyDictionary()


def tables_of(bpm: ResponseMap) -> JoinedTables:
    if bpm not in _TABLES_OF_ONE:
        _TABLES_OF_ONE[bpm] = JoinedTables([bpm])
    return _TABLES_OF_ONE[bpm]


def make_scratch() -> Records:
    """One block, which one thread at a time can use."""
    scratch = aligned_empty((1,), BLOCK)
    # Lanes beyond the samples work on what they find here, and subnormal numbers are slow.
    scratch.view(np.uint8).fill(0)
    return scratch
