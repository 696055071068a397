"""Numba's compiler, less the work that makes no kernel faster. That shortens the first run.

Numba optimises the wrapper that unpacks a kernel's arguments as hard as the kernel itself. It also
makes machine code for a subroutine, although each caller gets a copy and compiles that anew. And it
asks LLVM for its highest level of optimisation.

A compiler of this module is given to Numba as a `pipeline_class`. The libraries lean on private
parts of Numba, which `tests/runtime/test_numba_internals.py` checks.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite.binding import Linkage
from numba import config
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# LLVM takes a quarter longer at level 3, and the kernels that matter get no faster.
MAX_OPTIMISATION_LEVEL = 2

# The mangled name of a wrapper begins with the namespace "cpython".
_WRAPPER_PREFIX = "_ZN7cpython"


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """The code of a kernel. The wrapper that unpacks Python's arguments is left unoptimised."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith(_WRAPPER_PREFIX):
                function.attributes.add("noinline")  # LLVM requires this with the next.
                function.attributes.add("optnone")
        super().add_ir_module(module)


class _SubroutineLibrary(JITCodeLibrary):  # type: ignore[misc]
    """The code of a subroutine, which becomes machine code only as a part of its callers."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                # LLVM drops such functions where nothing calls them.
                function.linkage = Linkage.linkonce_odr
        self._shared_module = self._final_module.clone()  # This is what the callers get.
        super()._optimize_final_module()


class _LongSubroutineLibrary(_SubroutineLibrary):
    """The code of a subroutine that is never inlined, and so is optimised once for all calls."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and not function.linkage:  # The others are helpers.
                function.attributes.add("noinline")
        super().add_ir_module(module)


class KernelCompiler(Compiler):  # type: ignore[misc]
    """The compiler of a kernel. It puts the code into a library of the class `library_class`."""

    library_class: type[JITCodeLibrary] = _KernelLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Compile `function` for one signature."""
        library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        with _garbage_collection_paused(), _optimisation_limited():
            return super().compile_extra(function)


class SubroutineCompiler(KernelCompiler):
    """The compiler of a function that only kernels call."""

    library_class = _SubroutineLibrary


class LongSubroutineCompiler(KernelCompiler):
    """The compiler of a subroutine whose loops take far longer than a call does."""

    library_class = _LongSubroutineLibrary


@contextmanager
def _optimisation_limited() -> Iterator[None]:
    """Lower Numba's level of optimisation for our kernels alone. It compiles one at a time."""
    level = config.OPT
    config.OPT = min(level, MAX_OPTIMISATION_LEVEL)
    try:
        yield
    finally:
        config.OPT = level


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Keep Python from searching, again and again, the many objects that a compilation makes."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
