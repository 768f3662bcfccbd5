"""One plane's lock-in readings, from their assembler to the optics PVs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nlbpm.beam.optics.solver import OpticsSolver
from nlbpm.beam.optics.values import PlaneOptics, Tunes
from nlbpm.config.ring import Ring
from nlbpm.ioc.clock import Clock
from nlbpm.ioc.optics import OpticsPublisher
from nlbpm.ioc.orbit import OrbitPublisher
from nlbpm.ioc.signals import SignalsService
from nlbpm.pipeline.frames import Frame, make_assembler
from nlbpm.pipeline.freshness import Freshness
from nlbpm.pipeline.phases import LockinReader
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import LAST_USABLE, Status
from nlbpm.pipeline.timeline import Stamper


class LockinService:
    """A phase is measured about its BPM's closed orbit, and is valid for no longer than that is."""

    def __init__(
        self,
        ring: Ring,
        plane: int,
        solver: OpticsSolver,
        tunes: Callable[[], Tunes],
        publisher: OpticsPublisher,
        signals: SignalsService,
        orbit: OrbitPublisher,
        settings: Settings,
        clock: Clock,
    ) -> None:
        timing, count = ring.lockin_timing, len(ring.bpms)
        assert timing is not None
        self._reader = LockinReader(ring, plane, solver)
        self.names = self._reader.names
        self.assembler = make_assembler(count, 8, timing)
        self._tunes, self._publisher, self._signals, self._orbit = tunes, publisher, signals, orbit
        self._settings, self._clock = settings, clock
        self._freshness, self._stamper = Freshness(count, timing.stale_after), Stamper(timing)
        self._optics, self._stamp = PlaneOptics.invalid(count), 0

    def configure(self, settings: Settings) -> None:
        self._settings = settings

    def take(self, frame: Frame) -> None:
        now = self._clock.now()
        self._stamp = self._stamper.for_frame(frame.stamp, now, self._clock.host_stamp())
        self._orbit.review(now)
        published, closed = self._orbit.published, self._signals.newest_samples()
        if closed is None:
            self._optics, status = (
                PlaneOptics.invalid(len(frame.status)),
                np.maximum(frame.status, Status.STALE),
            )
        else:
            closed = replace(closed, status=np.where(published.usable, closed.status, published.status))
            self._optics = self._reader.measure(frame, closed, self._settings, self._tunes())
            status = np.where(frame.status > LAST_USABLE, frame.status, closed.status)
        self._freshness.measured(status, frame.measured_at)
        self._freshness.published(status, self._settings)
        self._withdraw(now)
        self._publisher.post(self._optics, self._freshness.status, self._stamp)

    def review(self, now: float) -> None:
        if self._withdraw(now):
            status = self._freshness.status
            stamp = self._stamp if (status <= LAST_USABLE).any() else self._stamper.for_withdrawal(now)
            self._publisher.post(self._optics, status, stamp)

    def _withdraw(self, now: float) -> bool:
        absent, positions = self.assembler.absent_status(), self._orbit.published.status
        return self._freshness.review(self._settings, absent, now, rests_on=positions) is not None
