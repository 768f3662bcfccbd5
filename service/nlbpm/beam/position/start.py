"""The compiled passes that take a block of signals to their starting positions, by the tables of nlbpm.maps.starts."""

import numpy as np

from nlbpm.arrays import Singles
from nlbpm.beam.position.block import SIZE, Block, Layout, clamp, load_rows, store_rows, times
from nlbpm.compiled.parts import part
from nlbpm.compiled.quads import by_button, gather, spread
from nlbpm.compiled.vectors import (
    LANES,
    load,
    root,
    single,
    store,
    where,
    whole,
)


@part
def admit(block: Block, count: int, masked: int) -> None:
    """Divide the signals by their sum. A bad sample gets a total of NaN, which spoils all that follows."""
    for i in range(0, count, LANES):
        if masked >= 0:
            beside, above = (
                load(block.given, (masked ^ 1) * SIZE + i),
                load(block.given, (masked ^ 2) * SIZE + i),
            )
            store(block.given, masked * SIZE + i, root(beside) * root(above))
        s1, s2, s3, s4 = load_rows(block.given, i)
        total = s1 + s2 + s3 + s4
        # The least signal, since joining four masks of doubles is slow. One that is NaN makes the total so.
        left, right = where(s1 < s3, s1, s3), where(s2 < s4, s2, s4)
        total = where(where(left < right, left, right) > 0.0, total, np.inf)
        total = where(total < np.inf, total, np.nan)
        store(block.total, i, total)
        store(block.sigma, i, load(block.given_sigma, i))
        store_rows(block.signals, i, times(1.0 / total, (s1, s2, s3, s4)))


@part
def look_up_starts(block: Block, count: int, layout: Layout, starts: Singles, masked: int) -> None:
    nodes = layout.start_nodes
    last = nodes - 1.0
    for i in range(0, count, LANES):
        s = load_rows(block.signals, i)
        s1, s2, s3, s4 = single(s[0]), single(s[1]), single(s[2]), single(s[3])
        rising, falling = root(s1 * s4), root(s2 * s3)
        a, b = clamp(last * s4 / (s4 + rising), last), clamp(last * s2 / (s2 + falling), last)
        store(block.w, i, (rising - falling) / (rising + falling))
        store(block.a, i, a - whole(a))
        store(block.b, i, b - whole(b))
        store(block.node, i, whole(b) * nodes + whole(a))
    table = layout.starts + (masked + 1) * nodes * nodes
    for i in range(0, count, LANES):
        for k in range(4):
            node, a, b = block.node, spread(block.a, i + k), spread(block.b, i + k)
            low, high = gather(starts, table, node, i + k), gather(starts, table + nodes, node, i + k)
            low = low + a * (gather(starts, table + 1, node, i + k) - low)
            high = high + a * (gather(starts, table + nodes + 1, node, i + k) - high)
            store(block.start, k * SIZE + i, low + b * (high - low))
    for i in range(0, count, LANES):
        x, y, x_slope, y_slope = by_button(load_rows(block.start, i))
        store(block.x, i, x + load(block.w, i) * x_slope)
        store(block.y, i, y + load(block.w, i) * y_slope)
