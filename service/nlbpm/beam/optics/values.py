"""What goes into and comes out of the optics measurement. docs/reference/optics.md defines every quantity."""

from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bools, Floats
from nlbpm.errors import InputError

Method = Literal["buttons", "positions"]
Reals = NDArray[np.floating[Any]]  # single precision is enough


@dataclass(frozen=True, eq=False)
class ModelOptics:
    """The lattice model at each BPM: β in m, phases in rad, NaN where unknown."""

    beta_x: Floats
    beta_y: Floats
    alpha_x: Floats
    alpha_y: Floats
    phase_x: Floats
    phase_y: Floats

    def __post_init__(self) -> None:
        for field in fields(self):
            column = np.array(getattr(self, field.name), dtype=np.float64)
            if column.shape != (np.size(self.beta_x),):
                raise InputError(f"the model's {field.name} has shape {column.shape}: give one value a BPM")
            column.flags.writeable = False
            object.__setattr__(self, field.name, column)


@dataclass(frozen=True, eq=False)
class TurnRecord:
    """One BPM's acquisition."""

    signals: Reals  # (turns, 4), corrected, in the paper's order
    x: Reals  # (turns,), the nonlinear fit in the BPM's own frame; NaN on unusable turns
    y: Reals
    q: Reals
    masked: int | None = None  # index, from 0, of a button to leave out


@dataclass(frozen=True, eq=False)
class PlaneOptics:
    """One betatron mode round the ring, one value a BPM. NaN where not valid, or where a model is lacking."""

    tune: float  # fractional, in [0, 1)
    valid: Bools
    phase: Floats  # rad, in (−π, π]
    phase_err: Floats
    amplitude: Floats  # mm
    advance: Floats  # rad, in [0, 2π), from the valid BPM before
    chi2: Floats
    coupling_ratio: Floats  # the other plane's amplitude over this plane's
    coupling_phase: Floats  # the other plane's phase minus this plane's, in (−π, π]
    advance_error: Floats  # advance minus the model's, in (−π, π]
    beta: Floats  # m, from amplitude
    cbar12: Floats
    cbar22: Floats  # measured by the x mode; all NaN in the y mode
    cbar11: Floats  # measured by the y mode; all NaN in the x mode

    @classmethod
    def invalid(cls, n: int) -> "PlaneOptics":
        """Nothing measured, at n BPMs."""
        columns = {f.name: np.full(n, np.nan) for f in fields(cls) if f.name not in ("tune", "valid")}
        return cls(tune=np.nan, valid=np.zeros(n, dtype=bool), **columns)

    def without(self, gone: Bools) -> "PlaneOptics":
        """The same measurement with some BPMs left out, so that advances span the gaps."""
        valid = self.valid & ~gone
        columns: dict[str, Any] = {
            field.name: np.where(valid, getattr(self, field.name), np.nan)
            for field in fields(self)
            if field.name not in ("tune", "valid")
        }
        kept = valid.nonzero()[0]
        for before, after in zip([None, *kept], kept, strict=False):
            if before is None:
                columns["advance"][after] = columns["advance_error"][after] = np.nan
            elif (span := self.valid[before + 1 : after + 1]).sum() > 1:
                columns["advance"][after] = self.advance[before + 1 : after + 1][span].sum() % (2 * np.pi)
                error = self.advance_error[before + 1 : after + 1][span].sum()
                columns["advance_error"][after] = np.angle(np.exp(1j * error))
        return replace(self, valid=valid, **columns)
