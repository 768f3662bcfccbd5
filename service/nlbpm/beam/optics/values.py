"""What goes into and comes out of the optics measurement. docs/reference/optics.md defines every quantity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nlbpm.arrays import Bools, Complexes, Floats, Ints
from nlbpm.errors import InputError

Method = Literal["buttons", "positions"]
Reals = NDArray[np.floating[Any]]  # single precision is enough
MODEL_COLUMNS = ("beta_x", "beta_y", "alpha_x", "alpha_y", "phase_x", "phase_y")


class OpticsFault(IntEnum):
    """Why a BPM's phase is not used. The numbers are those of the enum PV, and so are fixed."""

    NONE = 0
    NO_TUNE = 1
    NO_DATA = 2
    NO_LINE = 3
    NOISY = 4
    UNLIKE_RING = 5
    WRONG_SCALE = 6
    OUT_OF_STEP = 7
    REVERSED = 8
    NO_FREE_OPTICS = 9


class Driven(IntEnum):
    """Whether the optics are those of driven motion. The numbers are those of the enum PV."""

    NO = 0
    LOOKS_DRIVEN = 1
    CORRECTED = 2


class Tunes(NamedTuple):
    """What the site's PVs say of the tunes; None where they say nothing."""

    driven_x: float | None = None
    driven_y: float | None = None
    free_x: float | None = None
    free_y: float | None = None

    def driven(self, plane: int) -> float | None:
        return (self.driven_x, self.driven_y)[plane]

    def free(self, plane: int) -> float | None:
        return (self.free_x, self.free_y)[plane]


@dataclass(frozen=True, eq=False)
class Quadrupoles:
    """The model's focusing elements, as thin lenses. Both arrays are (planes, lenses)."""

    phase: Floats  # rad, on the scale of the BPMs' phases
    strength: Floats  # |K1L|·β


@dataclass(frozen=True, eq=False)
class ModelOptics:
    """The lattice model at each BPM: β in m, phases in rad, NaN where unknown."""

    beta_x: Floats
    beta_y: Floats
    alpha_x: Floats
    alpha_y: Floats
    phase_x: Floats
    phase_y: Floats
    tunes: tuple[float, float] = (np.nan, np.nan)  # with their whole parts
    # Where a table without tunes ends between two BPMs, their advance is unknown: they differ in this number.
    stretches: Ints | None = None
    quadrupoles: Quadrupoles | None = None
    exciter_phases: tuple[float, float] = (np.nan, np.nan)  # where each plane is shaken

    def __post_init__(self) -> None:
        for name in MODEL_COLUMNS:
            column = np.array(getattr(self, name), dtype=np.float64)
            if column.shape != (np.size(self.beta_x),):
                raise InputError(f"the model's {name} has shape {column.shape}: give one value a BPM")
            column.flags.writeable = False
            object.__setattr__(self, name, column)

    def beta(self, plane: int) -> Floats:
        return (self.beta_x, self.beta_y)[plane]

    def phase(self, plane: int) -> Floats:
        return (self.phase_x, self.phase_y)[plane]

    def advance(self, plane: int, start: Ints, end: Ints) -> Floats:
        """From the BPMs of some indices to those of others."""
        advance = self.phase(plane)[end] - self.phase(plane)[start]
        if self.stretches is None:
            return advance
        return np.where(self.stretches[start] == self.stretches[end], advance, np.nan)


