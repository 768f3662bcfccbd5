"""What the watch has learnt, on disk: one .npz file for each PV prefix, keyed by BPM name."""

from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np

from nlbpm.arrays import Floats, Records
from nlbpm.errors import InputError
from nlbpm.files.atomic import atomic_write
from nlbpm.maps.archive import Arrays, read_arrays
from nlbpm.pipeline.watch.noise import LONGEST_MEAN
from nlbpm.pipeline.watch.state import MOST_PLACES, NO_BUTTON, STATE, Level

Learnt = Arrays

# The residuals are from surface.py's fit to the map, so a change to that fit needs a new format too.
_FORMAT = 1
_BASIS_LENGTH = 22
_SAME_BASIS = 1e-4  # A map that is solved again differs in its last digits, which is no reason to forget.
_OF_EACH_BPM = ("frame", "changes", "guessed", "level", "raised_at", "noise", "noise_count", "places")
_OF_EACH_PLACE = ("across", "up", "residual", "variance", "visits", "learnt_at", "confirmed_at")
_RANGES = {
    "guessed": (NO_BUTTON, 3),
    "level": (Level.NORMAL, Level.INVALID),
    "places": (0, MOST_PLACES),
    "noise": (0, np.inf),
    "noise_count": (0, LONGEST_MEAN),
    "variance": (0, np.inf),
}


class NewerFormatError(InputError):
    """The file must not be written over."""


def watch_path(folder: Path, prefix: str) -> Path:
    return folder / f"watch-{quote(prefix.removesuffix(':'), safe='')}.npz"


def pack(states: Records, names: Sequence[str], bases: Floats) -> Learnt:
    """The places of all BPMs lie end to end, and `places` says how many each has."""
    in_use = np.arange(MOST_PLACES) < states["places"][:, None]
    return {
        "format": np.array(_FORMAT),
        "names": np.array(names),
        "bases": bases,
        **{key: states[key].copy() for key in _OF_EACH_BPM},
        **{key: states[key][in_use] for key in _OF_EACH_PLACE},
    }


def unpack(learnt: Learnt, states: Records, names: Sequence[str], bases: Floats) -> int:
    """Fill the states of the BPMs whose name and basis were saved, and return how many those are."""
    rows = {name: row for row, name in enumerate(learnt["names"].tolist())}
    ends, restored = np.cumsum(learnt["places"]), 0
    for bpm, row in enumerate(map(rows.get, names)):
        if row is None or not np.allclose(learnt["bases"][row], bases[bpm], rtol=0, atol=_SAME_BASIS):
            continue
        count = learnt["places"][row]
        for name in _OF_EACH_BPM:
            states[name][bpm] = learnt[name][row]
        for name in _OF_EACH_PLACE:
            states[name][bpm, :count] = learnt[name][ends[row] - count : ends[row]]
        restored += 1
    return restored


def write_learnt(path: Path, learnt: Learnt) -> None:
    with atomic_write(path) as file:
        np.savez(file, **learnt)  # type: ignore[arg-type]


def read_learnt(path: Path) -> Learnt:
    """Raises OSError, or InputError if the file is damaged or newer."""
    learnt = read_arrays(path)
    found = learnt.get("format", np.array(""))
    if found.shape or found.dtype.kind != "i" or found < 1:
        raise InputError(f"{path} is damaged: it has no format number")
    if found > _FORMAT:
        raise NewerFormatError(f"{path} has format {found}, from a newer nlbpm; upgrade, or move it away")
    if key := _wrong_key(learnt):
        raise InputError(f"{path} is damaged at {key}")
    return learnt


def _wrong_key(learnt: Learnt) -> str | None:
    """Compiled code takes these numbers as indices, so each is checked."""
    count = np.size(learnt.get("names", ()))
    for key, kind, expected in (("names", "U", (count,)), ("bases", "f", (count, _BASIS_LENGTH))):
        if key not in learnt or learnt[key].dtype.kind != kind or learnt[key].shape != expected:
            return key
    for key in (*_OF_EACH_BPM, *_OF_EACH_PLACE):
        shape = (count, *STATE[key].shape) if key in _OF_EACH_BPM else (learnt["places"].sum(),)
        values = learnt.get(key)
        if values is None or values.shape != shape or values.dtype.kind != STATE[key].base.kind:
            return key
        least, most = _RANGES.get(key, (-np.inf, np.inf))
        if not (np.isfinite(values) & (values >= least) & (values <= most)).all():
            return key
    return None
