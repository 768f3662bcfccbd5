"""The offsets that the IOC would subtract, and where each comes from."""

from collections.abc import Mapping

from nlbpm.config.ring import Ring
from nlbpm.config.state import BpmState, StateFile
from nlbpm.config.state_edits import without_overruled
from nlbpm.files.terminal import aligned, counted, some
from nlbpm.ioc.served import pv_name
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.followed import Followed
from nlbpm.tools.check.listening import Heard

_Offsets = dict[str, tuple[float, float, str]]  # by BPM: x and y in mm, and their source
_SAME = 1e-7  # mm


def _from_files(ring: Ring) -> _Offsets:
    """Those that are not followed, as an IOC that started now would have them."""
    state, _ = without_overruled(ring, StateFile(ring.state_dir, ring.prefix).load()[0])
    offsets = {}
    for bpm in ring.bpms:
        if not bpm.followed_offsets:
            offset = state.bpms.get(bpm.name, BpmState()).offset_or(bpm.offset)
            x, y = bpm.offset
            source = "the ring file" if offset == bpm.offset else f"a put; the ring file has {x:g}, {y:g}"
            offsets[bpm.name] = (*offset, source)
    return offsets


def state_findings(ring: Ring) -> list[Finding]:
    """What an IOC that started now would say of its saved settings."""
    state, problem = StateFile(ring.state_dir, ring.prefix).load()
    return [Finding("note", text) for text in (problem, *without_overruled(ring, state)[1]) if text]


def own_offsets(ring: Ring) -> list[str]:
    """Those that are not followed."""
    rows = {name: each for name, each in _from_files(ring).items() if each != (0, 0, "the ring file")}
    following = sum(bpm.followed_offsets is not None for bpm in ring.bpms)
    if following:
        rest = f"; {counted(following, 'BPM')} follow the site's PVs, which --connect reads"
    else:
        rest = "; all others are zero" * (0 < len(rows) < len(ring.bpms))
    if not rows:
        return [f"Offsets in force: none{' of its own' * bool(following)}{rest}."]
    return [f"Offsets in force, in mm{rest}", *_table(rows)]


def followed_offsets(ring: Ring, followed: Followed) -> list[str]:
    rows: _Offsets = {}
    for bpm in ring.bpms:
        if bpm.followed_offsets and (offset := followed.offset(bpm)):
            rows[bpm.name] = (*offset, f"{bpm.followed_offsets.x}, {bpm.followed_offsets.y}")
    return ["offsets in force, in mm", *_table(rows)] if rows else []


def served_offset_pvs(ring: Ring) -> list[str]:
    return [pv_name(ring, f"ORBIT:OFFSET:{plane}") for plane in "XY"]


def running_offsets(ring: Ring, heard: Mapping[str, Heard]) -> tuple[list[str], list[Finding]]:
    """A running IOC's, where they are not the files': its state may be on another host, or its ring file older."""
    planes = [each.arrays[-1] / ring.units_per_mm for each in heard.values() if each.arrays]
    if [len(plane) for plane in planes] != [len(ring.bpms)] * 2:
        return [], []
    in_files = _from_files(ring)
    rows = {
        name: (x, y, "the running IOC")
        for name, x, y in zip(ring.names, *planes, strict=True)
        if name in in_files and max(abs(x - in_files[name][0]), abs(y - in_files[name][1])) > _SAME
    }
    if not rows:
        return [], []
    text = f"the running IOC has other offsets than the files here at {some(list(rows))}"
    return ["offsets in force in the running IOC, in mm", *_table(rows)], [Finding("note", text)]


def _table(offsets: _Offsets) -> list[str]:
    rows = [(name, f"{x:+.6f}", f"{y:+.6f}", source) for name, (x, y, source) in offsets.items()]
    return aligned([("BPM", "x", "y", "from"), *rows], "  ")
