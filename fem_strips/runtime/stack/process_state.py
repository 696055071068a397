"""Undo what a library does to the whole process, behind Python's back."""

import ctypes
import locale
import resource
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count, takewhile

_SIGACTION_BYTES = 512  # More than the structure has on any system.


@contextmanager
def process_state_kept(library: ctypes.CDLL) -> Iterator[None]:
    """The environment, locale, stack limit, signal handlers and the `library`'s OpenMP threads."""
    libc, stack = ctypes.CDLL(None), resource.RLIMIT_STACK
    with ExitStack() as undo:
        undo.callback(_restore_environment, libc, _environment(libc))
        undo.callback(locale.setlocale, locale.LC_ALL, locale.setlocale(locale.LC_ALL))
        undo.callback(resource.setrlimit, stack, resource.getrlimit(stack))
        for number in range(1, signal.NSIG):
            action = ctypes.create_string_buffer(_SIGACTION_BYTES)
            if libc.sigaction(number, None, action) == 0:
                undo.callback(libc.sigaction, number, action, None)
        if hasattr(library, "omp_set_num_threads"):
            undo.callback(library.omp_set_num_threads, library.omp_get_max_threads())
        yield


def _environment(libc: ctypes.CDLL) -> dict[bytes, bytes]:
    """What a child process inherits. `os.environ` is only Python's copy."""
    entries = ctypes.POINTER(ctypes.c_char_p).in_dll(libc, "environ")
    return dict(
        entry.partition(b"=")[::2] for entry in takewhile(bool, (entries[k] for k in count()))
    )


def _restore_environment(libc: ctypes.CDLL, before: dict[bytes, bytes]) -> None:
    now = _environment(libc)
    for name in now.keys() - before.keys():
        libc.unsetenv(name)
    for name, value in before.items() - now.items():
        libc.setenv(name, value, 1)
