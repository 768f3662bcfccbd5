"""The optics PVs of one betatron mode."""

from collections.abc import Callable

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.beam.optics.values import Driven, OpticsFault, PlaneOptics, Spectrum
from nlbpm.ioc.outputs import ALARM_STATUS, INVALID, NO_ALARM, SEVERITY, AlarmPair, Outputs, vector_alarm
from nlbpm.ioc.table.optics import optics_specs
from nlbpm.pipeline.averaging import Filler
from nlbpm.pipeline.status import LAST_USABLE, Status

_NOTHING_MEASURED = {OpticsFault.NO_TUNE.value, OpticsFault.NO_DATA.value}
# Two points, since some displays take an array of one for a scalar.
_NO_SPECTRUM = Spectrum(np.array([0.0, 0.5]), np.full(2, np.nan))


class OpticsPublisher:
    def __init__(self, outputs: Outputs, plane: int, on_post: Callable[[], None]) -> None:
        ring = outputs.ring
        specs = {
            key: spec for key, (spec, needs) in optics_specs(plane).items() if needs == "optics" or ring.model
        }
        self._on_post = on_post
        self._outputs, self._fields, self._plane = outputs, list(specs), "XY"[plane]
        self._model_beta = ring.model.beta(plane) if ring.model else None
        self._scalars = outputs.each_bpm(spec.name for spec in specs.values()).T.reshape(-1, 1).copy()
        self._vectors = outputs.indices(f"OPTICS:{spec.name}" for spec in specs.values())
        self._each_fault = outputs.each_bpm(["OPTICS_FAULT"])
        self._faults_by_plane = outputs.indices(["OPTICS:FAULT_X", "OPTICS:FAULT_Y"]).tolist()
        self._fill, self._fill_tune = Filler(ring.file.invalid_value), Filler(ring.file.invalid_value)
        self.post(
            PlaneOptics.invalid(len(ring.bpms)), np.full(len(ring.bpms), Status.DISCONNECTED, np.int64), 0
        )

    def post(self, optics: PlaneOptics, status: Ints, stamp: int) -> None:
        """`status` is that of each BPM's inputs. A usable BPM with an optics fault is INVALID as well."""
        usable = status <= LAST_USABLE
        optics = optics.without(~usable)
        valid = optics.valid
        alarm = vector_alarm(int(valid.sum()), int((status != Status.DISABLED).sum()))
        self._post_columns(optics, status, alarm, stamp)
        self._post_faults(optics.fault, stamp)
        self._post_plots(optics, alarm, stamp)
        self._post_spectrum(optics.spectrum if usable.any() else None, stamp)
        self._outputs.post(f"OPTICS:VALID_{self._plane}", valid, stamp=stamp)
        if valid.any():
            self._outputs.post(f"OPTICS:DRIVEN_{self._plane}", optics.driven, stamp=stamp)
        else:
            self._outputs.post(f"OPTICS:DRIVEN_{self._plane}", Driven.NO, INVALID, stamp)
        measured = valid.any() and np.isfinite(optics.tune)
        tune = self._fill_tune(np.array([optics.tune if measured else np.nan]))[0]
        self._outputs.post(f"OPTICS:TUNE_{self._plane}", tune, NO_ALARM if measured else INVALID, stamp)
        self._on_post()

    def _post_columns(self, optics: PlaneOptics, status: Ints, alarm: AlarmPair, stamp: int) -> None:
        store = self._outputs.store
        table = np.array([getattr(optics, field) for field in self._fields])
        known = np.isfinite(table) & optics.valid
        table = self._fill(np.where(known, table, np.nan))
        causes = np.where(known | (status > LAST_USABLE), status, Status.OUT_OF_RANGE).ravel()
        store.post_numbers(self._scalars, table.reshape(-1, 1), ALARM_STATUS[causes], SEVERITY[causes], stamp)
        has_values = known.any(axis=1)
        store.post_arrays(self._vectors[has_values], list(table[has_values]), *alarm, stamp)
        store.post_arrays(self._vectors[~has_values], list(table[~has_values]), *INVALID, stamp)

    def _post_faults(self, fault: Ints, stamp: int) -> None:
        """A BPM's one fault is the higher of its two, among the planes in which the ring has a tune."""
        self._outputs.post(f"OPTICS:FAULT_{self._plane}", fault, stamp=stamp)
        arrays = self._outputs.store.arrays
        planes = [arrays[pv] for pv in self._faults_by_plane if len(arrays[pv])]
        with_tune = [each for each in planes if not _NOTHING_MEASURED.issuperset(each.tolist())]
        either = np.max(with_tune, axis=0) if with_tune else np.min(planes, axis=0)
        self._outputs.post("OPTICS:FAULT", either, stamp=stamp)
        self._outputs.post_without_alarm(self._each_fault, either, stamp)

    def _post_spectrum(self, spectrum: Spectrum | None, stamp: int) -> None:
        alarm = NO_ALARM if spectrum else INVALID
        spectrum = spectrum or _NO_SPECTRUM
        self._outputs.post(f"OPTICS:SPECTRUM_TUNE_{self._plane}", spectrum.tunes, alarm, stamp)
        self._outputs.post(f"OPTICS:SPECTRUM_{self._plane}", spectrum.amplitudes, alarm, stamp)

    def _post_plots(self, optics: PlaneOptics, alarm: AlarmPair, stamp: int) -> None:
        def post(name: str, values: Floats, alarm: AlarmPair) -> None:
            self._outputs.post(f"OPTICS:{name}_{self._plane}:PLOT", values, alarm, stamp)

        post("LEFT_OUT", np.where(optics.valid, np.nan, 0.0), NO_ALARM)
        if (model := self._model_beta) is None:
            return
        post("MODEL_BETA", model, NO_ALARM)
        for name, values in (
            ("BETA_BEAT", 100 * (optics.beta / model - 1)),
            ("BETA_PHASE_BEAT", 100 * (optics.beta_phase / model - 1)),
            ("BETA_PHASE_BEAT_ERR", 100 * optics.beta_phase_err / model),
            ("CBAR12", optics.cbar12),
            ("CBAR_ERR", optics.cbar_err),
        ):
            post(name, values, INVALID if np.isnan(values).all() else alarm)
