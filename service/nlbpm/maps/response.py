"""A BPM's response: the four buttons' φ(x, y), and where a position from them can be trusted."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nlbpm.arrays import Bools, Bytes, Floats
from nlbpm.errors import InputError
from nlbpm.maps.linear import FORMULAS, Formula, ratio_slopes
from nlbpm.maps.spline import TRUSTED, evaluate

POINT = (0.0, 0.0)  # as a beam size


@dataclass(frozen=True)
class Grid:
    """The place of a regular grid's first node, and its steps, in mm."""

    x0: float
    y0: float
    dx: float
    dy: float

    def nodes(self, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
        """x and y of every node of an array whose first axes are (y, x)."""
        rows, columns = np.indices(shape[:2], dtype=np.float64)
        return self.x0 + self.dx * columns, self.y0 + self.dy * rows


@dataclass(frozen=True, eq=False)
class Tables:
    """What is worked out from a map's potentials, so that it can be evaluated and inverted quickly."""

    coefficients: Floats  # (rows + 2, columns + 2, 4): see nlbpm.maps.spline
    cells: Bytes  # (rows - 1, columns - 1) of that module's flags
    bends: NDArray[np.float32]  # for each cell, a bound on the second derivatives of φ, per cell squared
    starts: Floats  # see nlbpm.maps.starts
    largest_error: float  # mm: a position that noise leaves less certain than this may be anywhere


def own_factors(formula: Formula, grid: Grid, tables: Tables) -> tuple[float, float]:
    """The kx and ky that give linear mode the right slopes at the origin.

    In NumPy, so that loading a map does not wait for the compiler.
    """

    def weights(t: float) -> tuple[Floats, Floats]:
        """Of four nodes, for the B-spline's value and for its slope at the fraction t of a cell."""
        basis = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
        return basis @ [1, t, t**2, t**3], basis @ [0, 1, 2 * t, 3 * t**2]

    column, fraction_x = divmod(-grid.x0 / grid.dx, 1)
    row, fraction_y = divmod(-grid.y0 / grid.dy, 1)
    patch = tables.coefficients[int(row) : int(row) + 4, int(column) : int(column) + 4]
    across, slope_x = weights(fraction_x)
    upward, slope_y = weights(fraction_y)
    phi = upward @ (across @ patch)
    along_x = upward @ (slope_x @ patch) / grid.dx
    along_y = slope_y @ (across @ patch) / grid.dy
    rise_x, rise_y = ratio_slopes(formula, phi, along_x, along_y)
    if not (rise_x > 0 and rise_y > 0):
        raise InputError(
            "a button's signal falls as the beam moves toward it; check the order of the buttons"
        )
    return 1 / rise_x, 1 / rise_y


@dataclass(frozen=True, eq=False)
class ResponseMap:
    """What `load_map` gives. Lengths are in mm, and the buttons are in the paper's order on the last axis.

    Attributes:
        kx, ky: Linear mode's factors, in mm.
        linear: Linear mode's formula, "sum" or "diagonals".
        beam_size: The rms size in x and y of the beam that the potentials are averaged over, in mm.
        mirror_symmetric: Whether the BPM is mirrored in both axes.
        sum_normalised: Whether the four potentials add up to the same everywhere, so that q is only a sum.
        outline: Shape (n, 2), the wall, or the edge of an imported map.
    """

    kx: float
    ky: float
    mirror_symmetric: bool
    sum_normalised: bool
    grid: Grid = field(repr=False)
    potentials: Floats = field(repr=False)  # (rows, columns, 4) at the grid's nodes; NaN off the map
    outline: Floats = field(repr=False)
    button_outlines: list[Floats] = field(repr=False)  # (n, 2) for each button; none in an imported map
    tables: Tables = field(repr=False)
    linear: Formula = "sum"
    beam_size: tuple[float, float] = POINT

    @cached_property
    def identity(self) -> str:
        """A short hash of the potentials and of linear mode's formula and factors.

        A map file keeps its own. A geometry that is solved on another computer may get another, by rounding.
        """
        grid = self.grid
        numbers = [*self.potentials.shape, grid.x0, grid.y0, grid.dx, grid.dy, self.kx, self.ky]
        digest = hashlib.sha256(np.array(numbers, dtype="<f8").tobytes())
        digest.update(np.nan_to_num(self.potentials).astype("<f4").tobytes())
        if self.linear != "sum":
            digest.update(self.linear.encode())
        return digest.hexdigest()[:12]

    def signals(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """φ, of shape (..., 4), for x and y in mm that broadcast to (...); NaN off the map."""
        return self._values(self.tables.coefficients, x, y)

    def gradient(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """∂φ/∂x and ∂φ/∂y in 1/mm, each of shape (..., 4); NaN off the map."""
        return self._slopes(self.tables.coefficients, x, y)

    def interpolate(self, coefficients: Floats, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """The values, and the slopes along x and y, of another spline on this map's grid."""
        if coefficients.shape != self.tables.coefficients.shape:
            raise ValueError("the spline is not on this map's grid")
        return self._values(coefficients, x, y), *self._slopes(coefficients, x, y)

    def trusted(self, x: ArrayLike, y: ArrayLike, masked: int | None = None) -> Bools:
        """Whether a fit can be trusted there; with `masked`, a fit without that button (0 to 3)."""
        column, row = self._in_cells(x, y)
        rows, columns = self.tables.cells.shape
        inside = (column >= 0) & (column < columns) & (row >= 0) & (row < rows)
        cell = tuple(np.where(inside, index, 0).astype(int) for index in (row, column))
        flag = TRUSTED if masked is None else TRUSTED << (1 + masked)
        return np.asarray(inside & (self.tables.cells[cell] & flag != 0))

    def with_factors(self, kx: float | None = None, ky: float | None = None) -> "ResponseMap":
        """The same map with other factors for linear mode. None keeps the map's own."""
        for name, factor in (("kx", kx), ("ky", ky)):
            if factor is not None and not 0 < factor < np.inf:
                raise InputError(f"{name} must be a positive length in mm, not {factor}")
        if kx is None and ky is None:
            return self
        return replace(self, kx=float(kx or self.kx), ky=float(ky or self.ky))

    def with_linear(self, formula: Formula) -> "ResponseMap":
        """The same map with another formula for linear mode. A factor that was the map's own stays its own."""
        if formula not in FORMULAS:
            raise InputError(f"linear mode's formula is {' or '.join(FORMULAS)}, not {formula!r}")
        if formula == self.linear:
            return self
        before, after = (own_factors(each, self.grid, self.tables) for each in (self.linear, formula))
        factors = np.array([self.kx, self.ky])
        kx, ky = np.where(np.isclose(factors, before, rtol=1e-9), after, factors).tolist()
        return replace(self, linear=formula, kx=kx, ky=ky)

    def _in_cells(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, ...]:
        column = (np.asarray(x, dtype=np.float64) - self.grid.x0) / self.grid.dx
        row = (np.asarray(y, dtype=np.float64) - self.grid.y0) / self.grid.dy
        return (column, row) if column.shape == row.shape else np.broadcast_arrays(column, row)

    def _values(self, coefficients: Floats, x: ArrayLike, y: ArrayLike) -> Floats:
        return np.asarray(self._evaluate(coefficients, x, y, planes=1)[0])

    def _slopes(self, coefficients: Floats, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        along_x, along_y = self._evaluate(coefficients, x, y, planes=2)
        along_x /= self.grid.dx
        along_y /= self.grid.dy
        return along_x, along_y

    def _evaluate(self, coefficients: Floats, x: ArrayLike, y: ArrayLike, planes: int) -> Floats:
        column, row = self._in_cells(x, y)
        out = np.empty((planes, column.size, 4))
        evaluate(coefficients, self.tables.cells, column.flatten(), row.flatten(), out)
        return out.reshape(planes, *column.shape, 4)
