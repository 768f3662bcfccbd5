"""Keep arrays that take long to work out, under a hash of what they were made from.

The cache is only ever a short cut: an entry that cannot be read is made again, and one that cannot be written is
done without. Entries appear atomically, so processes that build the same one at once do no harm.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from nlbpm import __version__
from nlbpm.errors import InputError
from nlbpm.files.atomic import atomic_write
from nlbpm.maps.archive import Arrays, read_arrays

_MAKERS = ("chamber", "resolution", "solver", "spline", "starts", "symmetry", "tabulate", "trust")


def cache_folder() -> Path:
    if chosen := os.environ.get("NLBPM_CACHE_DIR"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nlbpm"


@cache
def _code() -> bytes:
    """What an entry depends on besides its content, so that no change of code can meet a stale entry."""
    sources = [Path(__file__).with_name(f"{name}.py") for name in _MAKERS]
    return __version__.encode() + b"".join(source.read_bytes() for source in sources if source.is_file())


def cached(kind: str, content: bytes, names: set[str], make: Callable[[], Arrays]) -> Arrays:
    """The arrays of these names, which `make` works out from `content`."""
    try:
        path = cache_folder() / f"{kind}-{hashlib.sha256(_code() + content).hexdigest()[:24]}.npz"
    except RuntimeError:  # The account has no home.
        return make()
    with suppress(OSError, InputError):
        if (arrays := read_arrays(path)).keys() == names:
            return arrays
    arrays = make()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
    return arrays
