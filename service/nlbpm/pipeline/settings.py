"""What operators can change while the ring runs, as one value that is swapped between frames."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nlbpm.arrays import Bools, Floats, Ints
from nlbpm.config.button_order import PAPER_LABELS
from nlbpm.config.ring import Ring
from nlbpm.config.state import BpmState, State
from nlbpm.config.state_edits import without_overruled
from nlbpm.pipeline.followed import Followed, Role
from nlbpm.pipeline.positions import NO_MASK
from nlbpm.pipeline.status import Status


@dataclass(frozen=True, eq=False)
class Settings:
    linear: bool
    average: int
    turn: int  # of the trajectory
    gains: Floats  # (BPMs, 4), in the paper's order
    enabled: Bools
    masked: NDArray[np.int8]  # a button's index, or NO_MASK
    offsets: Floats  # (2, BPMs) in mm; NaN where a followed one has never come
    reference: Floats  # (2, BPMs) in mm; NaN where there is none
    reference_q: Floats  # when the reference was captured, for the present gains; or NaN
    unset: Bools  # a followed setting has never come
    held: Bools  # (offset x, offset y and enable, BPMs): a followed setting's PV is away
    revisions: Ints  # for each BPM, how often the way that it is measured has changed

    @classmethod
    def from_state(
        cls, ring: Ring, state: State, gains: Floats, followed: Followed | None = None
    ) -> "Settings":
        """Without `followed`, the ring file's followed settings are taken to change nothing."""
        state, _ = without_overruled(ring, state)
        untouched, count = BpmState(), len(ring.bpms)
        saved = [state.bpms.get(name, untouched) for name in ring.names]
        offsets = [each.offset_or(bpm.offset) for each, bpm in zip(saved, ring.bpms, strict=True)]
        masked = [PAPER_LABELS.index(each.masked) if each.masked else NO_MASK for each in saved]
        settings = cls(
            linear=(state.mode or ring.file.mode) == "linear",
            average=state.average,
            turn=state.turn,
            gains=gains,
            enabled=np.array([each.enabled for each in saved]),
            masked=np.array(masked, np.int8),
            offsets=np.array(offsets, float).T.copy(),
            reference=np.array([each.reference or (None, None) for each in saved], float).T.copy(),
            reference_q=np.array([each.reference_q for each in saved], float) / gains.mean(axis=1),
            unset=np.zeros(count, np.bool_),
            held=np.zeros((3, count), np.bool_),
            revisions=np.zeros(count, np.int64),
        )
        return settings if followed is None else settings.following(followed)

    def following(self, followed: Followed) -> "Settings":
        roles = slice(Role.OFFSET_X, Role.ENABLE + 1)
        follows, values = followed.follows[roles], followed.values[roles]
        return replace(
            self,
            offsets=np.where(follows[:2], values[:2], self.offsets),
            enabled=self.enabled & (values[Role.ENABLE] != 0),
            unset=(follows & np.isnan(values)).any(axis=0),
            held=followed.held[roles],
        )

    def after(self, before: "Settings") -> "Settings":
        """These settings as the successors of others: a BPM that is measured differently gets a new revision."""
        return replace(self, revisions=before.revisions + self.measured_otherwise(before))

    def measured_otherwise(self, other: "Settings") -> Bools:
        """The BPMs whose signals would give other samples under `other`."""
        differs: Bools = (self.gains != other.gains).any(axis=1) | (self.linear != other.linear)
        differs |= (
            (self.enabled != other.enabled) | (self.masked != other.masked) | (self.unset != other.unset)
        )
        differs |= (np.nan_to_num(self.offsets) != np.nan_to_num(other.offsets)).any(axis=0)
        return differs

    def usable_inputs(self, status: Ints) -> Ints:
        """The status of a frame's or a shot's inputs, with the BPMs that these settings cannot measure left out."""
        return np.where(self.unset & (status == Status.OK.value), Status.NO_SETTING.value, status)
