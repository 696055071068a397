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
    folders,
    partial_name,
    writable_folder,
)
from fem_strips.runtime.stack.libraries import form_folder


def compiled[T](form: ufl.Form, compile_with: Callable[[dict[str, Any]], T]) -> T:
    """What `compile_with` makes of the `jit_options` for `form`. Does not communicate."""
    name = _folder_name(form)
    for folder in folders(form_folder()):
        if _is_complete(folder / name):
            return compile_with({"cache_dir": folder / name})
    announce_compiling()
    folder = writable_folder(form_folder())
    private = folder / partial_name()
    try:
        result = compile_with({"cache_dir": private})
        _publish(private, folder / name)
    finally:
        shutil.rmtree(private, ignore_errors=True)
    return result


def _folder_name(form: ufl.Form) -> str:
    """From all that FFCx puts into the name of a module."""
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
    """A job that clears old files from scratch space may have taken some."""
    return all(any(folder.glob(pattern)) for pattern in ("*.c", "*.c.cached", "*.so"))


def _publish(private: Path, public: Path) -> None:
    with suppress(OSError):  # Another process was quicker.
        if public.exists() and not _is_complete(public):
            shutil.rmtree(public)
        private.rename(public)
