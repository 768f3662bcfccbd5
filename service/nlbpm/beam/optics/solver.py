"""Tune, betatron phase and coupling of a whole ring, from waveforms or from lock-in electronics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, get_args

import numpy as np
from numpy.typing import ArrayLike

from nlbpm.arrays import Floats
from nlbpm.beam.optics.alignment import Alignment, find_alignment
from nlbpm.beam.optics.lockin_noise import judge_lockin
from nlbpm.beam.optics.oscillation import RingResponse, linear_motion, solve_motion
from nlbpm.beam.optics.records import ShotRecords, gather_records
from nlbpm.beam.optics.ring import RingOptics, without_misaligned, without_weak_lines, without_wrong_scales
from nlbpm.beam.optics.ring_spectrum import Band
from nlbpm.beam.optics.rotation import find_rotation
from nlbpm.beam.optics.turn_block import MIN_TURNS
from nlbpm.beam.optics.turn_reader import ShotReading, TurnReader
from nlbpm.beam.optics.values import (
    Method,
    ModelOptics,
    ModeReading,
    OpticsFault,
    PlaneOptics,
    Tunes,
    TurnRecord,
)
from nlbpm.errors import InputError

if TYPE_CHECKING:
    from nlbpm.maps.response import ResponseMap

__all__ = ["Method", "ModelOptics", "OpticsSolver", "PlaneOptics", "TurnRecord"]

MAX_TURN_OFFSET = 65_536


class OpticsSolver:
    """Measures a ring's optics. It keeps nothing between calls. Bad data gives invalid results.

    `sigma` is each BPM's noise on one corrected sample; only χ² depends on it. The ring's (x, y) is a BPM's
    turned counter-clockwise by `roll`. With a `turn_offset` of k, a BPM's sample i is the ring's turn i + k.
    A tune is sought within `tune_window` of its nominal value, and on the same side of the half integer.
    """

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
        self._sigma = self._per_bpm("sigma", sigma)
        self._roll = self._per_bpm("roll", roll)
        offsets = self._per_bpm("turn_offset", turn_offset)
        for wrong, message in (
            (not maps, "the optics need at least one BPM"),
            (np.any(self._sigma <= 0), "sigma must be positive"),
            (np.any(offsets % 1 != 0), "turn_offset must be a whole number of turns"),
            (np.any(np.abs(offsets) > MAX_TURN_OFFSET), f"turn_offset must be within ±{MAX_TURN_OFFSET}"),
            (not np.isfinite(nominal_tunes).all(), "the nominal tunes must be finite"),
            (method not in get_args(Method), f"method is {method!r}: it must be 'positions' or 'buttons'"),
            (not 0 < tune_window <= 0.5, "tune_window must be above 0 and at most 0.5"),
            (not 0 <= phase_jitter < np.inf, "phase_jitter must be finite and not negative"),
            (model and len(model.beta_x) != len(maps), f"the model must have {len(maps)} values, one a BPM"),
        ):
            if wrong:
                raise InputError(message)
        self._turn_offset = offsets.astype(np.int64)
        bands = [Band(float(tune % 1), tune_window) for tune in nominal_tunes]
        self._model, self._jitter = model, phase_jitter
        groups = [(bpm, np.flatnonzero([other is bpm for other in maps])) for bpm in dict.fromkeys(maps)]
        self._response = RingResponse(groups, self._roll)
        self._reader = TurnReader(
            self._sigma, self._roll, self._turn_offset, bands, method, phase_jitter, self._response
        )
        self._ring = RingOptics(model, nominal_tunes)
        self._warm_up()

    def from_turns(
        self,
        records: ShotRecords | Sequence[TurnRecord | None],
        linear: bool = False,
        tunes: Sequence[float | None] = (),
    ) -> tuple[PlaneOptics, PlaneOptics]:
        """The x and y modes of one shot. `tunes` is a `Tunes`, or its first values.

        A driven tune is used as it is; None or NaN means search.
        """
        tunes = Tunes(*tunes)
        with np.errstate(all="ignore"):
            shot = self._read(records, linear, tunes)
            judged = zip(shot.modes, self._judge(shot.modes, tunes), strict=True)
            planes = {reading.plane: optics for reading, optics in judged}
        x, y = (
            planes.get(plane) or PlaneOptics.invalid(self._count, shot.fault, shot.spectra[plane])
            for plane in (0, 1)
        )
        return x, y

    def alignment(
        self, records: ShotRecords | Sequence[TurnRecord | None], tunes: Sequence[float | None] = ()
    ) -> Alignment:
        """The `turn_offset`s and reversed planes that one shot's phases show. It takes a model."""
        with np.errstate(all="ignore"):
            readings = [without_weak_lines(each) for each in self._read(records, False, Tunes(*tunes)).modes]
            return find_alignment(readings, self._model, self._turn_offset)

    def _read(
        self, records: ShotRecords | Sequence[TurnRecord | None], linear: bool, tunes: Tunes
    ) -> ShotReading:
        if not isinstance(records, ShotRecords):
            records = gather_records(records)
        if (count := len(records.lengths)) != self._count:
            raise InputError(f"there are {count} records for {self._count} BPMs; give None for none")
        return self._reader.read(records, linear, tunes)

    def _judge(self, readings: Sequence[ModeReading], tunes: Tunes) -> list[PlaneOptics]:
        """Hold the readings against the model, and work out the optics from those that stand."""
        readings = [without_weak_lines(each) for each in readings]
        if (model := self._model) is not None:
            alignment = find_alignment(readings, model, self._turn_offset)
            readings = [without_wrong_scales(without_misaligned(each, alignment), model) for each in readings]
        spoiled = np.zeros((2, self._count), bool)
        for each in readings:
            spoiled[each.plane] = ~each.valid & (each.fault != OpticsFault.NO_LINE.value)
        return [self._ring.of(each, tunes, spoiled[1 - each.plane]) for each in readings]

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
        tunes: Sequence[float | None] = (),
    ) -> PlaneOptics:
        """One mode (0 for x, 1 for y) from gain-corrected Cᵢ and the closed orbit in each BPM's own frame.

        `masked` is −1 for no button, and `noise` is that of either part of a phasor. A BPM with a turn offset
        is invalid unless the driven `tune` is known. The free tunes are those of `tunes`.
        """
        phasors = np.asarray(phasors, dtype=np.complex128)
        masked = np.broadcast_to(masked, self._count).astype(np.int64)
        x, y, q, noise = (
            np.broadcast_to(value, self._count).astype(np.float64) for value in (x, y, q, noise)
        )
        with np.errstate(all="ignore"):
            tune = float(np.mod(tune, 1))
            lag = np.where(self._turn_offset == 0, 0, 2 * np.pi * tune * self._turn_offset)
            phasors = phasors * np.exp(-1j * lag)[:, None]
            response = self._response.at(x, y, q)
            motion = solve_motion(response, phasors, noise, self._jitter, masked)
            seen, scale = judge_lockin(motion, plane)
            errors = motion.errors * scale[:, None]
            nonlinear = motion.amplitudes
            if linear:
                motion = linear_motion(response, phasors, noise, self._jitter, masked, plane)
                errors = linear_motion(response, phasors, noise * scale, self._jitter, masked, plane).errors
            phase_err = errors[:, plane] / np.abs(motion.amplitudes[:, plane])
            fault = np.where(seen, OpticsFault.NONE, OpticsFault.NO_LINE)
            fault[~np.isfinite(motion.amplitudes).all(axis=1)] = OpticsFault.NO_DATA
            reading = ModeReading(
                plane,
                tune,
                motion.amplitudes,
                phase_err,
                errors[:, 1 - plane],
                motion.chi2,
                fault,
                looks_driven=True,
                nonlinear=nonlinear,
            )
            return self._judge([reading], Tunes(*tunes))[0]

    def _per_bpm(self, name: str, values: ArrayLike) -> Floats:
        values = np.asarray(values, dtype=np.float64)
        if values.shape not in ((), (self._count,)) or not np.isfinite(values).all():
            raise InputError(f"{name} must be one finite number, or one for each of the {self._count} BPMs")
        return np.broadcast_to(values, self._count).copy()

    def _warm_up(self) -> None:
        """Compile now: doing it at the first shot would hold the GIL for seconds."""
        tunes = 0.19, 0.31
        x, y = np.cos(2 * np.pi * np.outer(tunes, np.arange(4 * MIN_TURNS)))
        record = TurnRecord(np.ones((len(x), 4), ">i2"), x, y, np.ones(len(x)))
        self.from_turns([record, *[None] * (self._count - 1)], tunes=tunes)
        find_rotation(x + 1j, 0.0, 1.0, 1, 0, is_known=False)  # Driven motion has no need of its kernels.
        self._response.at(np.zeros(self._count), np.zeros(self._count))
