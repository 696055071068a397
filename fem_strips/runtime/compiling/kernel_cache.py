"""A cache of Numba's machine code on disk, in which a file is named by a hash of its sources.

Numba's own cache looks only at the date of a kernel's file, and so misses a change in a function or
a constant from another file. It also must be writable, and all processes rewrite one index in it.

The hash covers the globals that a kernel names, but not the attributes of a module. So a kernel's
module must import constants and other kernels by name.
"""

import hashlib
import inspect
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
    folders_to_search,
    partial_name,
    writable_folder,
)

# The environment variables that change the machine code which Numba generates.
_COMPILER_VARIABLES = ("NUMBA_BOUNDSCHECK", "NUMBA_DEBUGINFO", "NUMBA_OPT")


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """A replacement for the cache of one Numba dispatcher, with a file for each signature.

    Numba calls `load_overload` before it compiles a signature, and `save_overload` afterwards.
    """

    def __init__(self, dispatcher: Callable[..., Any]) -> None:
        self._dispatcher: Any = dispatcher

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the stored code for `signature`, or None if its file is missing or damaged."""
        rtsys.initialize(context)  # Loading needs only this of all that Numba sets up to compile.
        file_name = self._file_name(signature, context)
        for folder in folders_to_search(_usual_folder()):
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                stored = pickle.loads((folder / file_name).read_bytes())
                return compiler.CompileResult._rebuild(context, *stored)
        announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store the `compiled` code if that is possible. The run can go on without a cache."""
        with suppress(OSError):
            folder = writable_folder(_usual_folder())
            file_name = self._file_name(signature, compiled.target_context)
            partial = folder / partial_name()
            try:
                partial.write_bytes(serialize.dumps(compiled._reduce()))
                partial.replace(folder / file_name)
            finally:
                partial.unlink(missing_ok=True)

    def _file_name(self, signature: Any, context: Any) -> str:
        """Name a file after the kernel, and after a hash of what its machine code depends on."""
        processor = context.codegen().magic_tuple()
        platform = (sys.version, numba.__version__, np.__version__, processor)
        settings = [(name, os.environ[name]) for name in _COMPILER_VARIABLES if name in os.environ]
        argument_types = map(_describe_type, signature)
        description = [platform, settings, *argument_types, *_describe_value(self._dispatcher)]
        digest = hashlib.sha256(repr(description).encode()).hexdigest()
        return f"{self._dispatcher.__name__}-{digest[:32]}.kernel"


def _usual_folder() -> Path:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache) / "fem_strips"


def _describe_type(numba_type: Any) -> object:
    """Describe an argument's type, with the fields of named tuples, which its name leaves out."""
    tuple_class = getattr(numba_type, "instance_class", None)
    field_names = getattr(numba_type, "fields", None)
    member_types = [_describe_type(member) for member in getattr(numba_type, "types", ())]
    return str(numba_type), tuple_class, field_names, member_types


def _describe_value(value: Any) -> Iterator[object]:
    """Describe a kernel, or a global that it names, by objects whose `repr` is reproducible."""
    if hasattr(value, "py_func"):
        yield from _describe_function(value.py_func, value.targetoptions)
    elif _generates_code(value):
        yield from _describe_function(inspect.unwrap(value), options={})
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, ModuleType) or callable(value):
        yield value.__name__, getattr(value, "_fields", None)
    else:
        yield _in_fixed_order(value)


def _generates_code(value: Any) -> bool:
    """Tell whether `value` is an intrinsic of this package, or a function that one may call."""
    function = inspect.unwrap(value)
    return inspect.isfunction(function) and function.__module__.startswith("fem_strips.")


def _describe_function(function: Any, options: dict[str, Any]) -> Iterator[object]:
    """Describe a function by its compiler `options`, its bytecode and the globals that it names."""
    yield function.__module__, function.__qualname__, function.__defaults__
    yield sorted((name, _in_fixed_order(option)) for name, option in options.items())

    namespace = function.__globals__
    for code in _with_nested_code(function.__code__):
        constants = [_in_fixed_order(c) for c in code.co_consts if not isinstance(c, CodeType)]
        yield code.co_code, code.co_names, constants
        for name in code.co_names:
            # The names include those of attributes and built-ins, and a kernel may call itself.
            if name in namespace and getattr(namespace[name], "py_func", None) is not function:
                yield from _describe_value(namespace[name])


def _in_fixed_order(value: object) -> object:
    """Sort a set, whose order differs between processes. Return any other value as it is."""
    return sorted(map(repr, value)) if isinstance(value, set | frozenset) else value


def _with_nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield `code`, and that of all functions and generator expressions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested_code(constant)
