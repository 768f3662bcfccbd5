"""Raw signals to judged positions. Frames, turns and recorded files all pass through here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nlbpm.arrays import Bools, Bytes, Floats, Ints, Records
from nlbpm.beam.position.fit import Fit, FitCode, RingFitter, fit_position
from nlbpm.compiled.parts import brief_entry, inlined
from nlbpm.config.keys.limits import Limits
from nlbpm.config.ring import Bpm
from nlbpm.maps.response import ResponseMap
from nlbpm.pipeline.status import LAST_USABLE, Status

NO_MASK = -1
_LEAST_SUM_IN_SIGMAS = 20.0  # ten times the noise of a sum of four


class Column(IntEnum):
    X = 0
    Y = 1
    Q = 2
    CHI2 = 3
    RESIDUAL = 4
    X_ERR = 5
    Y_ERR = 6
    LINEAR_X = 7
    LINEAR_Y = 8
    NONLINEAR_X = 9
    NONLINEAR_Y = 10


_COLUMNS = len(Column)
_DEAD_SHARES: WeakKeyDictionary[ResponseMap, float] = WeakKeyDictionary()
SETUP = np.dtype(
    [("pedestals", "f8", 4), ("gains", "f8", 4), ("masked", "i8")]
    + [(name, "f8") for name in ("sigma", "dead", "min_sum", "saturation", "poor", "worst")]
    + [(name, "f8") for name in ("dx", "dy", "cos", "sin")]
)


@dataclass(frozen=True, eq=False)
class Samples:
    """One entry for each BPM of a frame, or each turn of a record."""

    table: Floats  # (Column, entries), in the ring's frame; NaN where not usable
    status: Ints
    signals: Floats  # (entries, 4), corrected; NaN where none came
    fit: Fit | None = None  # the nonlinear fit in the BPM's own frame, before the limits were applied

    @property
    def usable(self) -> Bools:
        return self.status <= LAST_USABLE

    def __getitem__(self, column: Column) -> Floats:
        values: Floats = self.table[column]
        return values


@brief_entry
def _correct(
    raw: Floats, setups: Records, places: Ints, signals: Floats, to_fit: Floats, status: Ints
) -> None:
    """Judge what needs no fit. `setups` has one entry for each row, or one for all. The fit has a row at its place."""
    for row in range(len(raw)):
        setup = setups[row if len(setups) > 1 else 0]
        total = largest = 0.0
        for button in range(4):
            signals[row, button] = (raw[row, button] - setup["pedestals"][button]) / setup["gains"][button]
            if button != setup["masked"]:
                total += signals[row, button]
                largest = max(largest, abs(raw[row, button]))
        if status[row] == Status.OK.value:
            if not np.isfinite(total) or total < -setup["min_sum"]:
                status[row] = Status.BAD_SIGNAL.value
            elif largest >= setup["saturation"]:
                status[row] = Status.SATURATED.value
            elif total <= setup["min_sum"]:
                status[row] = Status.NO_BEAM.value
        for button in range(4):
            to_fit[places[row], button] = signals[row, button] if status[row] == Status.OK.value else np.nan


@inlined
def _has_dead_button(signals: Floats, row: int, setup: np.void) -> bool:
    """Three live buttons and one of noise can fit a beam far from the dead one, with a small residual."""
    total, least = 0.0, np.inf
    for button in range(4):
        if button != setup["masked"]:
            total, least = total + signals[row, button], min(least, signals[row, button])
    return bool(least < setup["dead"] * total)


@brief_entry
def _judge(
    fit: Floats,
    codes: Bytes,
    plain: Floats,
    linear: bool,
    places: Ints,
    signals: Floats,
    setups: Records,
    table: Floats,
    status: Ints,
) -> None:
    """The nonlinear fit's code and residual decide in both modes: a linear position cannot tell that it is false.

    `fit` and `plain`, the linear one, have the first rows of Column, in the BPM's frame.
    """
    served = plain if linear else fit
    for row in range(len(status)):
        setup, at = setups[row if len(setups) > 1 else 0], places[row]
        if status[row] == Status.OK.value:
            if codes[at] == FitCode.BAD_SIGNAL.value or fit[Column.RESIDUAL.value, at] > setup["worst"]:
                status[row] = Status.BAD_SIGNAL.value
            elif codes[at] != FitCode.OK.value or not np.isfinite(served[0, at] + served[1, at]):
                status[row] = Status.OUT_OF_RANGE.value
            elif _has_dead_button(signals, row, setup):
                status[row] = Status.BAD_SIGNAL.value
            elif setup["masked"] != NO_MASK:
                status[row] = Status.THREE_BUTTONS.value
            elif not served[Column.RESIDUAL.value, at] <= setup["poor"]:
                status[row] = Status.POOR_FIT.value
        if status[row] > LAST_USABLE:
            for column in range(_COLUMNS):
                table[column, row] = np.nan
            continue
        cos, sin = setup["cos"], setup["sin"]
        for column, x, y in (
            (Column.X.value, served[0, at], served[1, at]),
            (Column.LINEAR_X.value, plain[0, at], plain[1, at]),
            (Column.NONLINEAR_X.value, fit[0, at], fit[1, at]),
        ):
            table[column, row] = cos * (x - setup["dx"]) - sin * (y - setup["dy"])
            table[column + 1, row] = sin * (x - setup["dx"]) + cos * (y - setup["dy"])
        for column in (Column.Q.value, Column.CHI2.value, Column.RESIDUAL.value):
            table[column, row] = served[column, at]
        x_err, y_err = served[Column.X_ERR.value, at], served[Column.Y_ERR.value, at]
        table[Column.X_ERR.value, row] = np.sqrt((cos * x_err) ** 2 + (sin * y_err) ** 2)
        table[Column.Y_ERR.value, row] = np.sqrt((sin * x_err) ** 2 + (cos * y_err) ** 2)


def _dead_share(response: ResponseMap) -> float:
    """Half of the smallest part of the sum that a button gets from a beam in the trusted region."""
    if response not in _DEAD_SHARES:
        phi = response.potentials[response.trusted(*response.grid.nodes(response.potentials.shape))]
        _DEAD_SHARES[response] = float(np.nanmin(phi.min(axis=1) / phi.sum(axis=1), initial=0.25)) / 2
    return _DEAD_SHARES[response]


def make_setup(
    response: ResponseMap,
    sigma: float,
    limits: Limits,
    gains: ArrayLike,
    pedestals: ArrayLike,
    masked: int,
    offset: tuple[float, float],
    roll: float,
) -> tuple[object, ...]:
    min_sum = _LEAST_SUM_IN_SIGMAS * sigma if limits.min_sum is None else limits.min_sum
    judged = (min_sum, limits.saturation or math.inf, limits.poor_residual, limits.max_residual)
    return (
        pedestals,
        gains,
        masked,
        sigma,
        _dead_share(response),
        *judged,
        *offset,
        math.cos(roll),
        math.sin(roll),
    )


def _rows(fit: Fit) -> Floats:
    return np.array([fit.x, fit.y, fit.q, fit.chi2, fit.residual, fit.x_err, fit.y_err])


def locate(
    response: ResponseMap,
    raw: ArrayLike,
    *,
    sigma: float = 1.0,
    limits: Limits | None = None,
    gains: ArrayLike = (1.0,) * 4,
    pedestals: ArrayLike = (0.0,) * 4,
    masked: int = NO_MASK,
    offset: tuple[float, float] = (0.0, 0.0),
    roll: float = 0.0,
    linear: bool = False,
    both: bool = False,
) -> Samples:
    """One BPM's (n, 4) raw samples, in the paper's order. The LINEAR columns need `linear` or `both`."""
    raw = np.ascontiguousarray(raw, np.float64)
    setups = np.array(
        [make_setup(response, sigma, limits or Limits(), gains, pedestals, masked, offset, roll)], SETUP
    )
    signals, to_fit, status = np.empty_like(raw), np.empty_like(raw), np.zeros(len(raw), np.int64)
    places, table = np.arange(len(raw)), np.empty((_COLUMNS, len(raw)))
    _correct(raw, setups, places, signals, to_fit, status)
    left_out = None if masked == NO_MASK else masked
    fit = fit_position(response, to_fit, sigma, masked=left_out)
    plain = fit_position(response, to_fit, sigma, masked=left_out, linear=True) if linear or both else fit
    _judge(_rows(fit), fit.code, _rows(plain), bool(linear), places, signals, setups, table, status)
    if plain is fit:
        table[Column.LINEAR_X : Column.LINEAR_Y + 1] = np.nan
    return Samples(table, status, signals, fit)


class RingLocator:
    """`locate` for one sample of every BPM at once, with both the linear and the nonlinear position."""

    def __init__(self, bpms: Sequence[Bpm], limits: Limits) -> None:
        self._fitter = RingFitter([bpm.map for bpm in bpms])
        setups = [
            make_setup(bpm.map, bpm.noise, limits, 1.0, bpm.pedestals, NO_MASK, bpm.offset, bpm.roll)
            for bpm in bpms
        ]
        self._setups: Records = np.array(setups, SETUP)
        self._fitter.configure(self._setups["sigma"], self._setups["masked"])
        self.locate(np.ones((len(bpms), 4)), np.zeros(len(bpms), np.int64), linear=False)  # Compile.

    def configure(self, gains: Floats, masked: NDArray[np.int8], offsets: Floats | None = None) -> None:
        """`offsets` is (2, BPMs); those of the ring file stay until some are given."""
        self._setups["gains"], self._setups["masked"] = gains, masked
        self._fitter.configure(self._setups["sigma"], masked)
        if offsets is not None:
            self._setups["dx"], self._setups["dy"] = offsets

    def locate(self, raw: Floats, status: Ints, linear: bool, with_fit: bool = True) -> Samples:
        """A BPM whose `status` is not OK already keeps it."""
        fitter, setups = self._fitter, self._setups
        if raw.shape != fitter.signals.shape or len(status) != len(raw):
            raise ValueError(f"expected the signals and statuses of {len(setups)} BPMs")
        signals, table, status = np.empty(raw.shape), np.empty((_COLUMNS, len(status))), status.copy()
        _correct(raw, setups, fitter.places, signals, fitter.signals, status)
        nonlinear, plain = fitter.fit_in_place()
        _judge(*nonlinear, plain[0], bool(linear), fitter.places, signals, setups, table, status)
        return Samples(table, status, signals, fitter.in_ring_order(nonlinear) if with_fit else None)
