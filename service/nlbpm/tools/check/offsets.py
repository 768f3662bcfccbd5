"""The offsets that the IOC would subtract, and where each comes from."""

from collections.abc import Mapping

from nlbpm.config.ring import Ring
from nlbpm.files.terminal import aligned, counted
from nlbpm.tools.check.followed import Followed


def own_offsets(ring: Ring) -> list[str]:
    """Those that are not followed."""
    rows = {
        bpm.name: (*bpm.offset, "the ring file")
        for bpm in ring.bpms
        if any(bpm.offset) and not bpm.followed_offsets
    }
    following = sum(bpm.followed_offsets is not None for bpm in ring.bpms)
    if following:
        rest = f"; {counted(following, 'BPM')} follow the site's PVs, which --connect reads"
    else:
        rest = "; all others are zero" * (0 < len(rows) < len(ring.bpms))
    if not rows:
        return [f"Offsets in force: none{' of its own' * bool(following)}{rest}."]
    return [f"Offsets in force, in mm{rest}", *_table(rows)]


def followed_offsets(ring: Ring, followed: Followed) -> list[str]:
    rows = {}
    for bpm in ring.bpms:
        if bpm.followed_offsets and (offset := followed.offset(bpm)):
            rows[bpm.name] = (*offset, f"{bpm.followed_offsets.x}, {bpm.followed_offsets.y}")
    return ["offsets in force, in mm", *_table(rows)] if rows else []


def _table(offsets: Mapping[str, tuple[float, float, str]]) -> list[str]:
    rows = [(name, f"{x:+.6f}", f"{y:+.6f}", source) for name, (x, y, source) in offsets.items()]
    return aligned([("BPM", "x", "y", "from"), *rows], "  ")
