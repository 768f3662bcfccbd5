"""Open a text file however it was saved: in UTF-8, -16, -32 or a code page, with any line ends, compressed or not."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager

from nlbpm.errors import InputError
from nlbpm.files.binary import StrPath, head_of, open_bytes
from nlbpm.files.kinds import kind_of_head

__all__ = ["StrPath", "decoded", "open_text", "read_text"]

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGE = "nlbpm-code-page"


def _as_code_page(error: UnicodeError) -> tuple[str, int]:
    # Which code page it was changes only comments and titles: keys, names and numbers are ASCII in all.
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_CODE_PAGE, _as_code_page)


def _encoding(head: bytes, path: StrPath) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if even + odd:
        raise InputError(f"{path}: this is not plain text: it holds zero bytes")
    return "utf-8"


def decoded(binary: io.BufferedReader, path: StrPath) -> io.TextIOWrapper:
    encoding = _encoding(head_of(binary)[:512], path)
    return io.TextIOWrapper(binary, encoding, _CODE_PAGE if encoding.startswith("utf-8") else "replace")


@contextmanager
def open_text(path: StrPath) -> Iterator[io.TextIOWrapper]:
    """Give a stream of the file's text in which every line ends with \\n. A pipe will do."""
    with open_bytes(path) as binary:
        if kind := kind_of_head(head_of(binary)):
            raise InputError(f"{path}: this is {kind.value}")
        with decoded(binary, path) as stream:
            yield stream


def read_text(path: StrPath, limit: int) -> str:
    """The whole text of a file that holds at most `limit` characters."""
    with open_text(path) as stream:
        text = stream.read(limit + 1)
    if len(text) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit / 1e6:g} MB")
    return text
