"""Compile on several cores. Numba compiles one function at a time, so other processes fill its cache on disk."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.process import BaseProcess
from typing import Any

from numba.core import event

from nlbpm.compiled import jit

Job = Callable[[], object]  # calls some kernels, and changes nothing
_LONGEST_WAIT = 120.0


class _NotCachedError(Exception):
    pass


class _NoCompiling(event.Listener):  # type: ignore[misc]
    def on_start(self, _: Any) -> None:
        raise _NotCachedError

    def on_end(self, _: Any) -> None:
        pass


def is_compiled(job: Job) -> bool:
    """Run it as far as the first kernel that is neither in memory nor in the cache."""
    try:
        with event.install_listener("numba:compile", _NoCompiling()):
            job()
    except _NotCachedError:
        return False
    return True


def compile_side_by_side(jobs: Sequence[Job]) -> None:
    """Put the longest job first. This is only a short cut: whatever it leaves is compiled when it is called."""
    if len(os.sched_getaffinity(0)) == 1 or jit.UNCACHED:
        return
    if not (left := [job for job in jobs if not is_compiled(job)]):
        return
    children = _fork(left[1:], lambda: None)
    left[0]()
    _wait_for(children)


def compile_later(jobs: Sequence[Job]) -> Callable[[], None] | None:
    """Returns a function that has other processes fill the cache and waits for them, or None if there is no need.

    They are forked now, so that they hold none of the files and sockets that are opened meanwhile.
    """
    if jit.UNCACHED or not (left := [job for job in jobs if not is_compiled(job)]):
        return None
    gate, opener = os.pipe()
    children = _fork(left, lambda: os.read(gate, 1))

    def compile_now() -> None:
        os.write(opener, bytes(len(children)))
        _wait_for(children)
        os.close(gate)
        os.close(opener)

    return compile_now if children else None


def _fork(jobs: Sequence[Job], wait: Callable[[], object]) -> list[BaseProcess]:
    children: list[BaseProcess] = []
    with suppress(OSError):  # No more processes are allowed.
        for job in jobs:
            child = multiprocessing.get_context("fork").Process(
                target=_in_child, args=(job, wait), daemon=True
            )
            child.start()
            children.append(child)
    return children


def _wait_for(children: Sequence[BaseProcess]) -> None:
    for child in children:
        child.join(_LONGEST_WAIT)
        child.kill()


def _in_child(job: Job, wait: Callable[[], object]) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    os.nice(5)  # Where cores are few, the parent comes first.
    with suppress(Exception, KeyboardInterrupt):  # The parent meets the same, and reports it.
        wait()
        job()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(0)
