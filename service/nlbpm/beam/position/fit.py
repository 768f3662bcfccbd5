"""Beam positions from button signals: the paper's χ² fit, and linear mode."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from enum import IntEnum
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nlbpm.arrays import Bools, Bytes, Floats, Ints, Records
from nlbpm.beam.position import block
from nlbpm.beam.position.block import BLOCK, LAYOUT, MEASUREMENTS
from nlbpm.beam.position.kernel import fit_samples
from nlbpm.beam.position.linear import make_linear
from nlbpm.compiled.vectors import LANES, aligned, aligned_empty
from nlbpm.errors import InputError
from nlbpm.maps.linear import linear_ratios
from nlbpm.maps.response import ResponseMap

# What both kernels take after the tables: signals, maps, sigmas, masks, out, codes and offset.
_Work = tuple[Floats, Ints, Floats, Ints, Floats, Bytes, int]
_CHUNK = 16384  # samples that are converted to doubles, and given to a thread, at a time
_LONGEST_STEP = 1.5  # times a map's largest error, which is a fixed share of its aperture


class FitCode(IntEnum):
    OK = block.OK
    BAD_SIGNAL = block.BAD_SIGNAL  # a button in use is zero, negative or not finite
    OUT_OF_RANGE = block.OUT_OF_RANGE  # outside the trusted region, or no minimum was found


@dataclass(frozen=True, eq=False, slots=True)
class Fit:
    """Arrays of the signals' leading shape. The measurements are NaN where `valid` is false."""

    x: Floats
    y: Floats
    q: Floats
    chi2: Floats
    residual: Floats
    x_err: Floats
    y_err: Floats
    valid: Bools
    code: Bytes


def fit_position(
    bpm: ResponseMap,
    signals: ArrayLike,
    sigma: float = 1.0,
    *,
    linear: bool = False,
    masked: int | None = None,
    threads: int = 1,
) -> Fit:
    """Minimise χ² over x, y and q. Bad samples are flagged and never raise.

    Args:
        bpm: The map, from `load_map`.
        signals: Corrected signals in any one unit, of shape (..., 4), in the paper's order.
        sigma: One signal's rms noise, in that unit. Unless it is left at 1, a sample that is too weak to place
            is not valid.
        linear: Give the position of `linear_position`, with the q and χ² of the map there.
        masked: The index, 0 to 3, of a button to do without. Linear mode takes what the fit expects of it.
        threads: How many threads share a long array.

    Returns:
        Arrays of the signals' leading shape: `x`, `y`, `x_err` and `y_err` in mm, `q` in the signals' unit,
        `chi2`, `residual` as a fraction of the mean signal, `valid`, and a `FitCode` in `code`.
    """
    given = _as_signals(signals)
    if np.ndim(sigma) != 0 or not 0 < sigma < np.inf:
        raise InputError(f"sigma is the noise of one signal and must be one positive number, not {sigma}")
    if masked is not None and masked not in range(4):
        raise InputError(f"masked must be a button's index from 0 to 3, or None, not {masked}")
    if threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}")
    rows = given.reshape(-1, 4)
    tables = _TABLES_OF_ONE.get(bpm) or _TABLES_OF_ONE.setdefault(bpm, _JoinedTables([bpm]))
    sigmas = np.array([sigma], dtype=np.float64)
    masks = np.array([-1 if masked is None else masked], dtype=np.int64)
    out, codes = _outputs(len(rows))

    def fit_chunk(first: int) -> None:
        work = _read_only(rows[first : first + _CHUNK]), tables.maps, sigmas, masks, out, codes, first
        tables.fit(scratch := _scratch(), work)
        if linear:
            tables.make_linear(scratch, work)

    firsts = range(0, len(rows), _CHUNK)
    if threads == 1 or len(firsts) < 2:
        for first in firsts:
            fit_chunk(first)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fit_chunk, firsts))
    shape = given.shape[:-1]
    x, y, q, chi2, residual, x_err, y_err = (row[: len(rows)].reshape(shape) for row in out)
    return Fit(x, y, q, chi2, residual, x_err, y_err, (codes == 0).reshape(shape), codes.reshape(shape))