@dataclass(frozen=True, eq=False)
class TurnRecord:
    """One BPM's record. Nothing in it is changed, so it can share the arrays of the fit and of the inputs."""

    # In the paper's order: (turns, 4), or four waveforms of any type with None for a masked button.
    # Without them there is no χ², no `buttons` method and no linear mode.
    signals: Reals | Sequence[NDArray[Any] | None] | None
    x: Reals  # (turns,), the nonlinear fit in the BPM's own frame; NaN on unusable turns
    y: Reals
    q: Reals | None = None  # without it, faint turns are not left out
    masked: int | None = None  # index, from 0, of a button to leave out
    gains: ArrayLike = 1.0  # a corrected signal is (signal − pedestal) / gain
    pedestals: ArrayLike = 0.0


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The oscillation at a typical BPM, against the fractional tune."""

    tunes: Floats
    amplitudes: Floats  # mm


@dataclass(frozen=True, eq=False)
class ModeReading:
    """One betatron mode as each BPM reads it, before any use of the model."""

    plane: int
    tune: float  # of the line; NaN if a lock-in's is not known
    amplitudes: Complexes  # (BPMs, 2): Aₓ and A_y on the ring's axes, in mm
    phase_err: Floats  # rad; each BPM's own, which is what an advance suffers from
    cross_err: Floats  # mm, of either part of the amplitude in the other plane
    chi2: Floats
    fault: Ints  # OpticsFault
    common_err: float = 0.0  # rad; of the phase that all BPMs share
    looks_driven: bool = False
    # Where the amplitudes are those of linear mode, the right ones: its errors are no fault of a BPM.
    nonlinear: Complexes | None = None
    spectrum: Spectrum | None = None

    @property
    def own(self) -> Complexes:
        return self.amplitudes[:, self.plane]

    @property
    def other(self) -> Complexes:
        return self.amplitudes[:, 1 - self.plane]

    @property
    def valid(self) -> Bools:
        valid: Bools = self.fault == OpticsFault.NONE.value  # NumPy is slow to take an enum.
        return valid

    def at_its_best(self) -> "ModeReading":
        return self if self.nonlinear is None else replace(self, amplitudes=self.nonlinear)

    def with_fault(self, where: Bools, fault: OpticsFault) -> "ModeReading":
        """A BPM keeps the first fault that was found in it."""
        if not np.count_nonzero(where):
            return self
        return replace(self, fault=np.where(where & self.valid, fault.value, self.fault))


@dataclass(frozen=True, eq=False)
class PlaneOptics:
    """One betatron mode round the ring, one value a BPM. NaN where not valid, or where a model is lacking."""

    tune: float  # fractional, in [0, 1)
    fault: Ints  # OpticsFault
    phase: Floats  # rad, in (−π, π]
    phase_err: Floats
    amplitude: Floats  # mm
    advance: Floats  # rad, in [0, 2π), from the valid BPM before
    chi2: Floats
    coupling_ratio: Floats  # the other plane's amplitude over this plane's
    coupling_phase: Floats  # the other plane's phase minus this plane's, in (−π, π]
    advance_error: Floats  # advance minus the model's, in (−π, π]
    beta: Floats  # m, from amplitude
    beta_phase: Floats  # m, from the advances to the neighbours
    beta_phase_err: Floats
    cbar12: Floats
    cbar22: Floats  # measured by the x mode; all NaN in the y mode
    cbar11: Floats  # measured by the y mode; all NaN in the x mode
    cbar_err: Floats
    driven: Driven = Driven.NO
    spectrum: Spectrum | None = None
    # Works the columns out again, for other faults.
    derive: "Callable[[Ints], PlaneOptics] | None" = field(default=None, repr=False)

    @property
    def valid(self) -> Bools:
        valid: Bools = self.fault == OpticsFault.NONE.value  # NumPy is slow to take an enum.
        return valid

    @classmethod
    def invalid(
        cls, n: int, fault: ArrayLike = OpticsFault.NO_DATA, spectrum: Spectrum | None = None
    ) -> "PlaneOptics":
        """Nothing measured, at n BPMs."""
        columns: dict[str, Any] = dict(zip(COLUMNS, np.full((len(COLUMNS), n), np.nan), strict=True))
        return cls(tune=np.nan, fault=np.full(n, fault, np.int64), spectrum=spectrum, **columns)

    def without(self, gone: Bools) -> "PlaneOptics":
        """The same measurement as if some BPMs had sent nothing: no value of the others rests on them."""
        if not np.count_nonzero(gone):
            return self
        fault = np.where(gone, OpticsFault.NO_DATA.value, self.fault)
        if self.derive is None or not np.any(gone & self.valid):
            return replace(self, fault=fault)
        return self.derive(fault)


COLUMNS = tuple(each.name for each in fields(PlaneOptics) if each.type is Floats)
