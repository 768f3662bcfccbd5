"""One way to compile a function with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from nlbpm.compiled.shortcuts import KERNEL_COMPILER

Function = TypeVar("Function", bound=Callable[..., Any])
UNCACHED: list[str] = []  # the kernels for which no cache folder can be written


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile on first call and keep the result on disk. Division by zero gives inf or NaN.

    Numba's cache watches only the file of the compiled function, so a kernel and those it calls share a file.
    """
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": KERNEL_COMPILER, **options}

    def compile_function(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # No writable cache folder: a slow start is better than none.
            UNCACHED.append(function.__qualname__)
            return cast(Function, numba.njit(**options)(function))

    return compile_function
