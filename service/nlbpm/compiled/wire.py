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

from nlbpm.arrays import Bytes, Floats
from nlbpm.compiled.parts import part
from nlbpm.compiled.vectors import LANES, VectorType, store

SHORT, LONG, FLOAT, DOUBLE = range(4)
_KINDS = {np.dtype(">i2"): SHORT, np.dtype(">i4"): LONG, np.dtype(">f4"): FLOAT, np.dtype(">f8"): DOUBLE}


def join_wire(waveforms: Sequence[NDArray[Any]]) -> tuple[Bytes, list[int], list[int]]:
    """The bytes of some arrays end to end, each one's length in bytes, and its kind."""
    wires = [
        each if each.dtype in _KINDS and each.flags.c_contiguous else _converted(each) for each in waveforms
    ]
    data = np.frombuffer(b"".join(wires), np.uint8)  # type: ignore[arg-type]
    return data, [each.nbytes for each in wires], [_KINDS[each.dtype] for each in wires]


def _converted(values: NDArray[Any]) -> NDArray[Any]:
    swapped = values.dtype.newbyteorder(">")
    with np.errstate(invalid="ignore"):  # a signalling NaN
        return np.ascontiguousarray(values, swapped if swapped in _KINDS else np.dtype(">f8"))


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
def read_wire(data: Bytes, start: int, kind: int, first: int, count: int, out: Floats, at: int) -> None:
    """So many elements of an array, to the flattened `out` from `at` on, with zeros up to whole lanes."""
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
