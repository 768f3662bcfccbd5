"""A thread for work that would hold up frames. It never holds up the process's exit, even on a hung disk."""

import asyncio
import contextlib
import queue
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


class Worker:
    """Runs jobs in order. Its callers keep the queue short."""

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any]] | None] = (
            queue.SimpleQueue()
        )
        self._busy_since: float | None = None
        threading.Thread(target=self._work, name=name, daemon=True).start()

    @property
    def busy_for(self) -> float:
        """Seconds that the current job has taken."""
        since = self._busy_since
        return 0.0 if since is None else time.monotonic() - since

    def submit(self, job: Callable[[], Result]) -> "asyncio.Future[Result]":
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._jobs.put((job, future))
        return future

    def close(self) -> None:
        self._jobs.put(None)

    def _work(self) -> None:
        while (item := self._jobs.get()) is not None:
            self._run(*item)
            del item  # Or its result would stay in memory until the next job.

    def _run(self, job: Callable[[], Any], future: "asyncio.Future[Any]") -> None:
        self._busy_since = time.monotonic()
        settle: Callable[[Any], None]
        try:
            settle, outcome = future.set_result, job()
        except Exception as error:
            settle, outcome = future.set_exception, error
        self._busy_since = None
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            future.get_loop().call_soon_threadsafe(lambda: None if future.done() else settle(outcome))
