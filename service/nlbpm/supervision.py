"""Running as a supervised process: signals, logs, systemd's notifications, and dying when any part does."""

import asyncio
import contextlib
import logging
import logging.handlers
import os
import queue
import signal
import socket
import threading
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from nlbpm.errors import FAILED, InputError

_MOST_WAITING_LINES = 10_000
_SYSLOG_LEVELS = {
    logging.DEBUG: 7,
    logging.INFO: 6,
    logging.WARNING: 4,
    logging.ERROR: 3,
    logging.CRITICAL: 2,
}
log = logging.getLogger(__name__)


def _stderr_is_journal() -> bool:
    """The variable is inherited by a process whose standard error goes elsewhere, so it names the stream."""
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class _LineHandler(logging.Handler):
    """Hands each line to a thread, so that a log nobody reads cannot stop the frames."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: queue.Queue[str | None] = queue.Queue(_MOST_WAITING_LINES)
        self._lost = 0
        # journald adds the time itself, and reads the level from a prefix.
        self._for_journal = _stderr_is_journal()
        self.setFormatter(
            logging.Formatter("%(message)s" if self._for_journal else "%(asctime)s %(levelname)s %(message)s")
        )

    def emit(self, record: logging.LogRecord) -> None:
        text = self.format(record)
        if not record.exc_info:
            text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
        if self._lost:
            text += f" ({self._lost} lines before this were lost: the log was not being read)"
        prefix = f"<{_SYSLOG_LEVELS.get(record.levelno, 6)}>" if self._for_journal else ""
        try:
            self.lines.put_nowait("".join(f"{prefix}{line}\n" for line in text.splitlines()))
            self._lost = 0
        except queue.Full:
            self._lost += 1

    def write_lines(self) -> None:
        while (line := self.lines.get()) is not None:
            with contextlib.suppress(OSError):
                os.write(2, line.encode(errors="backslashreplace"))


@contextlib.contextmanager
def logging_to_stderr(level: int = logging.INFO) -> Iterator[None]:
    handler, logger = _LineHandler(), logging.getLogger("nlbpm")
    writer = threading.Thread(target=handler.write_lines, name="log", daemon=True)
    writer.start()
    logger.addHandler(handler)
    logger.setLevel(level)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        with contextlib.suppress(queue.Full):
            handler.lines.put_nowait(None)
        writer.join(0.5)


def notify_systemd(message: str) -> None:
    """Does nothing unless systemd started this process and listens."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)


def run_until_stopped(main: Callable[[], Coroutine[Any, Any, None]]) -> int:
    """Run `main` until it returns or SIGTERM or SIGINT comes, and give the exit code.

    A failure in any callback or task ends it too: values that are still served but no longer updated would look valid.
    """
    failures: list[object] = []

    async def supervise() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(main())

        def fail(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
            failures.append(context)
            log.critical("stopping: %s", context["message"], exc_info=context.get("exception"))
            task.cancel()

        loop.set_exception_handler(fail)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, task.cancel)
        try:
            await task
        except asyncio.CancelledError:
            log.info("stopped")
        except InputError:
            raise
        except Exception as error:
            fail(loop, {"message": "an internal task died", "exception": error})

    asyncio.run(supervise())
    return FAILED if failures else 0
