"""What the IOC asks of the interpreter, the C library and the scheduler."""

import ctypes
import gc
import os
import platform
import struct
import sys

_THREAD_SWITCH_SECONDS = 0.0002  # how long a worker thread can keep a frame waiting for the interpreter
_OBJECTS_BETWEEN_COLLECTIONS = 10_000  # more than a shot makes, which frees them all again
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}  # system calls, which glibc wraps only from 2.41
_SCHED_ATTR = struct.Struct("IIQiIQQQ")  # size, policy, flags, nice, priority, runtime, deadline, period
_SHORT_SLICE_NS = 500_000
_NOT_INHERITED = 1  # SCHED_FLAG_RESET_ON_FORK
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
    """Call it in the event loop's thread, when all is set up."""
    ask_for_short_slices()
    sys.setswitchinterval(_THREAD_SWITCH_SECONDS)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    gc.freeze()  # A full collection over Numba's objects would pause the frames for tens of ms.


def ask_for_short_slices() -> None:
    """From Linux 6.12, this thread then gets a busy core as soon as it wakes, though no larger a share of it.

    Otherwise a frame can wait some milliseconds for a worker's slice to end. A refusal does no harm.
    """
    call = _SCHED_SETATTR.get(platform.machine())
    if call and sys.maxsize > 2**32 and os.sched_getscheduler(0) == os.SCHED_OTHER:
        wish = _SCHED_ATTR.pack(
            _SCHED_ATTR.size, os.SCHED_OTHER, _NOT_INHERITED, os.nice(0), 0, _SHORT_SLICE_NS, 0, 0
        )
        ctypes.CDLL(None).syscall(ctypes.c_long(call), ctypes.c_long(0), wish, ctypes.c_long(0))
