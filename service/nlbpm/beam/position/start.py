"""The compiled passes that take a block of signals to their starting positions, by the tables of nlbpm.maps.starts."""

import numpy as np

from nlbpm.arrays import Singles
from nlbpm.beam.position.block import SIZE, Block, Layout, clamp, load_rows, store_rows, times
from nlbpm.compiled.parts import part
from nlbpm.compiled.vectors import (
    LANES,
    load,
    load_buttons,
    load_quad,
    root,
    single,
    store,
    store_quad,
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
        total = where((s1 > 0.0) & (s2 > 0.0) & (s3 > 0.0) & (s4 > 0.0) & (total < np.inf), total, np.nan)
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
    for i in range(count):
        node, a, b = table + block.node[i], block.a[i], block.b[i]
        low, high = load_quad(starts, node), load_quad(starts, node + nodes)
        low = low + a * (load_quad(starts, node + 1) - low)
        high = high + a * (load_quad(starts, node + nodes + 1) - high)
        store_quad(block.start, i, low + b * (high - low))
    for i in range(0, count, LANES):
        x, y, x_slope, y_slope = load_buttons(block.start, i)
        store(block.x, i, x + load(block.w, i) * x_slope)
        store(block.y, i, y + load(block.w, i) * y_slope)
