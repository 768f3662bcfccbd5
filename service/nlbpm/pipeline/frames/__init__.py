"""Updates of single PVs in, frames of the whole ring out. docs/reference/faults.md gives the rules in words."""

from nlbpm.config.timing import Timing
from nlbpm.pipeline.frames.assembler import Assembler, Frame
from nlbpm.pipeline.frames.by_timestamp import TimestampAssembler
from nlbpm.pipeline.frames.latest import LatestAssembler

__all__ = ["Assembler", "Frame", "make_assembler"]


def make_assembler(bpms: int, width: int, timing: Timing) -> Assembler:
    """`width` is the number of inputs that each BPM has."""
    if timing.by_timestamp:
        return TimestampAssembler(bpms, width, timing)
    return LatestAssembler(bpms, width, timing)
