"""Compilation of the inner loops with Numba."""

from collections.abc import Callable
from typing import Any, cast

import numba

from fem_strips.runtime.compiling.kernel_cache import KernelCache

_SIMD = "reassoc", "contract"

type Counted = tuple[int, ...]  # The compiler knows its length, and so unrolls a loop over that.


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` on first use, and keep the code on disk where that is possible."""
    return _cached(function, fastmath=False)


def vector_kernel[F: Callable[..., Any]](function: F) -> F:
    """A kernel whose sums may be reordered and fused, so that its loops can use SIMD."""
    return _cached(function, fastmath=set(_SIMD))


def bare_kernel[F: Callable[..., Any]](function: F) -> F:
    """A vector kernel that makes no array. It counts no references, and so compiles faster."""
    return _cached(function, fastmath=set(_SIMD), _nrt=False)


def _cached[F: Callable[..., Any]](function: F, **options: Any) -> F:
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    dispatcher._cache = KernelCache(dispatcher)
    return cast(F, dispatcher)


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` into the kernels that call it."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))


def subroutine[F: Callable[..., Any]](function: F) -> F:
    """A `bare_kernel` that only other kernels can call."""
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(error_model="numpy", fastmath=set(_SIMD), **bare)(function))
