"""The published orbit: samples are averaged and posted, and withdrawn when they are no longer fresh."""

from collections.abc import Callable

import numpy as np

from nlbpm.arrays import Bools, Floats
from nlbpm.ioc.clock import Clock
from nlbpm.ioc.orbit_pvs import OrbitPvs
from nlbpm.ioc.outputs import MINOR, NO_ALARM, Outputs
from nlbpm.pipeline.averaging import Averager
from nlbpm.pipeline.freshness import Freshness
from nlbpm.pipeline.positions import Column, Samples
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.sources import Sources
from nlbpm.pipeline.status import LAST_USABLE, ClockFault
from nlbpm.pipeline.timeline import Stamper


class OrbitPublisher:
    """`sources` are those of the inputs that give the orbit. `on_post` is called whenever the vectors are posted."""

    def __init__(
        self,
        outputs: Outputs,
        sources: Sources,
        settings: Settings,
        clock: Clock,
        on_post: Callable[[], None],
    ) -> None:
        count, timing = len(outputs.ring.bpms), sources.timing
        self.frames = 0
        self.clock_fault = ClockFault.NONE
        self.freshness = Freshness(count, timing.stale_after)
        nothing = np.full((len(Column), count), np.nan)
        self.published = self._newest = Samples(nothing, self.freshness.status, np.full((count, 4), np.nan))
        self._outputs, self._sources, self._clock, self._on_post = outputs, sources, clock, on_post
        self._pvs, self._averager, self._stamper = OrbitPvs(outputs), Averager(count), Stamper(timing)
        self._settings, self._stamp, self._all = settings, 0, np.ones(count, np.bool_)
        self._pvs.configure(settings)
        outputs.post("CLOCK_FAULT", ClockFault.NONE, stamp=0)
        self._post(self._all)

    @property
    def served(self) -> Samples:
        """The published orbit, in the ring's unit."""
        return self._pvs.in_served_units(self.published)

    def add(self, samples: Samples, made_under: Settings, measured_at: Floats, upstream_stamp: int) -> bool:
        """Take one frame's samples. Returns whether they ended a cycle, and so were published."""
        now, settings = self._clock.now(), self._settings
        if self._averager.frames:
            self.review(now)  # This process may have been paused since the last look.
        stamp = self._stamp_of_frame(upstream_stamp, now)
        self._newest = samples
        self.freshness.measured(samples.status, measured_at)
        mean = self._averager.add(samples, settings.average)
        if mean is None:
            if made_under is not settings:
                self._averager.forget(made_under.revisions != settings.revisions)
            return False
        self.published, self._stamp = mean, stamp
        self.freshness.published(mean.status, made_under)
        self.frames += 1
        self._withdraw(now)
        self._post(self._all)
        return True

    def configure(self, settings: Settings) -> None:
        """Follow with `replace`, or with `review`."""
        old, self._settings = self._settings, settings
        self._pvs.configure(settings)
        self._averager.forget(old.revisions != settings.revisions)

    def replace(
        self, samples: Samples, made_under: Settings, bpms: Bools, measured_at: Floats | None
    ) -> None:
        """Serve a new fit of the same data for some BPMs. `measured_at` is given if that data is the newest."""
        if measured_at is not None:
            self._newest = samples
            self.freshness.measured(samples.status, measured_at, bpms)
        self.freshness.published(samples.status, made_under, bpms)
        old = self.published
        self.published = Samples(
            np.where(bpms, samples.table, old.table),
            self.freshness.status,
            np.where(bpms[:, None], samples.signals, old.signals),
        )
        self.review(self._clock.now(), also=bpms)

    def review(self, now: float, also: Bools | None = None) -> None:
        """Between frames. The vectors are posted again if anything is withdrawn, or if `also` names BPMs to post.

        `ORBIT:FRAME` does not rise, since no element is new.
        """
        changed = self._withdraw(now)
        if self._averager.frames:
            self._averager.forget(self.freshness.lapsed)
        if also is not None:
            self._post(also if changed is None else also | changed)
        elif changed is not None:
            self._post(changed, self._stamper.for_withdrawal(now))

    def _withdraw(self, now: float) -> Bools | None:
        changed = self.freshness.review(self._settings, self._sources.absent_status(), now)
        if changed is not None:
            status, old = self.freshness.status, self.published
            # A BPM with no beam still has button signals to show.
            signals = np.where(self.freshness.has_input[:, None], self._newest.signals, np.nan)
            signals[self.freshness.outdated(self._settings)] = np.nan
            self.published = Samples(
                np.where(status <= LAST_USABLE, old.table, np.nan),
                status,
                np.where(changed[:, None], signals, old.signals),
            )
        return changed

    def _stamp_of_frame(self, upstream_stamp: int, now: float) -> int:
        stamp = self._stamper.for_frame(upstream_stamp, now, self._clock.host_stamp())
        if self._stamper.fault != self.clock_fault:
            self.clock_fault = fault = self._stamper.fault
            self._outputs.post("CLOCK_FAULT", fault, MINOR if fault else NO_ALARM, stamp)
        return stamp

    def _post(self, bpms: Bools, withdrawn_at: int | None = None) -> None:
        """Values that stay keep the time of their frame, so that they never look newer than they are."""
        stamp = self._stamp
        if withdrawn_at is not None and not self.published.usable.any():
            stamp = withdrawn_at
        self._pvs.post(self.published, bpms, self.frames, stamp, withdrawn_at or stamp)
        self._on_post()
