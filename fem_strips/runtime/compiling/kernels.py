"""The decorators that compile inner loops with Numba.

| Decorator          | Called from         | May reorder sums | May make arrays |
|--------------------|---------------------|------------------|-----------------|
| `kernel`           | Python and kernels  | no               | yes             |
| `vector_kernel`    | Python and kernels  | yes              | yes             |
| `bare_kernel`      | Python and kernels  | yes              | no              |
| `subroutine`       | kernels             | yes              | no              |
| `long_subroutine`  | kernels             | yes              | no              |
| `exact_subroutine` | kernels             | no               | no              |
| `inline`           | kernels             | as its caller    | as its caller   |

A function is compiled on first use, and again for each new set of argument types. Division by zero
raises no exception, as in NumPy.

The option `_nrt` and the attribute `_cache` are private to Numba, which has no public way to do
either. So `pyproject.toml` bounds its version, and `tests/runtime/test_numba_internals.py` checks
each private part that this folder uses.
"""

from collections.abc import Callable
from typing import Any, cast

import numba

from fem_strips.runtime.compiling.compilers import (
    KernelCompiler,
    LongSubroutineCompiler,
    SubroutineCompiler,
)
from fem_strips.runtime.compiling.kernel_cache import KernelCache

# LLVM's flags that let it reorder sums and fuse them with products. NaN and ∞ keep their meaning.
_SIMD_FLAGS = ("reassoc", "contract")

# A tuple that is passed for its length. The compiler knows that, and so unrolls a loop over it.
type StaticLength = tuple[int, ...]


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` on first use, and keep the code on disk where that is possible."""
    return _compile_with_cache(function, fastmath=False)


def vector_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a kernel whose sums may be reordered and fused, so that its loops can use SIMD."""
    return _compile_with_cache(function, fastmath=set(_SIMD_FLAGS))


def bare_kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a vector kernel that makes no array. It counts no references, so compiles faster."""
    return _compile_with_cache(function, fastmath=set(_SIMD_FLAGS), _nrt=False)


def subroutine[F: Callable[..., Any]](function: F) -> F:
    """Compile a bare kernel that only other kernels may call. It is cached as a part of them."""
    return _compile_for_kernels(function, SubroutineCompiler, fastmath=set(_SIMD_FLAGS))


def long_subroutine[F: Callable[..., Any]](function: F) -> F:
    """Compile a subroutine that is never inlined. It suits long loops with several callers."""
    return _compile_for_kernels(function, LongSubroutineCompiler, fastmath=set(_SIMD_FLAGS))


def exact_subroutine[F: Callable[..., Any]](function: F) -> F:
    """Compile a subroutine that rounds as it is written, and so alike in every process."""
    return _compile_for_kernels(function, SubroutineCompiler, fastmath=False, forceinline=True)


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile the body of `function` into each kernel that calls it."""
    compile_function = numba.njit(inline="always", error_model="numpy")
    return cast(F, compile_function(function))


def _compile_with_cache[F: Callable[..., Any]](function: F, **options: Any) -> F:
    compile_function = numba.njit(
        pipeline_class=KernelCompiler, error_model="numpy", no_cfunc_wrapper=True, **options
    )
    dispatcher = compile_function(function)
    dispatcher._cache = KernelCache(dispatcher)
    return cast(F, dispatcher)


def _compile_for_kernels[F: Callable[..., Any]](
    function: F, compiler: type[KernelCompiler], **options: Any
) -> F:
    compile_function = numba.njit(
        pipeline_class=compiler,
        error_model="numpy",
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
        **options,
    )
    return cast(F, compile_function(function))
