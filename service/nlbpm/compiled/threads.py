"""Share compiled work, which lets go of the interpreter's lock, among threads."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")


@cache
def cores(threads: int) -> threading.Semaphore:
    """Jobs that run side by side hold one each, so that they and their helpers keep to so many threads."""
    return threading.Semaphore(threads)


@cache
def _helpers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="turns")


def share_out(work: Callable[[Iterator[Item]], None], items: Sequence[Item], threads: int) -> None:
    """Call `work` in this thread and in others. Each item goes to whichever is free first."""
    left, free = iter(list(items)), cores(threads)

    def when_a_core_is_free() -> Iterator[Item]:
        while True:
            with free:
                try:
                    yield next(left)
                except StopIteration:
                    return

    count = min(threads, len(items)) - 1
    jobs = [_helpers(threads - 1).submit(work, when_a_core_is_free()) for _ in range(count)]
    work(left)
    for job in jobs:
        job.result()
