"""Numba's machine code on disk, under a name that tells all that went into it.

Numba's own cache looks only at the date of a kernel's file, and so misses a change in a function or
a constant from another file. It also must be writable, and all processes rewrite one index in it.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

from fem_strips.runtime.compiling.cache_folders import (
    announce_compiling,
    folders,
    partial_name,
    writable_folder,
)


def usual_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home) / "fem_strips"


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """Takes the place of a dispatcher's cache. It has one file for each signature."""

    def __init__(self, dispatcher: Callable[..., Any]) -> None:
        self._dispatcher: Any = dispatcher

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # Loading needs only this of all that Numba sets up to compile.
        name = self._file_name(signature, context)
        for folder in folders(usual_folder()):
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                stored = pickle.loads((folder / name).read_bytes())
                return compiler.CompileResult._rebuild(context, *stored)
        announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # The run can go on without a cache.
            folder = writable_folder(usual_folder())
            partial = folder / partial_name()
            try:
                partial.write_bytes(serialize.dumps(compiled._reduce()))
                partial.replace(folder / self._file_name(signature, compiled.target_context))
            finally:
                partial.unlink(missing_ok=True)

    def _file_name(self, signature: Any, context: Any) -> str:
        stack = sys.version, numba.__version__, np.__version__, context.codegen().magic_tuple()
        switches = sorted(item for item in os.environ.items() if item[0] in _CHANGE_THE_CODE)
        parts = [stack, switches, *map(_layout, signature), *_ingredients(self._dispatcher)]
        digest = hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
        return f"{self._dispatcher.__name__}-{digest}.kernel"


_CHANGE_THE_CODE = "NUMBA_BOUNDSCHECK", "NUMBA_OPT", "NUMBA_DEBUGINFO"


def _layout(kind: Any) -> object:
    """The name of a named tuple's type leaves out those of its fields."""
    members = [_layout(member) for member in getattr(kind, "types", ())]
    return str(kind), getattr(kind, "instance_class", None), getattr(kind, "fields", None), members


def _ingredients(value: Any) -> Iterator[object]:
    """The bytecode of a kernel, and the values and the bytecode of the globals that it names."""
    if function := getattr(value, "py_func", None):
        yield function.__module__, function.__qualname__, function.__defaults__
        yield sorted((name, _steady(option)) for name, option in value.targetoptions.items())
        for code in _nested(function.__code__):
            constants = [_steady(c) for c in code.co_consts if not isinstance(c, CodeType)]
            yield code.co_code, code.co_names, constants
            for name in code.co_names:
                if function.__globals__.get(name, value) is not value:
                    yield from _ingredients(function.__globals__[name])
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, ModuleType) or callable(value):
        yield value.__name__, getattr(value, "_fields", None)
    else:
        yield _steady(value)


def _steady(value: object) -> object:
    """Each process has its own order for a set."""
    return sorted(map(repr, value)) if isinstance(value, set | frozenset) else value


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
