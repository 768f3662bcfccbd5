"""What a simulator is started with, and the true gains that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.config.keys.inputs import LARGEST_MAX_TURNS
from nlbpm.config.ring import Ring
from nlbpm.errors import InputError

_USUAL_GAIN_ERROR = 0.001
_LARGEST_ERROR = 0.3
_LARGEST_SCALE_ERROR = 0.1


@dataclass(frozen=True)
class Options:
    """The fields are the options of `nlbpm simulate`."""

    seed: int = 0
    turns: int = 1024
    gains: Path | None = None
    gain_error: float | None = None
    beat: float = 0.02
    part: tuple[int, int] = (1, 1)
    controls: Mapping[str, float | str] = field(default_factory=dict)
    scale_error: float = 0.0
    round_buttons: bool = False

    def __post_init__(self) -> None:
        for wrong, message in (
            (self.seed < 0, "--seed must not be negative"),
            (not 1 <= self.turns <= LARGEST_MAX_TURNS, f"--turns must be from 1 to {LARGEST_MAX_TURNS}"),
            (
                not 0 <= (self.gain_error or 0) <= _LARGEST_ERROR,
                f"--gain-error must be from 0 to {_LARGEST_ERROR}; 0.03 is 3%",
            ),
            (
                not 0 <= self.scale_error <= _LARGEST_SCALE_ERROR,
                f"--scale-error must be from 0 to {_LARGEST_SCALE_ERROR}; 0.03 is 3%",
            ),
            (not 0 <= self.beat <= _LARGEST_ERROR, f"--beat must be from 0 to {_LARGEST_ERROR} rad"),
            (not 1 <= self.part[0] <= self.part[1], "--part K/N needs a K from 1 to N"),
        ):
            if wrong:
                raise InputError(message)

    def served(self, ring: Ring) -> slice:
        (part, parts), count = self.part, len(ring.bpms)
        if parts > count:
            raise InputError(f"--part cannot split {count} BPMs into {parts} parts")
        return slice((part - 1) * count // parts, part * count // parts)

    def true_scales(self, ring: Ring) -> Floats:
        """What each BPM reads for a motion of 1, as if its chamber were not the size of its drawing."""
        return np.exp(np.random.default_rng([self.seed, 0, 2]).normal(0, self.scale_error, len(ring.bpms)))

    def true_gains(self, ring: Ring) -> Floats:
        """(BPMs, 4), in the paper's order."""
        error = self.gain_error
        if self.gains is not None:
            ring = replace(ring, file=ring.file.model_copy(update={"gains": str(self.gains.absolute())}))
        elif error is None:
            error = _USUAL_GAIN_ERROR
        spread = np.random.default_rng(self.seed).normal(0, error or 0, (len(ring.bpms), 4))
        return ring.read_gains() * np.exp(spread)
