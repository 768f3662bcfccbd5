"""Frames of the buttons' scalar signals, from their assembler through the fit to the orbit."""

import numpy as np

from nlbpm.config.ring import Ring
from nlbpm.ioc.orbit import OrbitPublisher
from nlbpm.pipeline.frames import Frame
from nlbpm.pipeline.positions import NO_MASK, RingLocator, Samples
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.status import LAST_USABLE, Status
from nlbpm.pipeline.watch.ring import Watch


class SignalsService:
    def __init__(self, ring: Ring, orbit: OrbitPublisher, watch: Watch, settings: Settings) -> None:
        self._orbit, self._watch, self._locator = orbit, watch, RingLocator(ring.bpms, ring.limits)
        self._newest: Frame | None = None
        self._published: Frame | None = None  # the last frame of the published cycle
        self._published_status = np.zeros(len(ring.bpms), np.int64)  # of that frame's own samples
        self._use(settings)

    def take(self, frame: Frame) -> None:
        settings = self._settings
        status = settings.usable_inputs(frame.status) if self._any_unset else frame.status
        samples = self._locator.locate(frame.raw, status, settings.linear, with_fit=False)
        self._watch.check(samples)
        self._newest = frame
        if self._orbit.add(samples, settings, frame.measured_at, frame.stamp):
            self._published, self._published_status = frame, samples.status

    def newest_samples(self) -> Samples | None:
        """The newest frame under the present settings, however long the orbit's average."""
        if self._newest is None:
            return None
        return self._fit_again(self._newest)

    def configure(self, settings: Settings) -> None:
        """Serve the published frame as the new settings fit it, so that a put leaves feedback no gap."""
        self._use(settings)
        orbit, frame = self._orbit, self._published
        outdated = orbit.freshness.outdated(settings)
        if frame is None or not outdated.any():
            return
        if frame is self._newest:
            orbit.replace(self._fit_again(frame), settings, outdated, frame.measured_at)
        else:  # In mid-cycle, only the published status can tell whether that frame is still fresh.
            outdated &= orbit.published.usable
            outdated &= self._published_status <= LAST_USABLE  # The watch's alarm may have gone since.
            orbit.replace(self._fit_again(frame), settings, outdated, None)

    def _use(self, settings: Settings) -> None:
        self._settings, self._any_unset = settings, settings.unset.any()
        self._locator.configure(settings.gains, settings.masked, settings.offsets)

    def _fit_again(self, frame: Frame) -> Samples:
        """A button that was masked when the frame was gathered is not in it, and so stays masked."""
        settings, absent = self._settings, np.isnan(frame.raw)
        stays_masked = (settings.masked == NO_MASK) & (absent.sum(axis=1) == 1) & (frame.status == Status.OK)
        masked = np.where(stays_masked, absent.argmax(axis=1), settings.masked).astype(np.int8)
        lacking = (absent & (np.arange(4) != masked[:, None])).any(axis=1) & (frame.status == Status.OK)
        status = settings.usable_inputs(np.where(lacking, Status.STALE, frame.status))
        self._locator.configure(settings.gains, masked, settings.offsets)
        samples = self._locator.locate(frame.raw, status, settings.linear)
        self._watch.give_verdicts(samples)
        self._use(settings)
        return samples
