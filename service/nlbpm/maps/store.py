"""The map file: a NumPy .npz of plain arrays, which docs/reference/maps.md describes.

It holds only the potentials and their description. The fit's tables are worked out from them, and cached.
"""

from dataclasses import astuple, replace
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.errors import InputError
from nlbpm.files.atomic import atomic_write
from nlbpm.files.text import StrPath
from nlbpm.maps.archive import Arrays, read_arrays
from nlbpm.maps.build import MAX_NODES, make_map
from nlbpm.maps.linear import FORMULAS
from nlbpm.maps.response import POINT, Grid, ResponseMap

FORMAT = 2  # adds `linear`


def save_map(bpm: ResponseMap, path: StrPath) -> None:
    # Releases that know only format 1 read a map rightly unless it has another formula.
    oldest_format = 1 if bpm.linear == "sum" else FORMAT
    with atomic_write(path) as file:
        np.savez_compressed(
            file,
            nlbpm_map_format=oldest_format,
            grid=astuple(bpm.grid),
            potentials=bpm.potentials,
            factors=(bpm.kx, bpm.ky),
            outline=bpm.outline,
            button_outlines=bpm.button_outlines or np.empty((0, 0, 2)),
            mirror_symmetric=bpm.mirror_symmetric,
            sum_normalised=bpm.sum_normalised,
            linear=bpm.linear,
            beam_size=bpm.beam_size,
        )


def read_map(path: StrPath) -> ResponseMap:
    try:
        arrays = read_arrays(Path(path))
    except OSError as error:
        raise InputError(f"the map file {path} cannot be read: {error.strerror}") from None
    if "nlbpm_map_format" not in arrays:
        raise InputError(f"{path} is not a map file; `nlbpm map import` makes one from a table of potentials")
    try:
        return _from_arrays(arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_arrays(arrays: Arrays) -> ResponseMap:
    def entry(name: str, *shape: int | None) -> Floats:
        """None stands for any length."""
        array = arrays.get(name)
        if array is None or array.dtype.kind not in "fiub" or array.ndim != len(shape):
            raise _damaged(name)
        if any(size not in (None, found) for size, found in zip(shape, array.shape, strict=True)):
            raise _damaged(name)
        if name != "potentials" and not np.isfinite(array).all():
            raise _damaged(name)
        return array.astype(np.float64)

    if (found := float(entry("nlbpm_map_format"))) not in (1, FORMAT):
        raise InputError(f"this is map format {found:g}, and this nlbpm reads up to {FORMAT}; upgrade nlbpm")
    formula = "sum" if found == 1 else str(arrays.get("linear"))
    if formula not in FORMULAS:
        raise _damaged("linear")
    size_x, size_y = entry("beam_size", 2).tolist() if "beam_size" in arrays else POINT
    grid, potentials = Grid(*entry("grid", 4).tolist()), entry("potentials", None, None, 4)
    if min(grid.dx, grid.dy) <= 0:
        raise InputError("its grid's steps are not positive; build or import the map again")
    if potentials.size // 4 > MAX_NODES:
        raise InputError(f"its grid has {potentials.size // 4:,} nodes; the limit is {MAX_NODES:,}")
    outline = entry("outline", None, 2)
    if len(outline) < 3:
        raise _damaged("outline")
    bpm = make_map(
        grid,
        potentials,
        outline=outline,
        button_outlines=list(entry("button_outlines", None, None, 2)),
        mirror_symmetric=bool(entry("mirror_symmetric")),
        sum_normalised=bool(entry("sum_normalised")),
    )
    bpm = replace(bpm, linear=formula, beam_size=(size_x, size_y))
    return bpm.with_factors(*entry("factors", 2).tolist())


def _damaged(name: str) -> InputError:
    return InputError(f"its entry {name!r} is missing or damaged; build or import the map again")
