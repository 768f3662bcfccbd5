"""Beam positions from button signals: the paper's χ² fit, and linear mode."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nlbpm.arrays import Bools, Bytes, Floats
from nlbpm.beam.position import block
from nlbpm.beam.position.block import MEASUREMENTS
from nlbpm.beam.position.kernel import Output, fit_samples
from nlbpm.beam.position.tables import JoinedTables, make_scratch, tables_of
from nlbpm.compiled.vectors import LANES, aligned_empty
from nlbpm.errors import InputError
from nlbpm.maps.linear import linear_ratios
from nlbpm.maps.response import ResponseMap

_CHUNK = 16384  # samples that are converted to doubles, and given to a thread, at a time
_UNWANTED: Output = np.empty((MEASUREMENTS, 0)), np.empty(0, np.uint8)


class FitCode(IntEnum):
    OK = block.OK
    BAD_SIGNAL = block.BAD_SIGNAL  # a button in use is zero, negative or not finite
    OUT_OF_RANGE = block.OUT_OF_RANGE  # outside the trusted region, or no minimum was found


@dataclass(frozen=True, eq=False, slots=True)
class Fit:
    """Arrays of the signals' leading shape. The measurements are NaN where `valid` is false.

    Attributes:
        x, y: The position, in mm.
        q: The scale, in the signals' unit: signal i is q·φᵢ(x, y).
        chi2: Σ (qφᵢ − Sᵢ)² / σ², with one degree of freedom.
        residual: The root of Σ (qφᵢ − Sᵢ)², over the mean signal.
        x_err, y_err: One standard deviation of the position from noise alone, in mm.
        valid: Whether `code` is OK.
        code: A `FitCode`, which says why not.
    """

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
    tables = tables_of(bpm)
    sigmas = np.array([sigma], dtype=np.float64)
    masks = np.array([-1 if masked is None else masked], dtype=np.int64)
    output = _output(len(rows))
    outputs = (_UNWANTED, output) if linear else (output, _UNWANTED)

    def fit_chunk(first: int) -> None:
        chunk = _read_only(rows[first : first + _CHUNK])
        fit_samples(
            make_scratch(), tables.layouts, tables.arrays, chunk, tables.maps, sigmas, masks, *outputs, first
        )

    firsts = range(0, len(rows), _CHUNK)
    if threads == 1 or len(firsts) < 2:
        for first in firsts:
            fit_chunk(first)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fit_chunk, firsts))
    shape, out, codes = given.shape[:-1], output[0], output[1][: len(rows)]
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
        self._tables = JoinedTables(maps)
        # The kernel is quickest on a run of samples with one map.
        self._order = np.argsort(self._tables.maps, kind="stable")
        self.places = np.argsort(
            self._order
        )  # each BPM's row in `signals`, and column in `fit_in_place`'s results
        self._maps = self._tables.maps[self._order]
        count = len(maps)
        self.signals = np.empty((count, 4))
        self._given = _read_only(self.signals)
        self._scratch, self._outputs = make_scratch(), (_output(count), _output(count))
        self.fit(np.full((count, 4), np.nan), np.ones(count), np.full(count, -1, dtype=np.int8))

    def fit(self, signals: Floats, sigma: Floats, masked: NDArray[np.int8]) -> tuple[Fit, Fit]:
        """The nonlinear fit and the linear one.

        `signals` is (n, 4); `sigma` and `masked` are (n,), the latter -1 where no button is masked.
        """
        count = len(self._maps)
        if signals.shape != (count, 4) or sigma.shape != (count,) or masked.shape != (count,):
            raise ValueError(f"expected the signals, noise and masks of {count} BPMs")
        self.configure(sigma, masked)
        self.signals[self.places] = signals
        nonlinear, linear = self.fit_in_place()
        return self.in_ring_order(nonlinear), self.in_ring_order(linear)

    def configure(self, sigma: Floats, masked: NDArray[Any]) -> None:
        self._sigmas, self._masks = (
            sigma[self._order].astype(np.float64),
            masked[self._order].astype(np.int64),
        )

    def fit_in_place(self) -> tuple[Output, Output]:
        """Both fits of `signals`, with nothing copied. The next call writes over them."""
        tables, samples = self._tables, (self._given, self._maps, self._sigmas, self._masks)
        fit_samples(self._scratch, tables.layouts, tables.arrays, *samples, *self._outputs, 0)
        return self._outputs

    def in_ring_order(self, output: Output) -> Fit:
        out, codes = output[0].take(self.places, axis=1), output[1].take(self.places)
        return Fit(out[0], out[1], out[2], out[3], out[4], out[5], out[6], np.logical_not(codes), codes)


def _output(count: int) -> Output:
    columns = (count // LANES + 2) * LANES
    return aligned_empty((MEASUREMENTS, columns), np.dtype(np.float64)), np.empty(columns, dtype=np.uint8)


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
