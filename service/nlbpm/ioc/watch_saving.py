"""What the watch has learnt, kept on disk beside the state file."""

import asyncio
import logging
import math
import time
from functools import partial

from nlbpm.config.ring import Ring
from nlbpm.errors import InputError
from nlbpm.ioc.saving import DISK_PATIENCE, Saver
from nlbpm.pipeline.watch.ring import Watch
from nlbpm.pipeline.watch.saved import Learnt, NewerFormatError, read_learnt, watch_path, write_learnt

_LOOK_INTERVAL, _RETRY_INTERVAL, _LONGEST_INTERVAL = 1.0, 5.0, 60.0
_PATIENCE_AT_EXIT = 0.5
_WHAT = "the watch's findings"
log = logging.getLogger(__name__)


class WatchSaver:
    """Restores the watch when made. An alarm that comes or goes is saved within a second, the rest in a minute."""

    def __init__(self, ring: Ring, watch: Watch, saver: Saver) -> None:
        self._watch, self._saver = watch, saver
        self._path = watch_path(ring.state_dir, ring.prefix)
        self._is_on = ring.file.watch.gains
        self._lost: str | None = None  # why nothing could be restored, until somebody accepts that
        self._failure: str | None = None
        self._keep_damaged = False
        # Most is learnt in the first moments, so the interval starts short.
        self._saved_at, self._interval = -math.inf, _LOOK_INTERVAL
        if self._is_on:
            self._restore(len(ring.bpms))

    def _restore(self, count: int) -> None:
        try:
            self._path.stat()
            restored = self._watch.restore(read_learnt(self._path))
        except (FileNotFoundError, NotADirectoryError):
            return
        except NewerFormatError:
            raise
        except (InputError, OSError) as error:
            self._keep_damaged = True
            self._lost = f"the watch starts anew, so check the BPMs and put to ACCEPT: {error}"
            self._saver.report_watch(self._lost)
            return
        log.info("the watch knows %d of %d BPMs from %s", restored, count, self._path)

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_INTERVAL)
            if self._is_due(time.monotonic() - self._saved_at):
                self._interval = min(2 * self._interval, _LONGEST_INTERVAL)
                await self._save()

    async def save_at_exit(self) -> None:
        await self._save(_PATIENCE_AT_EXIT)

    def _is_due(self, since_saved: float) -> bool:
        if self._failure:
            return since_saved >= _RETRY_INTERVAL
        return self._watch.urgent or (self._watch.unsaved and since_saved >= self._interval)

    async def save_accepted(self) -> None:
        self._lost = None
        await self._save()

    async def _save(self, patience: float = DISK_PATIENCE) -> None:
        """Returns when it is on disk, or when the disk has failed or had its time."""
        if not self._is_on:
            return
        self._saved_at = time.monotonic()
        self._failure = await self._saver.write(_WHAT, partial(self._write, self._watch.learnt()), patience)
        self._saver.report_watch(self._lost or self._failure)

    def _write(self, learnt: Learnt) -> None:
        """Runs in the saver's thread, which holds the state file's lock."""
        if self._keep_damaged and self._path.exists():
            self._path.replace(self._path.with_suffix(".damaged.npz"))
        self._keep_damaged = False
        for draft in self._path.parent.glob(f".{self._path.name}.*.tmp"):  # Left by a kill in mid-write.
            draft.unlink(missing_ok=True)
        write_learnt(self._path, learnt)
