"""Form compilation that needs no lock, and that no killed or concurrent run can block.

FFCx claims a form by creating an empty file in its cache. If it is killed then, every later run
waits for that file and times out. So each of our forms is compiled in a private folder, which is
renamed when it is complete.
"""

import hashlib
import shutil
import sysconfig
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import basix
import dolfinx.jit
import ffcx
import ufl

from fem_strips.runtime.compiling.cache_folders import (
    announce_compiling,
    folders_to_search,
    partial_name,
    writable_folder,
)
from fem_strips.runtime.stack.libraries import form_folder

# What FFCx leaves of a compiled form: the source, the sign that it has finished, and the module.
_FILE_PATTERNS = ("*.c", "*.c.cached", "*.so")


def compiled[T](form: ufl.Form, compile_with: Callable[[dict[str, Any]], T]) -> T:
    """Compile a form, or load it from a folder of its own in the cache. Not collective.

    Args:
        form: The form, whose signature names the folder.
        compile_with: Has DOLFINx compile it, with the `jit_options` that it is given.

    Returns:
        What `compile_with` returns.
    """
    name = _folder_name(form)
    for cache in folders_to_search(form_folder()):
        if _is_complete(cache / name):
            return compile_with({"cache_dir": cache / name})

    announce_compiling()
    cache = writable_folder(form_folder())
    private = cache / partial_name()
    try:
        result = compile_with({"cache_dir": private})
        _publish(private, cache / name)
    finally:
        shutil.rmtree(private, ignore_errors=True)
    return result


def _folder_name(form: ufl.Form) -> str:
    """Hash all that FFCx puts into the name of the module for `form`."""
    options = dolfinx.jit.get_options()
    parts = [
        form.signature(),
        [library.__version__ for library in (basix, dolfinx, ffcx, ufl)],
        [sysconfig.get_config_var(name) for name in ("SOABI", "CFLAGS")],
        [options[name] for name in ("cffi_extra_compile_args", "cffi_debug")],
        sorted(ffcx.get_options().items()),
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _is_complete(folder: Path) -> bool:
    """Tell whether `folder` has all the files of a compiled form.

    A job that clears old files from scratch space may have taken some.
    """
    return all(any(folder.glob(pattern)) for pattern in _FILE_PATTERNS)


def _publish(private: Path, public: Path) -> None:
    """Rename the `private` folder to `public`, unless a complete one is already there."""
    with suppress(OSError):  # Another process was quicker.
        if public.exists() and not _is_complete(public):
            shutil.rmtree(public)
        private.rename(public)
