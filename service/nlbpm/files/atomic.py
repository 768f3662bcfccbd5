"""Replace a file so that a reader, or a power cut, finds the old one or the new one and never a part."""

import fcntl
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from nlbpm.files.text import StrPath


@contextmanager
def atomic_write(path: StrPath) -> Iterator[BinaryIO]:
    """Give a binary file that takes the place of `path` when the block ends without an error.

    A symbolic link is followed and an existing file's permissions are kept. The folder must exist.
    """
    try:
        old = Path(path).stat()
    except FileNotFoundError:
        old = None
    if old and not stat.S_ISREG(old.st_mode):
        # A pipe or a device, such as /dev/stdout, must be written to and not replaced.
        with Path(path).open("wb") as file:
            yield file
        return

    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        file = draft.open("xb")
    except OSError as error:
        cause = error.strerror if target.parent.exists() else f"there is no folder {target.parent}"
        raise OSError(error.errno, cause, os.fspath(path)) from None
    try:
        with file:
            if old:
                _copy_access(old, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
    _sync_folder(target.parent)


@contextmanager
def updating(path: StrPath) -> Iterator[None]:
    """Wait for other processes that read, change and write this file, so that no change is lost."""
    # The folder holds the lock because the file is replaced. Where it cannot, writes are still whole.
    with ExitStack() as stack:
        with suppress(OSError):
            descriptor = os.open(Path(os.path.realpath(path)).parent, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _copy_access(old: os.stat_result, draft: Path) -> None:
    # Any member may keep the group, but only root the owner.
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError):
            os.chown(draft, owner, group)
    draft.chmod(stat.S_IMODE(old.st_mode))


def _sync_folder(folder: Path) -> None:
    # Some network file systems cannot sync a folder, and the file is in place by now.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
