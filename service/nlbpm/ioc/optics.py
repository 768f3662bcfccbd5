"""The optics PVs of one betatron mode."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bools, Floats, Ints
from nlbpm.beam.optics.values import Driven, OpticsFault, PlaneOptics, Spectrum
from nlbpm.ioc.outputs import ALARM_STATUS, INVALID, NO_ALARM, SEVERITY, AlarmPair, Outputs, vector_alarm
from nlbpm.ioc.table.optics import optics_specs
from nlbpm.pipeline.averaging import Filler
from nlbpm.pipeline.status import LAST_USABLE, Status

_NOTHING_MEASURED = {OpticsFault.NO_TUNE.value, OpticsFault.NO_DATA.value}
# Two points, since some displays take an array of one for a scalar.
_NO_SPECTRUM = Spectrum(np.array([0.0, 0.5]), np.full(2, np.nan))

Vectors = dict[str, tuple[NDArray[Any], AlarmPair]]  # by their names after OPTICS:


class OpticsPublisher:
    """All the vectors are posted in one call, since a call costs more than its work."""

    def __init__(self, outputs: Outputs, plane: int, on_post: Callable[[], None]) -> None:
        ring = outputs.ring
        specs = {
            key: spec for key, (spec, needs) in optics_specs(plane).items() if needs == "optics" or ring.model
        }
        self._on_post = on_post
        self._outputs, self._plane = outputs, "XY"[plane]
        self._fields, self._names = list(specs), [spec.name for spec in specs.values()]
        self._model_beta = ring.model.beta(plane) if ring.model else None
        self._scalars = outputs.each_bpm(self._names).T.reshape(-1, 1).copy()
        self._vector_pvs: Ints | None = None  # in the order in which every post names them
        self._each_fault = outputs.each_bpm(["OPTICS_FAULT"])
        (self._other_faults,) = outputs.indices([f"OPTICS:FAULT_{'YX'[plane]}"]).tolist()
        self._fill, self._fill_tune = Filler(ring.file.invalid_value), Filler(ring.file.invalid_value)
        self.post(
            PlaneOptics.invalid(len(ring.bpms)), np.full(len(ring.bpms), Status.DISCONNECTED, np.int64), 0
        )

    def post(self, optics: PlaneOptics, status: Ints, stamp: int) -> None:
        """`status` is that of each BPM's inputs. A usable BPM with an optics fault is INVALID as well."""
        unusable, plane = status > LAST_USABLE, self._plane
        optics = optics.without(unusable)
        valid, either_fault = optics.valid, self._either_fault(optics.fault)
        measured = int(np.count_nonzero(valid))
        alarm = vector_alarm(measured, int(np.count_nonzero(status != Status.DISABLED.value)))
        spectrum = optics.spectrum if np.count_nonzero(unusable) < len(status) else None
        spectrum, spectrum_alarm = (spectrum, NO_ALARM) if spectrum else (_NO_SPECTRUM, INVALID)

        table = np.array([getattr(optics, field) for field in self._fields])
        known = np.isfinite(table) & valid
        table = self._fill(np.where(known, table, np.nan))
        self._post_scalars(table, np.where(known | unusable, status, Status.OUT_OF_RANGE.value), stamp)
        columns = zip(self._names, table, known.any(axis=1).tolist(), strict=True)
        vectors: Vectors = {
            **{name: (values, alarm if has_values else INVALID) for name, values, has_values in columns},
            f"FAULT_{plane}": (optics.fault, NO_ALARM),
            "FAULT": (either_fault, NO_ALARM),
            f"VALID_{plane}": (valid, NO_ALARM),
            f"SPECTRUM_TUNE_{plane}": (spectrum.tunes, spectrum_alarm),
            f"SPECTRUM_{plane}": (spectrum.amplitudes, spectrum_alarm),
        }
        self._post_vectors(vectors | self._plots(optics, valid, alarm), stamp)
        self._outputs.post_without_alarm(self._each_fault, either_fault, stamp)
        self._post_tune(optics, measured > 0, stamp)
        self._on_post()

    def _post_scalars(self, table: Floats, causes: Ints, stamp: int) -> None:
        alarms = ALARM_STATUS[causes.ravel()], SEVERITY[causes.ravel()]
        self._outputs.store.post_numbers(self._scalars, table.reshape(-1, 1), *alarms, stamp)

    def _post_vectors(self, vectors: Vectors, stamp: int) -> None:
        if self._vector_pvs is None:
            self._vector_pvs = self._outputs.indices(f"OPTICS:{name}" for name in vectors).reshape(-1, 1)
        arrays, alarms = zip(*vectors.values(), strict=True)
        statuses, severities = np.array(alarms, np.int64).T.copy()
        self._outputs.store.post_array_table(self._vector_pvs, arrays, statuses, severities, stamp)

    def _post_tune(self, optics: PlaneOptics, is_measured: bool, stamp: int) -> None:
        driven, alarm = (optics.driven, NO_ALARM) if is_measured else (Driven.NO, INVALID)
        self._outputs.post(f"OPTICS:DRIVEN_{self._plane}", driven, alarm, stamp)
        has_tune = is_measured and math.isfinite(optics.tune)
        tune = self._fill_tune(np.array([optics.tune if has_tune else np.nan]))[0]
        self._outputs.post(f"OPTICS:TUNE_{self._plane}", tune, NO_ALARM if has_tune else INVALID, stamp)

    def _either_fault(self, fault: Ints) -> Ints:
        """A BPM's one fault is the higher of its two, among the planes in which the ring has a tune."""
        other = self._outputs.store.arrays[self._other_faults]
        if not len(other):
            return fault
        has_tune, other_has_tune = (
            not _NOTHING_MEASURED.issuperset(each.tolist()) for each in (fault, other)
        )
        if has_tune != other_has_tune:
            return fault if has_tune else other
        either: Ints = np.maximum(fault, other) if has_tune else np.minimum(fault, other)
        return either

    def _plots(self, optics: PlaneOptics, valid: Bools, alarm: AlarmPair) -> Vectors:
        plots: Vectors = {"LEFT_OUT": (np.where(valid, np.nan, 0.0), NO_ALARM)}
        if (model := self._model_beta) is not None:
            plots["MODEL_BETA"] = model, NO_ALARM
            for name, values in (
                ("BETA_BEAT", 100 * (optics.beta / model - 1)),
                ("BETA_PHASE_BEAT", 100 * (optics.beta_phase / model - 1)),
                ("BETA_PHASE_BEAT_ERR", 100 * optics.beta_phase_err / model),
                ("CBAR12", optics.cbar12),
                ("CBAR_ERR", optics.cbar_err),
            ):
                plots[name] = values, INVALID if np.isnan(values).all() else alarm
        return {f"{name}_{self._plane}:PLOT": plot for name, plot in plots.items()}
