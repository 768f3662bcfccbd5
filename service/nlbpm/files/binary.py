"""Open a file's bytes, unpacked if they were compressed, and tell what kind of file it is by how they start."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nlbpm.errors import InputError

StrPath = str | os.PathLike[str]

HEAD_BYTES = 1024
_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}


class _Unpacking(io.RawIOBase):
    """Unpacked bytes, whose damage is reported as the file's and not as a fault of whoever reads them."""

    def __init__(self, packed: io.BufferedIOBase, path: StrPath, compression: str) -> None:
        self._packed, self._path, self._compression = packed, path, compression

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return self._packed.readinto(buffer)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(
                f"{self._path}: this {self._compression} file is damaged or cut short: {error}"
            ) from None


@contextmanager
def open_bytes(path: StrPath) -> Iterator[io.BufferedReader]:
    """A pipe will do. The stream is seekable only if it is a plain file's."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    with file:
        for compression, (start, unpack) in _COMPRESSIONS.items():
            if re.match(start, head_of(file)):
                with unpack(file) as packed:
                    yield io.BufferedReader(_Unpacking(packed, path, compression))
                return
        yield file


def head_of(stream: io.BufferedReader) -> bytes:
    """The first bytes, which stay in the stream."""
    return stream.peek(HEAD_BYTES)[:HEAD_BYTES]


def read_bytes(path: StrPath, limit: int) -> bytes:
    with open_bytes(path) as stream:
        content = stream.read(limit + 1)
    if len(content) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit / 1e6:g} MB")
    return content
