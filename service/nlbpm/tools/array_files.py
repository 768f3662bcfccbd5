"""The named arrays of a NumPy, MATLAB or HDF5 file."""

import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlbpm.errors import InputError
from nlbpm.files.binary import read_bytes
from nlbpm.files.kinds import Kind, kind_of
from nlbpm.maps.archive import Arrays, read_arrays

MAX_BYTES = 1_000_000_000  # unpacked


@dataclass(frozen=True, eq=False)
class ArrayFile:
    """What lies in a group or a struct is named by its path, as in 12W/A. Text is in arrays of str."""

    arrays: Arrays
    units: dict[str, str] = field(default_factory=dict)  # of the arrays that name theirs

    def contents(self) -> str:
        shapes = [f"{name} ({' × '.join(map(str, array.shape)) or 1})" for name, array in self.arrays.items()]
        return ", ".join(shapes[:12]) or "none"


def read_array_file(path: Path, most_bytes: int = MAX_BYTES) -> ArrayFile | None:
    """None for a file of another kind."""
    kind = kind_of(path)
    if kind is None and path.suffix.lower() == ".mat" and path.is_file() and b"\0" in _start(path):
        kind = Kind.MATLAB  # Version 4 has no mark.
    if kind is Kind.NPZ:
        return _flattened(read_arrays(path, most_bytes))
    if kind not in (Kind.NPY, Kind.MATLAB, Kind.HDF5):
        return None
    what, read = {
        Kind.NPY: ("a NumPy", _read_npy),
        Kind.MATLAB: ("a MATLAB", _read_matlab),
        Kind.HDF5: ("an HDF5", _read_hdf5),
    }[kind]
    try:
        with warnings.catch_warnings(action="ignore"):
            return read(path, most_bytes)
    except InputError:
        raise
    except Exception as error:  # These readers raise whatever the damage leads to.
        raise InputError(f"{path} cannot be read as {what} file: {str(error)[:200]}") from None


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(128)


def _check_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise ValueError(f"unpacked, it is larger than the limit of {most_bytes // 10**6:,} MB")


def _read_npy(path: Path, most_bytes: int) -> ArrayFile:
    return _flattened({"array": np.load(io.BytesIO(read_bytes(path, most_bytes)), allow_pickle=False)})


def _read_matlab(path: Path, most_bytes: int) -> ArrayFile:
    from scipy.io import loadmat, whosmat

    content = read_bytes(path, most_bytes)
    if content.startswith(b"MATLAB 7.3"):
        raise ValueError("it starts as a MATLAB 7.3 file, but the HDF5 that should follow is missing")
    stream: Any = io.BytesIO(content)
    variables = {
        name: shape
        for name, shape, kind in whosmat(stream)
        if re.fullmatch(r"double|single|u?int\d+|char|cell|struct", kind)
    }
    _check_size(8 * sum(map(prod, variables.values())), most_bytes)
    found = loadmat(stream, variable_names=list(variables), simplify_cells=True)
    return _flattened({name: found[name] for name in variables})


def _read_hdf5(path: Path, most_bytes: int) -> ArrayFile:
    try:
        import h5py  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        raise InputError(f"{path} is an HDF5 file, which needs h5py: pip install 'nlbpm[hdf5]'") from None
    is_plain = _start(path).startswith((b"\x89HDF", b"MATLAB"))
    with h5py.File(path if is_plain else io.BytesIO(read_bytes(path, most_bytes)), "r") as file:
        datasets: dict[str, Any] = {}
        file.visititems(lambda name, item: datasets.update({name: item} if hasattr(item, "dtype") else {}))
        datasets = {
            name: item for name, item in datasets.items() if name[0] != "#" and item.shape is not None
        }
        _check_size(sum(item.nbytes for item in datasets.values()), most_bytes)
        arrays = _flattened({name: _dataset(item) for name, item in datasets.items()}).arrays
        units = {
            name: _text(np.ravel(item.attrs[key])[0])
            for name, item in datasets.items()
            for key in item.attrs
            if key.lower() in ("unit", "units", "egu")
        }
    return ArrayFile(arrays, units)


def _dataset(item: Any) -> Any:
    """MATLAB 7.3 stores an array transposed, text as numbers, and a cell array as references."""
    kind = _text(item.attrs.get("MATLAB_class", ""))
    values = np.asarray(item[()])
    if kind == "cell":
        return [_dataset(item.file[reference]) for reference in values.ravel()]
    if kind == "char":
        return np.squeeze(["".join(map(chr, row)) for row in values.T.tolist()])
    return values.T if kind else values


def _text(value: object) -> str:
    return value.decode(errors="replace").strip() if isinstance(value, bytes) else str(value).strip()


def _flattened(variables: dict[str, Any]) -> ArrayFile:
    return ArrayFile(dict(leaf for name, value in variables.items() for leaf in _leaves(name, value)))


def _leaves(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _leaves(f"{name}/{key}", member)
        return
    if isinstance(value, list) or (
        isinstance(value, np.ndarray) and value.dtype.hasobject and not value.dtype.names
    ):
        members = list(value) if isinstance(value, list) else value.ravel().tolist()
        if all(isinstance(member, str | bytes) or np.asarray(member).dtype.kind == "U" for member in members):
            yield name, np.squeeze(np.array([_text(member) for member in members], str))
            return
        for index, member in enumerate(members, 1):
            own_name = member.get("name") if isinstance(member, dict) else None
            if isinstance(member, dict | np.ndarray):
                yield from _leaves(f"{name}/{own_name or f'({index})'}", member)
        return
    array = np.squeeze(value)
    if array.dtype.names:
        for key in array.dtype.names:
            yield from _leaves(f"{name}/{key}", np.asarray(array[key]))
    elif array.dtype.kind in "SU":
        yield name, np.array([_text(cell) for cell in array.ravel().tolist()], str).reshape(array.shape)
    elif array.dtype.kind in "fiuc":
        yield name, array
