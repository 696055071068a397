"""Compilation of the inner loops with Numba."""

from collections.abc import Callable
from typing import Any, cast

import numba

from fem_strips.runtime.kernel_cache import KernelCache


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` on first use, and keep the code on disk where that is possible."""
    dispatcher = numba.njit(error_model="numpy")(function)
    dispatcher._cache = KernelCache(dispatcher)
    return cast(F, dispatcher)


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` into the kernels that call it."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))
