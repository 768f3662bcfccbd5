"""Vectors for compiled code: a quad has a value for each button, and lanes have one for each of 8 or 16 samples.

Numba does not vectorise straight-line code, and whether it vectorises a long loop depends on its version. So this
hands LLVM its generic vectors, of which LLVM makes what the processor has: AVX-512, AVX, SSE2 or NEON. Arithmetic
and comparisons work as in NumPy, NaN included. A plain number takes a vector's precision, but vectors of single and
double precision do not mix. Loads and stores count in the flattened array and check no bounds.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

# Two registers of doubles, or values spill to memory. These are the features under which Numba files its cache.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512f" in _FEATURES else 8
Quad = Any
Lanes = Any

_INT = ir.IntType(32)
_ELEMENTS = {types.boolean: ir.IntType(1), types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
_CACHE_LINE = 64  # bytes


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """An array that starts on a cache line, so that no vector in it straddles two."""
    memory = np.empty(prod(shape) * dtype.itemsize + _CACHE_LINE, dtype=np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _CACHE_LINE)


def aligned(array: NDArray[Any]) -> NDArray[Any]:
    copy = aligned_empty(array.shape, array.dtype)
    copy[...] = array
    return copy


class VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, width: int = LANES) -> None:
        self.element, self.width = element, width
        super().__init__(name=f"{element}x{width}")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(_ELEMENTS[self.element], self.width)


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, vector.llvm)


register_model(VectorType)(_VectorModel)
_MASK = VectorType(types.boolean)


def shuffle(builder: Any, vector: Any, picks: list[int], second: Any = None) -> Any:
    return builder.shuffle_vector(vector, second or vector, ir.VectorType(_INT, len(picks))(picks))


def _convert(builder: Any, vector: Any, element: Any) -> Any:
    """Integers are taken as not negative, and under 2³¹."""
    target = ir.VectorType(element, vector.type.count)
    if vector.type == target:
        return vector
    if isinstance(element, ir.IntType):
        return builder.trunc(builder.fptosi(vector, ir.VectorType(_INT, target.count)), target)
    if isinstance(vector.type.element, ir.IntType):
        return builder.sitofp(builder.zext(vector, ir.VectorType(_INT, target.count)), target)
    return builder.fpext(vector, target) if element == ir.DoubleType() else builder.fptrunc(vector, target)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: VectorType) -> Any:
    if isinstance(kind, VectorType):
        return value
    element = context.cast(builder, value, kind, vector.element)
    first = builder.insert_element(vector.llvm(ir.Undefined), element, _INT(0))
    return shuffle(builder, first, [0] * vector.width)


def _vector_among(*kinds: Any) -> VectorType | None:
    """The one type of vector that operands have, if the others are numbers."""
    others = {kind for kind in kinds if not isinstance(kind, types.Number)}
    if len(others) == 1 and isinstance(vector := others.pop(), VectorType):
        return vector
    return None


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _define(
    operation: Any, generate: Callable[[Any, Any, Any], Any], result: VectorType | None = None
) -> None:
    """Give an operator its meaning between two vectors, or a vector and a number."""

    def choose(left: Any, right: Any) -> Any:
        vector = _vector_among(left, right)
        return vector and (result or vector)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _vector_among(*signature.args)
        assert vector is not None
        operands = zip(arguments, signature.args, strict=True)
        return generate(builder, *(_as_vector(context, builder, *operand, vector) for operand in operands))

    type_callable(operation)(lambda context: choose)
    for operands in ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)):
        lower_builtin(operation, *operands)(lower)


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), _MASK)
_define(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), _MASK)
_define(operator.eq, lambda builder, a, b: builder.fcmp_ordered("==", a, b), _MASK)
_define(operator.and_, lambda builder, a, b: builder.and_(a, b))
_define(operator.or_, lambda builder, a, b: builder.or_(a, b))


def _function(generate: Callable[[Any, Any], Any], element: Any = None) -> Any:
    def of_vector(typing: Any, vector: Any) -> Any:
        result = VectorType(element or vector.element, vector.width)
        return result(vector), lambda context, builder, signature, arguments: generate(builder, *arguments)

    return intrinsic(of_vector)


def _of_llvm(name: str) -> Any:
    return _function(
        lambda builder, a: _call(builder, f"{name}.v{a.type.count}{a.type.element.intrinsic_name}", a.type, a)
    )


root, magnitude = _of_llvm("llvm.sqrt"), _of_llvm("llvm.fabs")
single = _function(lambda builder, a: _convert(builder, a, ir.FloatType()), types.float32)
double = _function(lambda builder, a: _convert(builder, a, ir.DoubleType()), types.float64)
# By way of integers, since SSE2 has no instruction that rounds. The values must fit.
whole = _function(lambda builder, a: _convert(builder, _convert(builder, a, _INT), a.type.element))


def _where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Two plain numbers give single precision."""
    numbers = isinstance(yes, types.Number) and isinstance(no, types.Number)
    vector = VectorType(types.float32) if numbers else _vector_among(yes, no)
    if vector is None:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = zip(arguments, signature.args, strict=True)
        return builder.select(*(_as_vector(context, builder, *operand, vector) for operand in operands))

    return vector(_MASK, yes, no), generate


