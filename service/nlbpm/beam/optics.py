"""Tune, betatron phase and coupling of a whole ring, from waveforms or from lock-in electronics."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nlbpm.beam.optics_values import Method, ModelOptics, PlaneOptics, TurnRecord
from nlbpm.maps.response import ResponseMap

__all__ = ["Method", "ModelOptics", "OpticsSolver", "PlaneOptics", "TurnRecord"]


class OpticsSolver:
    def __init__(
        self,
        maps: Sequence[ResponseMap],
        sigma: ArrayLike,
        roll: ArrayLike,
        turn_offset: ArrayLike,
        nominal_tunes: tuple[float, float],
        model: ModelOptics | None = None,
        *,
        method: Method = "positions",
        tune_window: float = 0.03,
        phase_jitter: float = 0.0,
    ) -> None:
        self._count = len(maps)

    def from_turns(
        self,
        records: Sequence[TurnRecord | None],
        linear: bool = False,
        driven_tunes: tuple[float | None, float | None] = (None, None),
    ) -> tuple[PlaneOptics, PlaneOptics]:
        return PlaneOptics.invalid(self._count), PlaneOptics.invalid(self._count)

    def from_lockin(
        self,
        plane: int,
        phasors: ArrayLike,
        x: ArrayLike,
        y: ArrayLike,
        q: ArrayLike,
        masked: ArrayLike,
        noise: ArrayLike,
        linear: bool = False,
        tune: float = np.nan,
    ) -> PlaneOptics:
        return PlaneOptics.invalid(self._count)
