"""Saved settings against the ring file. Whichever was changed last wins, and never silently."""

from nlbpm.config.ring import Ring
from nlbpm.config.state import State
from nlbpm.files.terminal import some


def without_overruled(ring: Ring, state: State) -> tuple[State, list[str]]:
    """The state without the values that the ring file has changed since they were put, and a line for each kind."""
    notes, bpms, edited = [], dict(state.bpms), []
    for bpm in ring.bpms:
        if (saved := bpms.get(bpm.name)) is None:
            continue
        for field, in_file in zip(("offset_x", "offset_y"), bpm.offset, strict=True):
            offset = getattr(saved, field)
            if offset is not None and (offset.ring_file != in_file or bpm.followed_offsets):
                bpms[bpm.name] = bpms[bpm.name].model_copy(update={field: None})
                edited.append(f"{bpm.name} {field[-1]} ({offset.value:g} mm)")
    if edited:
        notes.append(f"the ring file's offsets have changed, and replace those that were put: {some(edited)}")
        state = state.model_copy(update={"bpms": bpms})
    if state.ring_file_mode not in (None, ring.file.mode):
        notes.append(
            f"the ring file's mode has changed to {ring.file.mode}, and replaces the one that was put"
        )
        state = state.model_copy(update={"mode": None, "ring_file_mode": None})
    return state, notes


def overriding(ring: Ring, state: State) -> list[str]:
    """A line for each kind of saved value that is in force and differs from the ring file's."""
    notes = []
    if state.mode not in (None, ring.file.mode):
        notes.append(f"the mode that was put, {state.mode}, is in force rather than the ring file's")
    moved = [
        bpm.name
        for bpm in ring.bpms
        if bpm.name in state.bpms and state.bpms[bpm.name].offset_or(bpm.offset) != bpm.offset
    ]
    if moved:
        notes.append(f"offsets that were put are in force rather than the ring file's: {some(moved)}")
    return notes
