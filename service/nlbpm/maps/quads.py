"""A value for each of the four buttons, held in one vector register inside compiled code.

Numba does not vectorise straight-line code, so this hands LLVM its generic vector of four doubles. LLVM makes of
it what the processor has: one AVX register, or two of SSE2 or NEON.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)


class QuadType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Quad")


class _QuadModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, quad_type: QuadType) -> None:
        super().__init__(manager, quad_type, _VECTOR)


_QUAD = QuadType()
register_model(QuadType)(_QuadModel)


def _holds_quads(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [arguments[1]])


def _load(typing: Any, array: Any, row: Any) -> Any:
    """`array.reshape(-1, 4)[row]`, with no check of bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_QUAD(array, types.intp), generate) if _holds_quads(array) else None


def _store(typing: Any, array: Any, row: Any, quad: Any) -> Any:
    """`array.reshape(-1, 4)[row] = quad`, with no check of bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return (types.void(array, types.intp, _QUAD), generate) if _holds_quads(array) else None


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, 4)([0, 0, 0, 0]))


def _define(operation: Any, instruction: str) -> None:
    """Give an operator its meaning between two quads, or a quad and a float."""

    def typed(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = [_as_vector(builder, argument) for argument in arguments]
            return getattr(builder, instruction)(*operands, flags=["contract"])

        return _QUAD(left, right), generate

    apply = intrinsic(typed)

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba wants the lambda's very signature.
        if _QUAD in (left, right) and {left, right} <= {_QUAD, types.float64}:
            return lambda left, right: apply(left, right)
        return None

    overload(operation)(choose)


load_quad = intrinsic(_load)
store_quad = intrinsic(_store)
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
