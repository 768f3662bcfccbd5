"""The state file of a running IOC. Trouble with the disk is shown on PVs, and never stops it."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial

from nlbpm.config.state import State, StateFile, StateInUseError
from nlbpm.config.state_edits import overriding, without_overruled
from nlbpm.errors import InputError
from nlbpm.ioc.outputs import MAJOR, NO_ALARM, Outputs
from nlbpm.ioc.worker import Worker

DISK_PATIENCE = 3.0
_RETRY_INTERVAL = 5.0
_SETTINGS = "settings"
log = logging.getLogger(__name__)


class Saver:
    """Locks and reads the file when made. `state` is the newest that is, or is to be, on disk."""

    def __init__(self, outputs: Outputs) -> None:
        ring = outputs.ring
        self._outputs = outputs
        self._file = StateFile(ring.state_dir, ring.prefix)
        self._problem: str | None = None
        self._watch_problem: str | None = None
        self._offered: State | None = None  # the newest state that the worker was given
        locking = self._attempt(self._file.lock, at_start=True) or self._attempt(self._file.check_writable)
        try:
            loaded, loading = self._file.load()
        except InputError:
            self._file.close()
            raise
        self.state, overruled = without_overruled(ring, loaded)
        for note in overruled:
            log.warning("%s", note)
        for note in overriding(ring, self.state):
            log.info("%s", note)
        # Or the overruled values would return if the edit were undone.
        self._unsaved = bool(overruled) and not loading
        self._worker = Worker("state")
        self._report(loading or locking)

    def close(self) -> None:
        self._worker.close()
        self._file.close()

    async def save(self, state: State) -> None:
        """Returns when it is on disk, or when the disk has failed or had its time."""
        self.state = state
        if self._worker.busy_for < DISK_PATIENCE:
            self._offered = state
        problem = await self.write(_SETTINGS, partial(self._file.save, state), DISK_PATIENCE)
        if problem is None and self._offered is not self.state:
            return  # A later put found the disk hung, and is still to be saved.
        self._unsaved = problem is not None
        self._report(problem)

    async def write(self, what: str, action: Callable[[], None], patience: float) -> str | None:
        """Write in the state folder, in turn and under the state file's lock. Returns what went wrong."""

        def locked() -> None:
            self._file.lock()
            action()

        if self._worker.busy_for < DISK_PATIENCE:
            saving = self._worker.submit(partial(self._attempt, locked, what))
            done, _ = await asyncio.wait([saving], timeout=patience)
            if done:
                return saving.result()
        return f"{what} are not being saved: the disk of {self._file.path} does not answer"

    def report_watch(self, problem: str | None) -> None:
        """The watch's file shares the state file's PVs, whose own trouble comes first."""
        if problem != self._watch_problem:
            log.log(
                logging.ERROR if problem else logging.INFO, "%s", problem or "the watch's file is sound again"
            )
            self._watch_problem = problem
            self._post()

    async def keep_saving(self) -> None:
        """Save again, until it works, what could not be saved when it was put."""
        while True:
            if self._unsaved:
                await self.save(self.state)
            await asyncio.sleep(_RETRY_INTERVAL)

    def _attempt(
        self, action: Callable[[], None], what: str = _SETTINGS, at_start: bool = False
    ) -> str | None:
        """What went wrong, if anything."""
        try:
            action()
        except StateInUseError as error:
            if at_start:
                raise
            return f"{what} are not being saved: {error}"
        except OSError as error:
            return f"{what} are not being saved: {error}"
        return None

    def _report(self, problem: str | None) -> None:
        if problem and problem != self._problem:
            log.error("%s", problem)
        elif problem != self._problem:
            log.info("settings are being saved again")
        self._problem = problem
        self._post()

    def _post(self) -> None:
        problem = self._problem or self._watch_problem
        alarm = MAJOR if problem else NO_ALARM
        self._outputs.post("STATE_MESSAGE", problem or f"Settings are kept in {self._file.path}", alarm)
        self._outputs.post("STATE_FAULT", problem is not None, alarm)
