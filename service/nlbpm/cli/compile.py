"""`nlbpm compile`: fill the caches of kernels and maps, while the IOC of the version before still serves."""

import argparse
import os
import tempfile
from pathlib import Path

from nlbpm.errors import InputError

_NICENESS = 10


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ring", metavar="RING.yaml", help="the ring file")
    parser.epilog = (
        "Run it on the IOC's host, as its user, and with its NUMBA_CACHE_DIR and NLBPM_CACHE_DIR. It opens\n"
        "no socket, leaves the IOC's settings alone and runs at a low priority.\n\n"
        "example:\n  nlbpm compile ring.yaml"
    )


def run(args: argparse.Namespace) -> int:
    os.nice(max(_NICENESS - os.nice(0), 0))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")

    from nlbpm.maps.cache import cache_folder

    _require_writable(cache_folder(), "NLBPM_CACHE_DIR")
    # Numba falls back on other folders without a word, and the IOC may not look there.
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        _require_writable(Path(chosen), "NUMBA_CACHE_DIR")

    from nlbpm.ca.environment import ClientSettings, ServerSettings
    from nlbpm.compiled import jit
    from nlbpm.config.ring import load_ring
    from nlbpm.ioc.app import Ioc
    from nlbpm.ioc.compiling import compile_kernels

    if jit.UNCACHED:
        raise InputError("there is no folder that the kernels can be written to; set NUMBA_CACHE_DIR to one")
    ring = load_ring(args.ring)
    compile_kernels(ring)
    with tempfile.TemporaryDirectory() as folder:  # The running IOC has the lock on its own.
        settings = ServerSettings.from_environment(), ClientSettings.from_environment()
        Ioc(ring.with_state_dir(Path(folder)), *settings).close()
    print(f"The kernels and maps of {args.ring} are ready.")
    return 0


def _require_writable(folder: Path, variable: str) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}. Check {variable}") from error
