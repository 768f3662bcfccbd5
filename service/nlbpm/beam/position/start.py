"""The compiled passes that take a block of signals to their starting positions, by the tables of nlbpm.maps.starts."""

from math import sqrt

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.beam.position.block import (
    Block,
    Layout,
    clamp,
    load_rows,
    store_rows,
)
from nlbpm.compiled.parts import part
from nlbpm.compiled.vectors import (
    LANES,
    load,
    load_buttons,
    load_quad,
    root,
    store,
    store_quad,
    where,
    whole,
)


@part
def admit(
    block: Block, count: int, signals: Floats, sigmas: Floats, first: int, offset: int, masked: int
) -> None:
    for i in range(count):
        store_quad(block.raw, i, load_quad(signals, first + i))
    for i in range(count):
        block.sample[i] = offset + first + i
        block.sigma[i] = sigmas[np.uint64(first + i) if len(sigmas) > 1 else np.uint64(0)]
    for i in range(count if masked >= 0 else 0):
        block.raw[i, masked] = sqrt(block.raw[i, masked ^ 1]) * sqrt(block.raw[i, masked ^ 2])


@part
def find_contrasts(block: Block, count: int, layout: Layout) -> None:
    """Place each sample in the table of starts. A bad one gets a total of NaN, which spoils all that follows."""
    nodes = float(layout.start_nodes)
    for i in range(0, count, LANES):
        s1, s2, s3, s4 = load_buttons(block.raw, i)
        total = s1 + s2 + s3 + s4
        total = where((s1 > 0.0) & (s2 > 0.0) & (s3 > 0.0) & (s4 > 0.0) & (total < np.inf), total, np.nan)
        scale = 1.0 / total
        s1, s2, s3, s4 = s1 * scale, s2 * scale, s3 * scale, s4 * scale
        store(block.total, i, total)
        store_rows(block.signals, i, (s1, s2, s3, s4))
    for i in range(0, count, LANES):
        s1, s2, s3, s4 = load_rows(block.signals, i)
        rising, falling = root(s1 * s4), root(s2 * s3)
        under_a, under_b, under_w = s4 + rising, s2 + falling, rising + falling
        scale = 1.0 / (under_a * under_b * under_w)  # one division for three
        a = clamp((nodes - 1) * s4 * under_b * under_w * scale, nodes - 1)
        b = clamp((nodes - 1) * s2 * under_a * under_w * scale, nodes - 1)
        store(block.w, i, (rising - falling) * under_a * under_b * scale)
        store(block.x, i, a - whole(a))  # until the start takes its place
        store(block.y, i, b - whole(b))
        store(block.node, i, whole(b) * nodes + whole(a))


@part
def look_up_starts(block: Block, count: int, layout: Layout, starts: Floats, masked: int) -> None:
    nodes = layout.start_nodes
    table = layout.starts + (masked + 1) * nodes * nodes
    for i in range(count):
        node, a, b = table + block.node[i], block.x[i], block.y[i]
        low, high = load_quad(starts, node), load_quad(starts, node + nodes)
        low = low + a * (load_quad(starts, node + 1) - low)
        high = high + a * (load_quad(starts, node + nodes + 1) - high)
        store_quad(block.raw, i, low + b * (high - low))
    for i in range(0, count, LANES):
        x, y, x_slope, y_slope = load_buttons(block.raw, i)
        store(block.x, i, x + load(block.w, i) * x_slope)
        store(block.y, i, y + load(block.w, i) * y_slope)
