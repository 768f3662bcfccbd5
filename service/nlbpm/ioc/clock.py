"""The two clocks that the service reads. Tests give it their own."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from nlbpm.ca.protocol import host_stamp


@dataclass(frozen=True)
class Clock:
    now: Callable[[], float] = time.monotonic  # seconds; every timeout runs on this one
    host_stamp: Callable[[], int] = host_stamp  # the time of day, in ns from the EPICS epoch