def _filled(typing: Any, number: Any) -> Any:
    """Lanes of double precision that all hold one number."""
    vector = VectorType(types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, arguments[0], types.float64, vector)

    return vector(types.float64), generate


def _every(typing: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(LANES))
        return builder.icmp_signed("==", bits, bits.type(-1))

    return types.boolean(_MASK), generate


def address(context: Any, builder: Any, kind: Any, arguments: Any, width: int, step: int = 1) -> Any:
    """The first two arguments are an array of that kind, and how many steps into it to go."""
    array, at = arguments[:2]
    data = context.data_model_manager[kind].get(builder, array, "data")
    first = builder.gep(data, [builder.mul(at, at.type(step))])
    return builder.bitcast(first, ir.VectorType(context.get_data_type(kind.dtype), width).as_pointer())


def vector_of(array: Any, width: int) -> VectorType:
    """Integers are read in single precision."""
    if array.layout != "C":
        raise TypeError("vectors need a contiguous array")
    return VectorType(types.float64 if array.dtype == types.float64 else types.float32, width)


def _loader(width: int, step: int) -> Any:
    def load(typing: Any, array: Any, at: Any) -> Any:
        vector = vector_of(array, width)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = builder.load(address(context, builder, array, arguments, width, step), align=1)
            return _convert(builder, values, _ELEMENTS[vector.element])

        return vector(array, types.intp), generate

    return intrinsic(load)


def _storer(step: int) -> Any:
    def store(typing: Any, array: Any, at: Any, values: Any) -> Any:
        """The values take the array's type."""
        width = vector_of(array, values.width).width

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            value = _convert(builder, arguments[2], context.get_data_type(array.dtype))
            builder.store(value, address(context, builder, array, arguments, width, step), align=1)

        return types.void(array, types.intp, values), generate

    return intrinsic(store)


def _load_buttons(typing: Any, array: Any, row: Any) -> Any:
    """The quads from `row` on, turned into lanes for each button."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = builder.load(address(context, builder, array, arguments, 4 * LANES, 4), align=1)
        columns = [shuffle(builder, rows, list(range(button, 4 * LANES, 4))) for button in range(4)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(vector_of(array, LANES), 4)(array, types.intp), generate


def _prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Have the processor start to fetch an element, which may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte = builder.bitcast(address(context, builder, array, arguments, 1), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), byte, _INT(0), _INT(3), _INT(1))

    return types.void(array, types.intp), generate


where, filled, every = intrinsic(_where), intrinsic(_filled), intrinsic(_every)
load, store = _loader(LANES, 1), _storer(1)
load_quad, store_quad = _loader(4, 4), _storer(4)  # These two count in quads.
load_buttons = intrinsic(_load_buttons)
prefetch = intrinsic(_prefetch)
