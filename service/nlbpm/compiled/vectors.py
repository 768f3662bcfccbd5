"""Vectors of doubles for compiled code: a quad has a value for each button, and lanes have one for each of 8 samples.

Numba does not vectorise straight-line code, and whether it vectorises a long loop depends on its version. So this
hands LLVM its generic vectors, of which LLVM makes what the processor has: AVX-512, AVX, SSE2 or NEON. Arithmetic
and comparisons work as in NumPy, NaN included. Loads and stores count in the flattened array and check no bounds.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

LANES = 8
Quad = Any
Lanes = Any

_INT = ir.IntType(32)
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
    def __init__(self, element: str, width: int) -> None:
        self.element, self.width = element, width
        super().__init__(name=f"{element}x{width}")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.IntType(1) if self.element == "bool" else ir.DoubleType(), self.width)


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, vector.llvm)


register_model(VectorType)(_VectorModel)
_QUAD, _LANES, _MASK = VectorType("double", 4), VectorType("double", LANES), VectorType("bool", LANES)


def _shuffle(builder: Any, one: Any, other: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(one, other, ir.VectorType(_INT, len(picks))(picks))


def _spread(builder: Any, value: Any, width: int) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(ir.VectorType(value.type, width)(ir.Undefined), value, _INT(0))
    return _shuffle(builder, first, first, [0] * width)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _define(
    operation: Any, generate: Callable[[Any, Any, Any], Any], result: VectorType | None = None
) -> None:
    """Give an operator its meaning between two vectors, or a vector and a float."""

    def choose(left: Any, right: Any) -> Any:
        vectors = {left, right} - {types.float64}
        return result or vectors.pop() if vectors in ({_QUAD}, {_LANES}, {_MASK}) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return generate(builder, *(_spread(builder, one, signature.return_type.width) for one in arguments))

    type_callable(operation)(lambda context: choose)
    for operands in ((VectorType, VectorType), (VectorType, types.float64), (types.float64, VectorType)):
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


def _function(generate: Callable[[Any, Any], Any]) -> Any:
    def of_lanes(typing: Any, lanes: Any) -> Any:
        return _LANES(_LANES), lambda context, builder, signature, arguments: generate(builder, *arguments)

    return intrinsic(of_lanes)


root = _function(lambda builder, a: _call(builder, f"llvm.sqrt.v{LANES}f64", a.type, a))
magnitude = _function(lambda builder, a: _call(builder, f"llvm.fabs.v{LANES}f64", a.type, a))
# By way of integers, since SSE2 has no instruction that rounds. The values must fit.
whole = _function(lambda builder, a: builder.sitofp(builder.fptosi(a, ir.VectorType(_INT, LANES)), a.type))


def _where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(*(_spread(builder, argument, LANES) for argument in arguments))

    return _LANES(_MASK, *(one if one == _LANES else types.float64 for one in (yes, no))), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any, width: int, step: int = 1) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    first = builder.gep(data, [builder.mul(arguments[1], arguments[1].type(step))])
    return builder.bitcast(
        first, ir.VectorType(context.get_data_type(signature.args[0].dtype), width).as_pointer()
    )


def _holds(array: Any, *elements: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype in elements and array.layout == "C"


def _loader(vector: VectorType, step: int) -> Any:
    def load(typing: Any, array: Any, at: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, signature, arguments, vector.width, step), align=8)

        return (vector(array, types.intp), generate) if _holds(array, types.float64) else None

    return intrinsic(load)


def _storer(vector: VectorType, step: int) -> Any:
    def store(typing: Any, array: Any, at: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            value = arguments[2]
            if array.dtype == types.uint32:
                value = builder.fptosi(value, ir.VectorType(_INT, vector.width))
            builder.store(
                value, _address(context, builder, signature, arguments, vector.width, step), align=4
            )

        return (
            (types.void(array, types.intp, vector), generate)
            if _holds(array, types.float64, types.uint32)
            else None
        )

    return intrinsic(store)


def _load_buttons(typing: Any, array: Any, row: Any) -> Any:
    """The quads from `row` on, turned into lanes for each button."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = builder.load(_address(context, builder, signature, arguments, 4 * LANES, 4), align=8)
        columns = [_shuffle(builder, rows, rows, list(range(button, 4 * LANES, 4))) for button in range(4)]
        return context.make_tuple(builder, signature.return_type, columns)

    return (types.UniTuple(_LANES, 4)(array, types.intp), generate) if _holds(array, types.float64) else None


def _prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Have the processor start to fetch an element, which may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments, 1), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))

    return types.void(array, types.intp), generate


where = intrinsic(_where)
load, store = _loader(_LANES, 1), _storer(_LANES, 1)
load_quad, store_quad = _loader(_QUAD, 4), _storer(_QUAD, 4)  # These two count in quads.
load_buttons = intrinsic(_load_buttons)
prefetch = intrinsic(_prefetch)
