"""What operators can change while the ring runs, as one value that is swapped between frames."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bools, Floats
from nlbpm.config.button_order import PAPER_LABELS
from nlbpm.config.ring import Ring
from nlbpm.config.state import BpmState, State
from nlbpm.pipeline.positions import NO_MASK


@dataclass(frozen=True, eq=False)
class Settings:
    linear: bool
    average: int
    gains: Floats  # (BPMs, 4), in the paper's order
    enabled: Bools
    masked: NDArray[np.int8]  # a button's index, or NO_MASK
    reference: Floats  # (2, BPMs); NaN where none was captured

    @classmethod
    def from_state(cls, ring: Ring, state: State, gains: Floats) -> "Settings":
        untouched = BpmState()
        bpms = [state.bpms.get(name, untouched) for name in ring.names]
        return cls(
            linear=(state.mode or ring.file.mode) == "linear",
            average=state.average,
            gains=gains,
            enabled=np.array([bpm.enabled for bpm in bpms]),
            masked=np.array(
                [PAPER_LABELS.index(bpm.masked) if bpm.masked else NO_MASK for bpm in bpms], np.int8
            ),
            reference=np.array([bpm.reference or (np.nan, np.nan) for bpm in bpms]).T.copy(),
        )

    def measures_as(self, other: "Settings") -> bool:
        """Whether the same signals would give the same samples under both."""
        return self.linear == other.linear and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("gains", "enabled", "masked")
        )
