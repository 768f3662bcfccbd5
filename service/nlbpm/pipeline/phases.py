"""The ring file's optics measurement: its solver, and lock-in readings as phasors."""

from collections.abc import Sequence

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.beam.optics.solver import OpticsSolver
from nlbpm.beam.optics.values import PlaneOptics, Tunes
from nlbpm.config.keys.optics import OpticsEntry
from nlbpm.config.ring import Ring
from nlbpm.pipeline.frames import Frame
from nlbpm.pipeline.positions import Samples
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import Status


def make_solver(ring: Ring, optics: OpticsEntry) -> OpticsSolver:
    return OpticsSolver(
        [bpm.map for bpm in ring.bpms],
        [bpm.turns_noise for bpm in ring.bpms],
        [bpm.roll for bpm in ring.bpms],
        [bpm.turn_offset for bpm in ring.bpms],
        (optics.tune_x, optics.tune_y),
        ring.model,
        method=optics.method,
        tune_window=optics.tune_window,
        phase_jitter=optics.phase_jitter,
    )


def shaker_tune(optics: OpticsEntry, plane: int, reading: float) -> float | None:
    """A shaker's PV as a tune: the sideband or alias nearest to nominal, since a shaker drives any of them."""
    return _near_nominal(optics, plane, reading / (optics.revolution_frequency or 1.0))


def _near_nominal(optics: OpticsEntry, plane: int, tune: float) -> float | None:
    if not np.isfinite(tune) or tune <= 0:
        return None
    nominal = (optics.tune_x, optics.tune_y)[plane]
    return min(tune % 1, -tune % 1, key=lambda candidate: abs((candidate - nominal + 0.5) % 1 - 0.5))


def tunes_from(optics: OpticsEntry, readings: Sequence[float] = (np.nan,) * 4) -> Tunes:
    """`readings` are of the PVs of both shakers and then of both free tunes, with NaN for none."""
    driven = [shaker_tune(optics, plane, readings[plane]) for plane in (0, 1)]
    free: list[float | None] = []
    for plane, given in enumerate(optics.free_tunes):
        if isinstance(given, str):
            free.append(_near_nominal(optics, plane, readings[2 + plane]))
        else:
            free.append(given)
    return Tunes(*driven, *free)


class LockinReader:
    """One plane's lock-in frames, eight inputs a BPM, to that plane's optics."""

    def __init__(self, ring: Ring, plane: int, solver: OpticsSolver) -> None:
        inputs = [bpm.lockin[plane] for bpm in ring.bpms]
        self.names = [name for each in inputs for name in (each.names if each else ("",) * 8)]
        self._plane, self._solver = plane, solver
        self._radians = np.array([(each and each.radians_per_unit) or np.nan for each in inputs])[:, None]
        self._noise = np.array([each.noise if each else 1.0 for each in inputs])

    def measure(self, frame: Frame, orbit: Samples, settings: Settings, tunes: Tunes | float) -> PlaneOptics:
        if not isinstance(tunes, Tunes):
            tunes = Tunes(tunes, tunes)
        tune = tunes.driven(self._plane) or np.nan
        first, second = frame.raw[:, :4], frame.raw[:, 4:]
        with np.errstate(invalid="ignore", over="ignore"):
            polar = first * np.exp(1j * second * self._radians)
            phasors = np.where(np.isnan(self._radians), first + 1j * second, polar) / settings.gains
        phasors[frame.status != Status.OK] = np.nan
        assert orbit.fit is not None

        def usable(column: Floats) -> Floats:
            return np.where(orbit.usable, column, np.nan)

        closed = usable(orbit.fit.x), usable(orbit.fit.y), usable(orbit.fit.q)
        return self._solver.from_lockin(
            self._plane, phasors, *closed, settings.masked, self._noise, settings.linear, tune, tunes
        )
