"""Read an SDDS file, text or binary, with pysdds."""

import io
import logging
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.errors import InputError
from nlbpm.files.binary import StrPath, read_bytes
from nlbpm.files.text import decoded

MAX_BYTES = 1_000_000_000  # unpacked


@dataclass(frozen=True, eq=False)
class Page:
    parameters: dict[str, Any]
    columns: dict[str, NDArray[Any]]
    arrays: dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class SddsFile:
    pages: list[Page]  # at least one
    units: dict[str, str]  # of the columns and arrays that name theirs


def read_sdds(path: StrPath) -> SddsFile:
    try:
        import pysdds  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        raise InputError(f"{path} is an SDDS file, which needs pysdds: pip install 'nlbpm[sdds]'") from None
    content = _tidied(read_bytes(path, MAX_BYTES), path)
    logging.getLogger("pysdds").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            file = pysdds.read(io.BufferedReader(io.BytesIO(content)))
        pages = [_page(file, index) for index in range(file.n_pages)]
    except Exception as error:  # pysdds raises whatever the damage leads to.
        cause = str(error)[:200] or type(error).__name__
        raise InputError(f"{path} cannot be read as an SDDS file; is it cut short? ({cause})") from None
    if not pages:
        raise InputError(f"{path}: this SDDS file has a header and no data")
    units = {item.name: item.nm["units"] for item in (*file.columns, *file.arrays) if item.nm.get("units")}
    return SddsFile(pages, units)


def _page(file: Any, index: int) -> Page:
    return Page(
        {parameter.name: parameter.data[index] for parameter in file.parameters},
        {column.name: np.asarray(column.data[index]) for column in file.columns},
        {array.name: np.asarray(array.data[index]) for array in file.arrays},
    )


def _tidied(content: bytes, path: StrPath) -> bytes:
    """A text file as SDDS's own tools write it, whatever an editor has made of it since."""
    if re.search(rb"&data\b[^&]*mode\s*=\s*\"?binary", content[:1_000_000]):
        return content
    text = decoded(io.BufferedReader(io.BytesIO(content)), path).read()
    lines = text.replace("\xa0", " ").strip(" \t\n\x1a\ufeff").split("\n")
    return "".join(f"{line.strip()}\n" for line in lines).encode("ascii", "replace")
