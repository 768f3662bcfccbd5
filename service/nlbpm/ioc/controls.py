"""Operators' puts: each changes the settings between two frames, and is on disk before it completes."""

import asyncio
import logging
import time
from typing import Any

from nlbpm.ca.puts import PutRefusedError
from nlbpm.errors import InputError
from nlbpm.ioc.outputs import MAJOR, NO_ALARM, Outputs
from nlbpm.ioc.saving import DISK_PATIENCE, Saver
from nlbpm.ioc.service import Service
from nlbpm.ioc.table.puts import Command
from nlbpm.ioc.watch_saving import WatchSaver
from nlbpm.ioc.worker import Worker

_LONGEST_REFIT = 30.0
log = logging.getLogger(__name__)


class Controls:
    """The part of a put that waits: for the disk, or for a shot to be fitted again."""

    def __init__(self, outputs: Outputs, service: Service, saver: Saver, watch_saver: WatchSaver) -> None:
        self._outputs, self._ring, self._service, self._saver = outputs, outputs.ring, service, saver
        self._watch_saver, self._reader = watch_saver, Worker("gains")
        self._report_gains_read()
        outputs.post("ORBIT:REF:CAPTURE", 0)

    def close(self) -> None:
        self._reader.close()

    async def put(self, name: str, value: Any) -> None:
        command = self._service.put(name, value)
        if command == Command.RELOAD:
            await self._reload()
        elif command == Command.ACCEPT:
            await self._watch_saver.save_accepted()
        elif command == Command.CAPTURE:
            await self._wait_for_refit()
            self._service.capture_reference()
        if command in (None, Command.CAPTURE):
            await self._saver.save(self._service.state)

    async def _wait_for_refit(self) -> None:
        give_up_at = time.monotonic() + _LONGEST_REFIT
        while self._service.orbit_is_being_refitted:
            if time.monotonic() > give_up_at:
                raise PutRefusedError("the orbit is still being fitted with new settings")
            await asyncio.sleep(0.005)

    async def _reload(self) -> None:
        try:
            if self._ring.gains_path is None:
                raise InputError("the ring file names no gains file")
            gains = await asyncio.wait_for(self._reader.submit(self._ring.read_gains), 10 * DISK_PATIENCE)
        except (InputError, OSError) as error:
            reason = str(error) or "the disk does not answer"
            log.error("the old gains stay in force: %s", reason)
            self._report_gains(f"Old gains kept: {reason}", failed=True)
            return
        self._service.set_gains(gains)
        self._report_gains_read()

    def _report_gains_read(self) -> None:
        path = self._ring.gains_path
        self._report_gains("No gains file: all gains are 1" if path is None else f"Read {path}", failed=False)

    def _report_gains(self, message: str, failed: bool) -> None:
        for suffix, value in (("GAINS_MESSAGE", message), ("GAINS_FAULT", failed), ("RELOAD", 0)):
            self._outputs.post(suffix, value, MAJOR if failed else NO_ALARM)
