"""The time limits of one kind of input, which follow from its rate unless the ring file sets them."""

from dataclasses import dataclass

_LEAST_DEADLINE = 0.05  # less than this is lost in the scheduling of an ordinary host
_LONGEST_DEADLINE = 2.0
_LEAST_STALE_TIME = 0.4


@dataclass(frozen=True)
class Timing:
    by_timestamp: bool
    period: float
    tolerance: float
    deadline: float
    stale_after: float

    @classmethod
    def for_rate(
        cls,
        rate: float,
        by_timestamp: bool = True,
        tolerance: float | None = None,
        deadline: float | None = None,
        stale_after: float | None = None,
    ) -> "Timing":
        period = 1 / rate
        # Electronics with no common clock are spread over a whole period.
        usual = (
            min(period / 2, _LONGEST_DEADLINE)
            if by_timestamp
            else min(1.25 * period, period + _LONGEST_DEADLINE)
        )
        deadline = deadline or max(usual, _LEAST_DEADLINE)
        stale_after = stale_after or max(2.5 * period, _LEAST_STALE_TIME, period + 1.2 * deadline)
        return cls(by_timestamp, period, tolerance or min(period / 4, 1.0), deadline, stale_after)
