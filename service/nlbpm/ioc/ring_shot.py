"""What is served of the ring's last shot as a whole: its optics, its trajectory and its age."""

import math
from collections.abc import Sequence

import numpy as np

from nlbpm.arrays import Floats, Ints
from nlbpm.beam.optics.values import PlaneOptics
from nlbpm.ioc.optics import OpticsPublisher
from nlbpm.ioc.outputs import INVALID, NO_ALARM, Outputs, vector_alarm
from nlbpm.pipeline.averaging import Filler
from nlbpm.pipeline.freshness import Freshness
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.fitting import FittedTurns
from nlbpm.pipeline.shots.trajectory import trajectory
from nlbpm.pipeline.status import LAST_USABLE

_AGE_INTERVAL = 0.5


class RingShotPublisher:
    """`optics` has a publisher for each plane, or none if the phases do not come from turns."""

    def __init__(
        self, outputs: Outputs, freshness: Freshness, optics: Sequence[OpticsPublisher], settings: Settings
    ) -> None:
        self.freshness = freshness
        self._outputs, self._publishers, self._settings = outputs, optics, settings
        self._fitted: FittedTurns | None = None
        self._planes: Sequence[PlaneOptics] = [PlaneOptics.invalid(len(outputs.ring.bpms))] * len(optics)
        self._fill = Filler(outputs.ring.file.invalid_value)
        self._stamp, self._fired_at, self._age_posted_at = 0, math.nan, -math.inf
        self._post_trajectory(0)

    def configure(self, settings: Settings) -> None:
        old, self._settings = self._settings, settings
        if old.turn != settings.turn or not np.array_equal(
            old.reference_q, settings.reference_q, equal_nan=True
        ):
            self._post_trajectory(self._stamp)

    def publish(
        self,
        fitted: FittedTurns,
        planes: Sequence[PlaneOptics],
        made_under: Settings,
        measured_at: Floats,
        fired_at: float,
        stamp: int,
        absent_status: Ints,
        now: float,
    ) -> None:
        self._fitted, self._planes, self._fired_at, self._stamp = fitted, planes, fired_at, stamp
        self.freshness.measured(fitted.status, measured_at)
        self.freshness.published(fitted.status, made_under)
        self.freshness.review(self._settings, absent_status, now)
        self._post(stamp, now)

    def review(self, absent_status: Ints, now: float, withdrawn_at: int) -> None:
        if self.freshness.review(self._settings, absent_status, now) is not None:
            anything_stays = (self.freshness.status <= LAST_USABLE).any()
            self._post(self._stamp if anything_stays else withdrawn_at, now)
        elif now - self._age_posted_at >= _AGE_INTERVAL:
            self._post_age(now)

    def _post(self, stamp: int, now: float) -> None:
        status = self.freshness.status
        for publisher, plane in zip(self._publishers, self._planes, strict=True):
            publisher.post(plane, status, stamp)
        self._post_trajectory(stamp)
        self._post_age(now)

    def _post_trajectory(self, stamp: int) -> None:
        post, settings = self._outputs.post, self._settings
        fresh = self.freshness.has_input & ~self.freshness.outdated(settings)
        positions, charge, valid = trajectory(self._outputs.ring, self._fitted, fresh, settings)
        in_use = int(settings.enabled.sum())
        post("TBT:ORBIT:VALID", valid, NO_ALARM, stamp)
        for plane, values in zip("XY", self._fill(positions), strict=True):
            post(f"TBT:ORBIT:{plane}", values, vector_alarm(int(valid.sum()), in_use), stamp)
        post("TBT:ORBIT:Q", charge, vector_alarm(int(np.isfinite(charge).sum()), in_use), stamp)

    def _post_age(self, now: float) -> None:
        self._age_posted_at = now
        is_served = self._fitted is not None and self.freshness.has_input.any()
        self._outputs.post("TBT:AGE", now - self._fired_at, NO_ALARM if is_served else INVALID)
