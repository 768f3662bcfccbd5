"""Operators' puts: each changes the settings between two frames, and is on disk before it completes."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from nlbpm.ca.protocol import host_stamp
from nlbpm.ca.puts import PutRefusedError
from nlbpm.config.button_order import PAPER_LABELS
from nlbpm.config.state import BpmState, State, StateFile, StateInUseError
from nlbpm.errors import InputError
from nlbpm.ioc.outputs import INVALID, MAJOR, NO_ALARM, Outputs
from nlbpm.ioc.table.controls import MODES
from nlbpm.ioc.worker import Worker
from nlbpm.pipeline.positions import Samples
from nlbpm.pipeline.settings import Settings

_DISK_PATIENCE = 3.0
_RETRY_INTERVAL = 5.0
log = logging.getLogger(__name__)


class Controls:
    """Restores the saved settings when made. `close` gives up the state file."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs, self._ring = outputs, outputs.ring
        gains = self._ring.read_gains()
        self._file = StateFile(self._ring.state_dir, self._ring.prefix)
        self._state_problem: str | None = None
        self._unsaved = False
        self._offered: State | None = None  # the newest state that the saver was given
        locking = self._attempt(self._file.lock, at_start=True) or self._attempt(self._file.check_writable)
        try:
            self._state, loading = self._file.load()
        except InputError:
            self._file.close()
            raise
        self.settings = Settings.from_state(self._ring, self._state, gains)
        self.on_change: Callable[[Settings], None] = lambda settings: None
        self.orbit: Callable[[], Samples | None] = lambda: None
        self._saver, self._reader = Worker("state"), Worker("gains")
        self._switches = outputs.each_bpm(["ENABLE", "MASK"])
        self._post_settings()
        self._post_reference()
        self._post_gains()
        self._report_state(loading or locking)
        outputs.post("ORBIT:REF:CAPTURE", 0)

    def close(self) -> None:
        self._saver.close()
        self._reader.close()
        self._file.close()

    async def put(self, name: str, value: float) -> None:
        suffix = name.removeprefix(self._ring.prefix)
        if suffix == "RELOAD":
            if value:
                await self._reload()
            return
        if suffix == "ORBIT:REF:CAPTURE" and not value:
            return
        self._state = self._changed_state(suffix, int(value))
        self._apply(Settings.from_state(self._ring, self._state, self.settings.gains))
        if suffix == "ORBIT:REF:CAPTURE":
            self._post_reference()
        await self._save()

    def _changed_state(self, suffix: str, value: int) -> State:
        bpms = dict(self._state.bpms)  # Entries of BPMs that have left the ring are kept for their return.

        def change(name: str, **changes: object) -> None:
            bpms[name] = bpms.get(name, BpmState()).model_copy(update=changes)

        if suffix == "MODE":
            return self._state.model_copy(update={"mode": MODES[value]})
        if suffix == "AVERAGE":
            return self._state.model_copy(update={"average": value})
        if suffix == "ORBIT:REF:CAPTURE":
            if (orbit := self.orbit()) is None or not orbit.usable.any():
                raise PutRefusedError("no BPM has a usable position")
            for name, position, usable in zip(
                self._ring.names, orbit.table[:2].T.tolist(), orbit.usable, strict=True
            ):
                change(name, reference=tuple(position) if usable else None)
        elif suffix.endswith(":ENABLE"):
            change(suffix.removesuffix(":ENABLE"), enabled=bool(value))
        else:
            change(suffix.removesuffix(":MASK"), masked=(None, *PAPER_LABELS)[value])
        return self._state.model_copy(update={"bpms": bpms})

    def _apply(self, settings: Settings) -> None:
        self.settings = settings
        self._post_settings()
        self.on_change(settings)

    def _post_settings(self) -> None:
        self._outputs.post("MODE", not self.settings.linear)
        self._outputs.post("AVERAGE", self.settings.average)
        switches = np.column_stack([self.settings.enabled, self.settings.masked + 1])
        self._outputs.post_without_alarm(self._switches, switches, host_stamp())

    def _post_reference(self) -> None:
        reference = self.settings.reference
        for suffix, values in zip(("ORBIT:REF:X", "ORBIT:REF:Y"), reference, strict=True):
            self._outputs.post(suffix, values, NO_ALARM if np.isfinite(reference).any() else INVALID)

    async def _reload(self) -> None:
        try:
            if self._ring.gains_path is None:
                raise InputError("the ring file names no gains file")
            gains = await asyncio.wait_for(self._reader.submit(self._ring.read_gains), 10 * _DISK_PATIENCE)
        except (InputError, OSError) as error:
            reason = str(error) or "the disk does not answer"
            log.error("the old gains stay in force: %s", reason)
            self._report_gains(f"Old gains kept: {reason}", failed=True)
            return
        self._apply(replace(self.settings, gains=gains))
        self._post_gains()

    def _post_gains(self) -> None:
        pvs = self._outputs.each_bpm(["GAINS"]).ravel()
        self._outputs.store.post_arrays(pvs, list(self.settings.gains), *NO_ALARM, host_stamp())
        path = self._ring.gains_path
        self._report_gains("No gains file: all gains are 1" if path is None else f"Read {path}", failed=False)

    def _report_gains(self, message: str, failed: bool) -> None:
        for suffix, value in (("GAINS_MESSAGE", message), ("GAINS_FAULT", failed), ("RELOAD", 0)):
            self._outputs.post(suffix, value, MAJOR if failed else NO_ALARM)

    def _attempt(self, action: Callable[[], None], at_start: bool = False) -> str | None:
        """What went wrong, if anything: trouble with the disk must not stop the IOC."""
        try:
            action()
        except StateInUseError as error:
            if at_start:
                raise
            return f"settings are not being saved: {error}"
        except OSError as error:
            return f"settings are not being saved: {error}"
        return None

    async def _save(self) -> None:
        problem: str | None = f"settings are not being saved: the disk of {self._file.path} does not answer"
        if self._saver.busy_for < _DISK_PATIENCE:
            done, _ = await asyncio.wait([self._start_saving()], timeout=_DISK_PATIENCE)
            if done:
                problem = done.pop().result()
        if problem is None and self._offered is not self._state:
            return  # A later put found the disk hung, and is still to be saved.
        self._unsaved = problem is not None
        self._report_state(problem)

    def _start_saving(self) -> "asyncio.Future[str | None]":
        self._offered = self._state
        return self._saver.submit(partial(self._attempt, partial(self._file.save, self._state)))

    async def keep_saving(self) -> None:
        """Save again, until it works, what could not be saved when it was put."""
        while True:
            await asyncio.sleep(_RETRY_INTERVAL)
            if self._unsaved:
                await self._save()

    def _report_state(self, problem: str | None) -> None:
        if problem != self._state_problem:
            log.log(
                logging.ERROR if problem else logging.INFO, "%s", problem or "settings are being saved again"
            )
        self._state_problem = problem
        alarm = MAJOR if problem else NO_ALARM
        self._outputs.post("STATE_MESSAGE", problem or f"Settings are kept in {self._file.path}", alarm)
        self._outputs.post("STATE_FAULT", problem is not None, alarm)
