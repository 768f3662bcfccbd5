"""Share compiled work, which lets go of the interpreter's lock, among threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")


@cache
def _helpers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="turns")


def share_out(work: Callable[[Iterator[Item]], None], items: Sequence[Item], threads: int) -> None:
    """Call `work` in this thread and in others. Each item goes to whichever is free first."""
    left = iter(list(items))
    jobs = [_helpers(threads - 1).submit(work, left) for _ in range(min(threads, len(items)) - 1)]
    work(left)
    for job in jobs:
        job.result()
