"""Lanes that hold the quads of several samples, for reading tables with whole registers.

The quads are those of samples k, k + 4, k + 8 and so on. Four such lanes, for k from 0 to 3, turn into lanes for each
button with no value leaving its group of four, which every processor does quickly.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from nlbpm.compiled.vectors import LANES, address, shuffle, vector_of

_INDEX = ir.IntType(64)
_GROUPS = range(0, LANES, 4)


def _in_groups(builder: Any, first: Any, second: Any, picks: tuple[int, ...]) -> Any:
    """The same shuffle in each group of four. Picks from 4 on are of `second`."""
    order = [group + pick % 4 + pick // 4 * LANES for group in _GROUPS for pick in picks]
    return shuffle(builder, first, order, second)


def _find(context: Any, builder: Any, signature: Any, arguments: Any, samples: range) -> list[Any]:
    """Pointers to the quads of some samples, which count from the one that is given."""
    table, _, nodes, _ = signature.args
    start = address(context, builder, table, arguments, 4, step=4)
    own = address(context, builder, nodes, arguments[2:], 1)
    own = builder.bitcast(own, context.get_data_type(nodes.dtype).as_pointer())
    places = [builder.load(builder.gep(own, [_INDEX(sample)])) for sample in samples]
    return [builder.gep(start, [builder.zext(place, _INDEX)]) for place in places]


def _load_joined(builder: Any, pointers: list[Any]) -> Any:
    pieces = [builder.load(pointer, align=1) for pointer in pointers]
    while len(pieces) > 1:
        order = list(range(2 * pieces[0].type.count))
        pieces = [shuffle(builder, pieces[k], order, pieces[k + 1]) for k in range(0, len(pieces), 2)]
    return pieces[0]


def _gather(typing: Any, table: Any, first: Any, nodes: Any, sample: Any) -> Any:
    """For the samples from `sample` on, the table's quad number `first` + `nodes[sample]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load_joined(builder, _find(context, builder, signature, arguments, _GROUPS))

    return vector_of(table, LANES)(table, types.intp, nodes, types.intp), generate


def _gather_buttons(typing: Any, table: Any, first: Any, nodes: Any, sample: Any) -> Any:
    """`by_button` of four `gather`s. It loads half a quad at a time, which is quicker for doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = ir.VectorType(context.get_data_type(table.dtype), 2).as_pointer()
        quads = [
            builder.bitcast(quad, pair)
            for quad in _find(context, builder, signature, arguments, range(LANES))
        ]
        buttons = []
        for half in range(2):
            pairs = [builder.gep(quad, [_INDEX(half)]) for quad in quads]
            even, odd = _load_joined(builder, pairs[::2]), _load_joined(builder, pairs[1::2])
            buttons += [_in_groups(builder, even, odd, picks) for picks in ((0, 4, 2, 6), (1, 5, 3, 7))]
        return context.make_tuple(builder, signature.return_type, buttons)

    return types.UniTuple(vector_of(table, LANES), 4)(table, types.intp, nodes, types.intp), generate


def _spread(typing: Any, array: Any, sample: Any) -> Any:
    """For the samples from `sample` on, the value of each in all of its quad. It reads whole lanes from there."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(address(context, builder, array, arguments, LANES), align=1)
        return _in_groups(builder, values, values, (0, 0, 0, 0))

    return vector_of(array, LANES)(array, types.intp), generate


def _by_button(typing: Any, quads: Any) -> Any:
    """From the four lanes of quads to lanes for each button."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = (builder.extract_value(arguments[0], k) for k in range(4))
        buttons = []
        for picks in ((0, 4, 1, 5), (2, 6, 3, 7)):
            early, late = _in_groups(builder, a, b, picks), _in_groups(builder, c, d, picks)
            buttons += [_in_groups(builder, early, late, halves) for halves in ((0, 1, 4, 5), (2, 3, 6, 7))]
        return context.make_tuple(builder, quads, buttons)

    return quads(quads), generate


gather, gather_buttons = intrinsic(_gather), intrinsic(_gather_buttons)
spread, by_button = intrinsic(_spread), intrinsic(_by_button)
