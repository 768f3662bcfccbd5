"""Read NumPy's .npz files without pickle, and without trusting the sizes that they claim."""

import zipfile
import zlib
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.errors import InputError

MAX_BYTES = 200_000_000  # unpacked

Arrays = dict[str, NDArray[Any]]


def is_archive(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def read_arrays(path: Path, most_bytes: int = MAX_BYTES) -> Arrays:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
                if sum(member.file_size for member in members) > most_bytes:
                    raise ValueError(f"unpacked, it is larger than the limit of {most_bytes // 10**6} MB")
                return {member.filename.removesuffix(".npy"): _read(archive, member) for member in members}
        except (ValueError, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{path} cannot be read as a NumPy .npz file: {error}") from None


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    npy = np.lib.format
    with archive.open(member) as file:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise ValueError(f"{member.filename} holds Python objects; save plain arrays of numbers")
        if prod(shape) * dtype.itemsize > member.file_size:
            raise ValueError(f"{member.filename} is cut short")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
