"""Open a text file however it was saved: UTF-8, UTF-16, UTF-32 or a Windows code page, with any line ends."""

import codecs
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nlbpm.errors import InputError

StrPath = str | os.PathLike[str]

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or another ZIP archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"\x93NUMPY": "a NumPy array; write it with numpy.savetxt",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5": "a MATLAB file",
    b"{\\rtf": "rich text; save it as plain text",
}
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
    for magic, kind in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{path}: this is not plain text: it is {kind}")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if even + odd:
        raise InputError(f"{path}: this is not plain text: it holds zero bytes")
    return "utf-8"


@contextmanager
def open_text(path: StrPath) -> Iterator[io.TextIOWrapper]:
    """Give a stream of the file's text in which every line ends with \\n. A pipe will do."""
    try:
        binary = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    with binary:
        encoding = _encoding(binary.peek(512)[:512], path)
        errors = _CODE_PAGE if encoding.startswith("utf-8") else "replace"
        with io.TextIOWrapper(binary, encoding, errors) as stream:
            yield stream


def read_text(path: StrPath, limit: int) -> str:
    """The whole text of a file that holds at most `limit` characters."""
    with open_text(path) as stream:
        text = stream.read(limit + 1)
    if len(text) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit / 1e6:g} MB")
    return text
