"""Spare Numba work that makes no difference to a kernel, which is a third of the time of a cold start.

All this leans on Numba's internals, so a release that is newer than `NEWEST_CHECKED` compiles in its own way.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

NEWEST_CHECKED = (0, 68)

# They serve `with`, comprehensions, expressions of whole arrays and `inspect_types`. No kernel has any.
_IDLE_PASSES = {"with_lifting", "inline_closure_likes", "nopython_rewrites", "annotate_types"}
_CALLS: dict[Any, Any] = {}  # the signature of each built-in function for each set of types
_resolve_call = types.Function.get_call_type


def _recall_call(function: Any, context: Any, args: Any, kws: Any) -> Any:
    """Numba tries dozens of templates for every operator, and again in each round of its inference."""
    call = function, context, *args, *dict(kws).items()
    if (signature := _CALLS.get(call)) is not None:
        function._impl_keys[signature.args] = function.typing_key
        return signature
    signature = _resolve_call(function, context, args, kws)
    # An overload has a key of its own, since it is compiled with the options of its caller.
    if function.get_impl_key(signature) is function.typing_key:
        _CALLS[call] = signature
    return signature


@contextmanager
def _in_haste() -> Iterator[None]:
    """Numba's lock is held meanwhile, so no other code that is being compiled meets this."""
    collecting, resolve = gc.isenabled(), types.Function.get_call_type
    gc.disable()
    types.Function.get_call_type = _recall_call
    try:
        yield
    finally:
        types.Function.get_call_type = resolve
        if collecting:
            gc.enable()


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module do the same."""


class _PartLibrary(_KernelLibrary):
    """Only the kernels' code ever runs, so a part's is left as it is until it is linked into one."""

    _shared_module: Any

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        if self._shared_module is None:
            self._shared_module = self._final_module.clone()
            own = [function.name for function in self._final_module.functions if not function.is_declaration]
            for library in dict.fromkeys(self._linking_libraries):
                self._shared_module.link_in(library._get_module_for_linking(), preserve=True)
            for name in own:
                self._shared_module.get_function(name).linkage = "linkonce_odr"
        return self._shared_module


class _KernelCompiler(Compiler):  # type: ignore[misc]
    _library = _KernelLibrary

    def define_pipelines(self) -> Any:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self._library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _in_haste():
            return super().compile_extra(function)


class _PartCompiler(_KernelCompiler):
    _library = _PartLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # Callers find a function by its entry point, and there is no machine code to point to.
        result = result._replace(entry_point=object())
        result.target_context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


_IS_CHECKED = numba.version_info.short <= NEWEST_CHECKED
KERNEL_COMPILER, PART_COMPILER = (_KernelCompiler, _PartCompiler) if _IS_CHECKED else (Compiler, Compiler)
