"""The record file: a NumPy .npz of plain arrays, which docs/how-to/recording.md describes."""

import zipfile
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import psutil
from numpy.typing import NDArray

from nlbpm.arrays import Bools, Bytes, Floats, Ints
from nlbpm.errors import InputError
from nlbpm.files.text import StrPath
from nlbpm.maps.archive import is_archive, read_arrays
from nlbpm.pipeline.status import LAST_USABLE

FORMAT = 1
_FORMAT_KEY = "nlbpm_record_format"


@dataclass(frozen=True, eq=False)
class Recording:
    """A capture is a frame or a shot; a sample is a frame or a turn. Buttons are in the paper's order."""

    inputs: str  # signals or turns
    mode: str
    settings_from: str  # ioc or files
    version: str  # of the nlbpm that fitted it
    ring_file: str  # its text
    dropped: int  # captures that were given up for newer ones
    # One entry a BPM.
    names: NDArray[np.str_]
    maps: NDArray[np.str_]  # identities
    s: Floats
    gains: Floats
    pedestals: Floats
    noise: Floats
    offset: Floats  # in force at the start; NaN where a followed one had never come
    roll: Floats
    turn_offset: Ints
    enabled: Bools
    masked: Ints  # a button's index, or -1
    # One entry a capture.
    stamps: Ints  # upstream's, in ns from 1970; 0 if it had none
    received: Ints  # by this host's clock, in ns from 1970
    lengths: Ints  # samples
    capture_status: Bytes
    capture_fault: Bytes
    # One entry a sample, the captures end to end.
    raw: Floats
    x: Floats
    y: Floats
    q: Floats
    chi2: Floats
    status: Bytes

    @property
    def usable(self) -> Bools:
        return self.status <= LAST_USABLE

    def samples_of(self, capture: int) -> slice:
        end = int(self.lengths[: capture + 1].sum())
        return slice(end - int(self.lengths[capture]), end)

    def signals(self) -> dict[str, Floats]:
        """The raw (n, 4) samples that came from each BPM, with NaN for a masked or INVALID button."""
        came = ~np.asarray(np.isnan(self.raw).all(axis=2))
        names = self.names.tolist()
        return {name: self.raw[came[:, bpm], bpm] for bpm, name in enumerate(names) if came[:, bpm].any()}


# Each entry's kind of element, and its axes.
_LAYOUT: dict[str, tuple[str, tuple[str | int, ...]]] = {
    **dict.fromkeys(("inputs", "mode", "settings_from", "version", "ring_file"), ("U", ())),
    "dropped": ("i", ()),
    **dict.fromkeys(("names", "maps"), ("U", ("bpms",))),
    **dict.fromkeys(("s", "noise", "roll"), ("f", ("bpms",))),
    **dict.fromkeys(("gains", "pedestals"), ("f", ("bpms", 4))),
    "offset": ("f", ("bpms", 2)),
    **dict.fromkeys(("turn_offset", "masked"), ("i", ("bpms",))),
    "enabled": ("b", ("bpms",)),
    **dict.fromkeys(("stamps", "received", "lengths"), ("i", ("captures",))),
    **dict.fromkeys(("capture_status", "capture_fault"), ("u", ("captures", "bpms"))),
    "raw": ("f", ("samples", "bpms", 4)),
    **dict.fromkeys(("x", "y", "q", "chi2"), ("f", ("samples", "bpms"))),
    "status": ("u", ("samples", "bpms")),
}


def write_recording(recording: Recording, file: BinaryIO) -> None:
    entries = {field.name: getattr(recording, field.name) for field in fields(recording)}
    np.savez(file, **{_FORMAT_KEY: FORMAT, **entries})


def is_record_file(path: StrPath) -> bool:
    """Whether to give it to `read_recording`. A pipe is not looked at, since that would use it up."""
    path = Path(path)
    if not path.is_file() or not is_archive(path):
        return False
    with path.open("rb") as file:
        # The first member's name, which a file that is cut short still has.
        if _FORMAT_KEY.encode() in file.read(128):
            return True
        try:
            return f"{_FORMAT_KEY}.npy" in zipfile.ZipFile(file).namelist()
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            return False


def read_recording(path: StrPath) -> Recording:
    try:
        arrays = read_arrays(Path(path), psutil.virtual_memory().available)
    except OSError as error:
        raise InputError(f"the record file {path} cannot be read: {error.strerror}") from None
    found = arrays.get(_FORMAT_KEY)
    if found is None or found.shape or found.dtype.kind != "i":
        raise InputError(f"{path} is not a record file; `nlbpm record` makes one")
    if found != FORMAT:
        raise InputError(f"{path} has record format {found}, and this nlbpm reads {FORMAT}; upgrade nlbpm")
    sizes: dict[str | int, int] = {4: 4, 2: 2}
    entries: dict[str, Any] = {}
    for name, (kind, axes) in _LAYOUT.items():
        array = arrays.get(name)
        if (
            array is None
            or (array.dtype.kind, array.ndim) != (kind, len(axes))
            or any(sizes.setdefault(axis, size) != size for axis, size in zip(axes, array.shape, strict=True))
        ):
            raise InputError(f"{path}: its entry {name!r} is missing or damaged")
        entries[name] = array if axes else array.item()
    if (entries["lengths"] < 0).any() or entries["lengths"].sum() != sizes["samples"]:
        raise InputError(f"{path}: its entry 'lengths' does not add up to its {sizes['samples']:,} samples")
    return Recording(**entries)
