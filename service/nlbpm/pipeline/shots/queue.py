"""The shots that wait for the worker."""

from nlbpm.config.timing import Timing
from nlbpm.pipeline.shots.shot import Shot

_MOST_STREAMED, _MOST_SINGLE, _MOST_LONE = 2, 8, 64


class ShotQueue:
    def __init__(self, timing: Timing) -> None:
        self.dropped = 0
        self._timing = timing
        self._waiting: list[Shot] = []

    def add(self, shot: Shot) -> None:
        self._waiting = [other for other in self._waiting if other.number != shot.number]
        self._waiting.append(shot)
        most = _MOST_SINGLE if self._timing.single_shots else _MOST_STREAMED
        alike = [other for other in self._waiting if other.lone == shot.lone]
        if len(alike) > (_MOST_LONE if shot.lone else most):
            self._waiting.remove(alike[0])
            self.dropped += 1

    def take(self, now: float) -> Shot | None:
        if not self._timing.single_shots:
            # What has waited for two periods behind a newer one is no longer worth its time.
            while len(self._waiting) > 1 and self._waiting[0].opened_at < now - 2 * self._timing.period:
                del self._waiting[0]
                self.dropped += 1
        return self._waiting.pop(0) if self._waiting else None
