"""The short cuts through Numba change no result, and leave no trace."""

import gc
import math

import numba
import numpy as np
import pytest
from numba.core.compiler import Compiler

from nlbpm.compiled import parts, shortcuts


def _sum_of_roots(compiler):
    @parts.inlined
    def root(value):
        return math.sqrt(value)

    @parts.part
    def add_roots(values):
        total = 0.0
        for value in values:
            total += root(value)
        return total

    return numba.njit(pipeline_class=compiler)(lambda values: add_roots(values) + root(values[0]))


def test_a_kernel_and_its_parts_compile_with_the_short_cuts_and_without(monkeypatch):
    values = np.array([4.0, 9.0, 16.0])
    assert _sum_of_roots(shortcuts.KERNEL_COMPILER)(values) == 11
    monkeypatch.setattr(parts, "PART_COMPILER", Compiler)
    assert _sum_of_roots(Compiler)(values) == 11


def test_a_failure_to_compile_leaves_the_collector_and_numba_as_they_were():
    resolve = numba.types.Function.get_call_type
    with pytest.raises(numba.TypingError, match="getitem"):
        numba.njit(pipeline_class=shortcuts.KERNEL_COMPILER)(lambda number: number[0])(1.0)
    assert gc.isenabled()
    assert numba.types.Function.get_call_type is resolve
