"""Where upstream time stands against the monotonic clock, and the timestamps to publish."""

from nlbpm.config.timing import Timing
from nlbpm.pipeline.status import ClockFault

NS = 10**9
_LEAST_PROOF = 0.1  # seconds for which frames must run in real time before a step back is believed
_MOST_AHEAD = 60 * NS  # of the host's clock; enough for a timing system on TAI
_LEAST_STEP = 1000


class Timeline:
    """Follows the timestamps of accepted frames. `at` is always a monotonic time, in seconds."""

    def __init__(self, timing: Timing) -> None:
        self.stamp: int | None = None
        self._at = 0.0
        self._slack = timing.stale_after
        self._suspect: tuple[int, float] | None = None

    def lead(self, stamp: int, at: float) -> float:
        """Seconds by which a timestamp is ahead of what the last frame's predicts."""
        return 0.0 if self.stamp is None else (stamp - self.stamp) / NS - (at - self._at)

    def continues(self, stamp: int, at: float) -> bool:
        return self.stamp is not None and stamp > self.stamp and abs(self.lead(stamp, at)) <= self._slack

    def accept(self, stamp: int, at: float) -> bool:
        """Move on to this frame, unless it is from before the last.

        Such a frame is a straggler, or the clocks have stepped back. It takes later ones to show that they have.
        """
        if self.stamp is not None and stamp <= self.stamp and at - self._at <= self._slack:
            earlier_stamp, earlier_at = self._suspect or (stamp, at)
            advance = (stamp - earlier_stamp) / NS
            if 0 < advance < _LEAST_PROOF:
                return False
            runs_in_real_time = abs(advance - (at - earlier_at)) <= advance / 2
            if not 0 < advance <= self._slack or not runs_in_real_time:
                self._suspect = (stamp, at)
                return False
        self.stamp, self._at = stamp, at
        return True


class Stamper:
    """The upstream timestamp where it rises and is believable, and otherwise one of our own that rises."""

    def __init__(self, timing: Timing) -> None:
        self.fault = ClockFault.NONE
        self._slack = timing.stale_after
        self._last = 0
        self._at = 0.0

    def for_frame(self, upstream: int, now: float, host: int) -> int:
        elapsed = round((now - self._at) * NS) if self._last else 0
        # If upstream runs on as it did, then it is the host's clock that moved.
        runs_on = upstream - self._last - elapsed <= self._slack * NS
        if upstream == 0:
            self.fault = ClockFault.STAMP_ZERO
        elif upstream <= self._last:
            self.fault = ClockFault.STAMP_BEHIND
        elif upstream > host + _MOST_AHEAD and not runs_on:
            self.fault = ClockFault.STAMP_AHEAD
        else:
            self.fault = ClockFault.NONE
        stamp = upstream
        if self.fault:
            # At half speed, so that a clock that is behind catches up.
            stamp = self._last + max(elapsed // 2, _LEAST_STEP)
            if not 0 <= self._last - upstream <= 2 * _MOST_AHEAD or upstream == 0:
                stamp = max(stamp, host)
        self._last, self._at = stamp, now
        return stamp

    def for_withdrawal(self, now: float) -> int:
        """A time after the last frame's, and before that of any frame still on its way."""
        return self._last and self._last + round(max((now - self._at - self._slack) * NS, _LEAST_STEP))
