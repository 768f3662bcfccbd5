"""The watch's verdicts as they stood when a shot was measured. The shot keeps them, for it may be fitted again."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bools, Ints
from nlbpm.pipeline.status import Status
from nlbpm.pipeline.watch.state import NO_BUTTON

_STATUS_OF_LEVEL = np.array([Status.OK, Status.POOR_FIT, Status.BAD_SIGNAL], np.int64)


@dataclass(frozen=True, eq=False)
class Verdicts:
    levels: Ints  # (BPMs, 5): with no button masked, and then with each
    repeating: Bools
    renewals: Ints  # how often each BPM had been started anew

    def updated(self, newer: "Verdicts", bpms: Bools) -> "Verdicts":
        return Verdicts(
            np.where(bpms[:, None], newer.levels, self.levels),
            np.where(bpms, newer.repeating, self.repeating),
            np.where(bpms, newer.renewals, self.renewals),
        )

    def status(self, masked: NDArray[np.int8], renewals: Ints) -> Ints:
        """The best status that each BPM may have. New gains, or ACCEPT, lift the verdict on its old ones."""
        levels = self.levels[np.arange(len(masked)), masked - NO_BUTTON] * (renewals == self.renewals)
        return np.where(self.repeating, Status.STALE, _STATUS_OF_LEVEL[levels])
