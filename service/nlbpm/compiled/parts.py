"""Compile a kernel that is made of parts from several files."""

import hashlib
import sys
from pathlib import Path
from typing import cast

from numba.extending import register_jitable

from nlbpm.compiled.jit import Function, kernel


def part(function: Function, inline: bool = False) -> Function:
    """Let kernels call a function. Having no entry from Python and no cache of its own, it compiles sooner."""
    options = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, register_jitable(forceinline=inline, **options)(function))


def inlined(function: Function) -> Function:
    return part(function, inline=True)


def entry(function: Function) -> Function:
    """A kernel for Python to call, which lets go of the GIL.

    Numba's cache watches only the kernel's own file, so the kernel's name gets a hash of those that it draws on.
    """
    names = [function.__module__]
    for name in names:
        homes = {str(getattr(value, "__module__", "")) for value in vars(sys.modules[name]).values()}
        names += sorted(home for home in homes if home.startswith("nlbpm.") and home not in names)
    files = [Path(sys.modules[name].__file__ or "") for name in names]
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files if file.is_file()))
    function.__qualname__ += f"_{digest.hexdigest()[:8]}"
    return kernel(nogil=True, no_cfunc_wrapper=True)(function)
