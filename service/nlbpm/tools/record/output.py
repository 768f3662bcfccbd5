"""Where a recording goes. It never replaces a file unasked, and is never lost for want of a name."""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from nlbpm.errors import InputError
from nlbpm.files.atomic import atomic_write, updating
from nlbpm.files.terminal import counted, some
from nlbpm.pipeline.status import RecordFault, Status
from nlbpm.tools.record.file import Recording, write_recording
from nlbpm.tools.record.sdds import usable_turns, write_sdds


def check_destination(path: Path, overwrite: bool) -> None:
    """Before the capture, since beam time does not come back."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file; give the name of one")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or add --overwrite")
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None


def _save(path: Path, overwrite: bool, write: Callable[[BinaryIO], None]) -> Path:
    """Under `path`, or under the first free name like it if that has been taken."""
    others = (path.with_stem(f"{path.stem}.{number}") for number in itertools.count(1))
    with updating(path):
        free = path if overwrite or not path.exists() else next(name for name in others if not name.exists())
        with atomic_write(free) as file:
            write(file)
    return free


def save_recording(recording: Recording, path: Path, overwrite: bool, tell: Callable[[str], None]) -> None:
    """If the disk has filled or gone meanwhile, it is saved in the temporary folder, and that is an error."""
    write = partial(write_recording, recording)
    try:
        path = _save(path, overwrite, write)
    except OSError as error:
        spare = _save(Path(tempfile.gettempdir()) / path.name, False, write)
        raise InputError(
            f"{path} cannot be written ({error.strerror}), so the recording is in {spare}"
        ) from None
    for line in _summary(recording, path):
        tell(line)


def _summary(recording: Recording, path: Path) -> Iterator[str]:
    captures, bpms = recording.capture_status.shape
    if recording.inputs == "turns":
        least, most = recording.lengths.min(), recording.lengths.max()
        turns = f"{most:,}" if least == most else f"{least:,} to {most:,}"
        what = f"{counted(captures, 'shot')} of {turns} turns"
    else:
        what = counted(captures, "frame")
    yield f"Wrote {what} from {counted(bpms, 'BPM')} to {path}, in {recording.mode} mode."
    if recording.dropped:
        yield f"  {recording.dropped:,} more were lost: this host or the network fell behind"
    for kinds, table in ((Status, recording.capture_status), (RecordFault, recording.capture_fault)):
        for kind in np.unique(table[table != 0]).tolist():
            yield f"  {kinds(kind).name}: {some(recording.names[(table == kind).any(axis=0)].tolist())}"


def save_sdds(recording: Recording, path: Path, overwrite: bool, tell: Callable[[str], None]) -> bool:
    """One file a shot, numbered if there are several. Whether any had usable turns."""
    count, wrote = len(recording.lengths), False
    for capture in range(count):
        if (turns := usable_turns(recording, capture)) is None:
            tell(f"Shot {capture + 1} has no run of usable turns, and so no SDDS file.")
            continue
        name = path if count == 1 else path.with_stem(f"{path.stem}-{capture + 1:0{len(str(count))}}")
        name, wrote = _save(name, overwrite, partial(write_sdds, turns)), True
        span = f"turns {turns.first_turn:,} to {turns.first_turn + turns.positions.shape[2] - 1:,}"
        tell(f"Wrote {span} of {counted(len(turns.names), 'BPM')} to {name}, in mm.")
        if turns.left_out:
            tell(f"  left out, with unusable turns: {some(turns.left_out)}")
    return wrote
