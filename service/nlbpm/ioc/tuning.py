"""What the IOC asks of the interpreter and of the C library, for the whole process."""

import ctypes
import gc
import platform
import sys

_THREAD_SWITCH_SECONDS = 0.0002  # how long a worker thread can keep a frame waiting for the interpreter
_OBJECTS_BETWEEN_COLLECTIONS = 10_000  # more than a shot makes, which frees them all again
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h
_LARGEST_REUSED, _MOST_KEPT = 32 << 20, 256 << 20  # bytes


def reuse_freed_memory() -> None:
    """Or each shot's arrays go back to the kernel and are faulted in again, which adds a fifth to the fit's time.

    Call it before any thread starts.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
        mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
        mallopt(_M_ARENA_MAX, 1)  # What one thread frees, another can use.


def keep_pauses_short() -> None:
    """Call it when all is set up."""
    sys.setswitchinterval(_THREAD_SWITCH_SECONDS)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    gc.freeze()  # A full collection over Numba's objects would pause the frames for tens of ms.