def linear_position(bpm: ResponseMap, signals: ArrayLike) -> tuple[Floats, Floats]:
    """Linear mode's position: difference over sum, or the diagonals if the geometry says `linear: diagonals`.

    Args:
        bpm: The map, from `load_map`, which has the formula and its kx and ky.
        signals: Corrected signals in any one unit, of shape (..., 4), in the paper's order.

    Returns:
        x and y in mm, each of the signals' leading shape; NaN where a sum to divide by is not positive and finite.
    """
    across, up = linear_ratios(bpm.linear, _as_signals(signals).astype(np.float64, copy=False))
    with np.errstate(all="ignore"):
        return bpm.kx * across, bpm.ky * up


class RingFitter:
    """Fits one sample of every BPM of a ring in one compiled call. Making one compiles the fit."""

    def __init__(self, maps: Sequence[ResponseMap]) -> None:
        self._tables = _JoinedTables(maps)
        # The kernel is quickest on a run of samples with one map.
        self._order = np.argsort(self._tables.maps, kind="stable")
        self._places = np.argsort(self._order)
        self._maps = self._tables.maps[self._order]
        count = len(maps)
        self._scratch, self._outputs = _scratch(), _outputs(count)
        self.fit(np.full((count, 4), np.nan), np.ones(count), np.full(count, -1, dtype=np.int8))

    def fit(self, signals: Floats, sigma: Floats, masked: NDArray[np.int8]) -> tuple[Fit, Fit]:
        """The nonlinear fit and the linear one.

        `signals` is (n, 4); `sigma` and `masked` are (n,), the latter -1 where no button is masked.
        """
        count, order = len(self._maps), self._order
        if signals.shape != (count, 4) or sigma.shape != (count,) or masked.shape != (count,):
            raise ValueError(f"expected the signals, noise and masks of {count} BPMs")
        sigmas, masks = sigma.take(order).astype(np.float64), masked.take(order).astype(np.int64)
        work = _read_only(signals.take(order, axis=0)), self._maps, sigmas, masks, *self._outputs, 0
        self._tables.fit(self._scratch, work)
        nonlinear = self._in_ring_order()
        self._tables.make_linear(self._scratch, work)
        return nonlinear, self._in_ring_order()

    def _in_ring_order(self) -> Fit:
        out, codes = self._outputs[0].take(self._places, axis=1), self._outputs[1].take(self._places)
        return Fit(out[0], out[1], out[2], out[3], out[4], out[5], out[6], np.logical_not(codes), codes)


def _scratch() -> Records:
    scratch = aligned_empty((1,), BLOCK)
    # Lanes beyond the samples work on what they find here, and subnormal numbers are slow.
    scratch.view(np.uint8).fill(0)
    return scratch


def _outputs(count: int) -> tuple[Floats, Bytes]:
    columns = (count // LANES + 2) * LANES
    return aligned_empty((MEASUREMENTS, columns), np.dtype(np.float64)), np.empty(count, dtype=np.uint8)


def _as_signals(signals: ArrayLike) -> NDArray[Any]:
    given = np.asarray(signals)
    if given.dtype.kind not in "fiu":
        raise InputError(f"signals must be real numbers, not {given.dtype}")
    if given.shape[-1:] != (4,):
        raise InputError(
            f"signals need the four buttons on their last axis, but their shape is {given.shape}"
        )
    if isinstance(signals, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(signals), np.nan, given)
    return given


def _read_only(signals: NDArray[Any]) -> Floats:
    """Every array as one type, so that none makes Numba compile again."""
    view = np.ascontiguousarray(signals, dtype=np.float64).view()
    view.setflags(write=False)
    return view if view.flags.aligned else _read_only(view.copy())


class _JoinedTables:
    """The tables of some maps end to end, as the kernels want them."""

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
        self._for_linear = layouts, end_to_end("coefficients"), end_to_end("cells")
        self._for_fit = *self._for_linear, end_to_end("bends"), end_to_end("starts")

    def fit(self, scratch: Records, work: _Work) -> None:
        fit_samples(*(scratch, *self._for_fit, *work))

    def make_linear(self, scratch: Records, work: _Work) -> None:
        make_linear(*(scratch, *self._for_linear, *work))


_TABLES_OF_ONE: WeakKeyDictionary[ResponseMap, _JoinedTables] = WeakKeyDictionary()
