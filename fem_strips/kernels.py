"""Compilation of the inner loops with Numba."""

from collections.abc import Callable
from typing import Any, cast

import numba


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` on first use, and keep the code on disk where that is possible."""
    try:
        return cast(F, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # No writable cache folder, as in a read-only container.
        return cast(F, numba.njit(error_model="numpy")(function))


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` into the kernels that call it."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))
