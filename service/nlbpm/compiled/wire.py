"""Read waveforms in compiled code as they came over the network: big-endian, in any of Channel Access's types."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from nlbpm.arrays import Bytes, Floats, Ints, Singles
from nlbpm.compiled.parts import part
from nlbpm.compiled.vectors import LANES, VectorType, prefetch, store

SHORT, LONG, FLOAT, DOUBLE = range(4)
ABSENT = -1  # in the place of a waveform's start
_KINDS = {np.dtype(">i2"): SHORT, np.dtype(">i4"): LONG, np.dtype(">f4"): FLOAT, np.dtype(">f8"): DOUBLE}
_SIZES = np.array([2, 4, 4, 8])  # bytes


class Wire:
    """Some arrays end to end: the byte at which each starts, and its kind. One that is of no kind is converted."""

    def __init__(self, waveforms: Sequence[NDArray[Any]]) -> None:
        self._waveforms = waveforms
        self._joined: Bytes | None = None
        dtypes = [each.dtype for each in waveforms]
        sizes = np.fromiter(map(len, waveforms), np.int64, len(waveforms))
        self.kinds: Ints | int
        if dtypes and dtypes.count(dtypes[0]) == len(dtypes):
            self._dtypes = [_on_the_wire(dtypes[0])]
            self.kinds = _KINDS[self._dtypes[0]]
        else:
            self._dtypes = [_on_the_wire(each) for each in dtypes]
            self.kinds = np.array([_KINDS[each] for each in self._dtypes], np.int64)
        sizes *= _SIZES[self.kinds]
        self.starts: Ints = sizes.cumsum() - sizes

    def data(self, keep: bool = False) -> Bytes:
        """It is a copy, and is made anew each time unless it was kept."""
        joined = self._join() if self._joined is None else self._joined
        if keep:
            self._joined = joined
        return joined

    def _join(self) -> Bytes:
        with np.errstate(invalid="ignore"):  # a signalling NaN
            if len(self._dtypes) == 1:
                return np.concatenate(self._waveforms, dtype=self._dtypes[0]).view(np.uint8)
            parts = map(np.ascontiguousarray, self._waveforms, self._dtypes)
            return np.concatenate([np.zeros(0, np.uint8), *(each.view(np.uint8) for each in parts)])


def _on_the_wire(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype in _KINDS:
        return dtype
    swapped = dtype.newbyteorder(">")
    return swapped if swapped in _KINDS else np.dtype(">f8")


def _reader(element: Any, size: int) -> Any:
    """Lanes of doubles, from element `first` on of the array at byte `start`. Only `count` need be there."""

    def read(typing: Any, data: Any, start: Any, first: Any, count: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            array, start, first, count = arguments
            offset = builder.add(start, builder.mul(first, first.type(size)))
            address = builder.gep(context.make_array(data)(context, builder, array).data, [offset])
            octets = ir.VectorType(ir.IntType(8), LANES * size)
            tail = cgutils.alloca_once(builder, octets)
            source = builder.bitcast(address, octets.as_pointer())
            few = builder.icmp_signed("<", count, count.type(LANES))
            with builder.if_then(few, likely=False):
                builder.store(octets(None), tail)
                cgutils.raw_memcpy(builder, tail, source, count, size)
            raw = builder.load(builder.select(few, tail, source), align=1)
            if sys.byteorder == "little":
                order = [at ^ (size - 1) for at in range(LANES * size)]
                raw = builder.shuffle_vector(raw, raw, ir.VectorType(ir.IntType(32), len(order))(order))
            values, doubles = builder.bitcast(raw, ir.VectorType(element, LANES)), _DOUBLES.llvm
            if isinstance(element, ir.IntType):
                return builder.sitofp(values, doubles)
            return builder.fpext(values, doubles) if size < 8 else values

        return _DOUBLES(data, types.intp, types.intp, types.intp), generate

    return intrinsic(read)


_DOUBLES = VectorType(types.float64)
_shorts, _longs = _reader(ir.IntType(16), 2), _reader(ir.IntType(32), 4)
_floats, _doubles = _reader(ir.FloatType(), 4), _reader(ir.DoubleType(), 8)


@part
def read_wire(
    data: Bytes, start: int, kind: int, first: int, count: int, out: Floats | Singles, at: int
) -> None:
    """So many elements of an array, to the flattened `out` from `at` on, with zeros up to whole lanes.

    As many again are fetched into the cache, for the next call.
    """
    size = 2 if kind == SHORT else 8 if kind == DOUBLE else 4
    for i in range(0, count, LANES):
        if kind == SHORT:
            values = _shorts(data, start, first + i, count - i)
        elif kind == LONG:
            values = _longs(data, start, first + i, count - i)
        elif kind == FLOAT:
            values = _floats(data, start, first + i, count - i)
        else:
            values = _doubles(data, start, first + i, count - i)
        store(out, at + i, values)
        prefetch(data, start + (first + count + i) * size)
