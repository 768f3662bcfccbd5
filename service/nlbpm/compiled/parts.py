"""Compile a kernel that is made of parts from several files."""

import hashlib
import sys
from pathlib import Path
from typing import Any

from numba import types
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import infer_global

from nlbpm.compiled.jit import Function, kernel
from nlbpm.compiled.shortcuts import PART_COMPILER

_PARTS: list[Any] = []  # Numba's types hold them only weakly.


class _Part(CPUDispatcher):  # type: ignore[misc]
    """Compiled once for each set of types. Numba's own would be again for each constant, or each caller's options."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template([types.unliteral(kind) for kind in args], kws)

    def add_overload(self, result: Any) -> None:
        """Numba's own also lists it for calls from Python."""
        self.overloads[tuple(result.signature.args)] = result


def part(function: Function, inline: bool = False) -> Function:
    """Let kernels call a function. Having no entry from Python and no cache of its own, it compiles sooner."""
    options = {"nopython": True, "error_model": "numpy", "fastmath": {"contract"}, "forceinline": inline}
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    compiled = _Part(function, targetoptions=options, pipeline_class=PART_COMPILER)
    _PARTS.append(compiled)
    infer_global(function, types.Dispatcher(compiled))
    return function


def inlined(function: Function) -> Function:
    return part(function, inline=True)


def entry(function: Function) -> Function:
    """A kernel for Python to call, which lets go of the GIL. Like a part, it cannot make arrays."""
    return kernel(nogil=True, _nrt=False)(_named_after_sources(function))


def summing_entry(function: Function) -> Function:
    """An entry that may add up its sums in any order, which lets it do so in vectors."""
    return kernel(nogil=True, _nrt=False, fastmath={"reassoc", "contract"})(_named_after_sources(function))


def brief_entry(function: Function) -> Function:
    """A kernel on a frame's way. It keeps the GIL, since getting it back from a worker can take milliseconds."""
    return kernel(_nrt=False)(_named_after_sources(function))


def allocating_entry(function: Function) -> Function:
    """A brief entry that can make arrays. It pays for that by counting the references to all that it uses."""
    return kernel()(_named_after_sources(function))


def _named_after_sources(function: Function) -> Function:
    """Numba's cache watches only the kernel's own file, so the kernel's name gets a hash of those that it draws on."""
    names = [function.__module__]
    for name in names:
        homes = {str(getattr(value, "__module__", "")) for value in vars(sys.modules[name]).values()}
        names += sorted(home for home in homes if home.startswith("nlbpm.") and home not in names)
    files = [Path(sys.modules[name].__file__ or "") for name in names]
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files if file.is_file()))
    function.__qualname__ += f"_{digest.hexdigest()[:8]}"
    return function
