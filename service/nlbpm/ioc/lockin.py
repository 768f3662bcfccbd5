"""One plane's lock-in readings, from their feed to the optics PVs."""

import math
import time
from collections.abc import Callable

import numpy as np

from nlbpm.beam.optics.solver import OpticsSolver
from nlbpm.beam.optics.values import PlaneOptics
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.protocol import host_stamp
from nlbpm.config.ring import Ring
from nlbpm.ioc.feeds import ScalarFeed
from nlbpm.ioc.optics import OpticsPublisher
from nlbpm.ioc.shakers import Shakers
from nlbpm.pipeline.frames import Frame
from nlbpm.pipeline.phases import LockinReader
from nlbpm.pipeline.positions import Samples
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import LAST_USABLE, Status
from nlbpm.pipeline.timeline import Stamper


class LockinService:
    """`closed_orbit()` gives the newest frame of the scalar inputs, or None if there is no fresh one."""

    def __init__(
        self,
        ring: Ring,
        plane: int,
        searching: ClientSettings,
        settings: Settings,
        optics: tuple[OpticsSolver, Shakers, OpticsPublisher],
        closed_orbit: Callable[[], Samples | None],
    ) -> None:
        assert ring.lockin_timing is not None
        solver, self._shakers, self._publisher = optics
        self._reader = LockinReader(ring, plane, solver)
        self.feed = ScalarFeed(self._reader.names, 8, ring.lockin_timing, searching, self._take)
        self.feed.on_tick = self.check
        self._plane, self._settings, self._closed_orbit = plane, settings, closed_orbit
        self._stamper = Stamper(ring.lockin_timing)
        self._published_at = -math.inf

    def configure(self, settings: Settings) -> None:
        self._settings = settings

    def _take(self, frame: Frame) -> None:
        self._published_at = now = time.monotonic()
        stamp = self._stamper.for_frame(frame.stamp, now, host_stamp())
        if (orbit := self._closed_orbit()) is None:
            status = np.maximum(frame.status, Status.STALE)
            self._publisher.post(PlaneOptics.invalid(len(status)), status, stamp)
            return
        optics = self._reader.measure(
            frame, orbit, self._settings, self._shakers.tunes[self._plane] or math.nan
        )
        self._publisher.post(optics, np.where(frame.status > LAST_USABLE, frame.status, orbit.status), stamp)

    def check(self, now: float) -> None:
        stale = now - self._published_at > self.feed.assembler.timing.stale_after
        self._publisher.withdraw(
            self.feed.assembler.absent_status(), stale, self._stamper.for_withdrawal(now)
        )
