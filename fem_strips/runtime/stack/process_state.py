"""A guard against C libraries, such as gmsh, that change the settings of the whole process.

Python does not see all such changes, so the environment and the signal handlers are read from libc.
"""

import ctypes
import locale
import resource
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# The size of a buffer for a `struct sigaction`. It is more than any system needs.
_SIGACTION_BYTES = 512


@contextmanager
def preserve_process_state(library: ctypes.CDLL) -> Iterator[None]:
    """Restore the settings of the process when the block ends.

    These are the environment, the locale, the stack limit, the signal handlers, and the number of
    threads of the OpenMP runtime that `library` uses.
    """
    libc = ctypes.CDLL(None)
    with ExitStack() as undo:
        environment = _environment(libc)
        undo.callback(_restore_environment, libc, environment)

        locale_name = locale.setlocale(locale.LC_ALL)
        undo.callback(locale.setlocale, locale.LC_ALL, locale_name)

        stack_limit = resource.getrlimit(resource.RLIMIT_STACK)
        undo.callback(resource.setrlimit, resource.RLIMIT_STACK, stack_limit)

        for signal_number in range(1, signal.NSIG):
            action = ctypes.create_string_buffer(_SIGACTION_BYTES)
            if libc.sigaction(signal_number, None, action) == 0:
                undo.callback(libc.sigaction, signal_number, action, None)

        if hasattr(library, "omp_set_num_threads"):
            thread_count = library.omp_get_max_threads()
            undo.callback(library.omp_set_num_threads, thread_count)
        yield


def _environment(libc: ctypes.CDLL) -> dict[bytes, bytes]:
    """Read the environment that a child process inherits. `os.environ` is only Python's copy."""
    entries = ctypes.POINTER(ctypes.c_char_p).in_dll(libc, "environ")
    variables = {}
    index = 0
    while entries[index]:  # A null pointer ends the list.
        name, _, value = entries[index].partition(b"=")
        variables[name] = value
        index += 1
    return variables


def _restore_environment(libc: ctypes.CDLL, saved: dict[bytes, bytes]) -> None:
    """Remove the variables that were added since `saved` was read, and reset those that differ."""
    current = _environment(libc)
    for name in current.keys() - saved.keys():
        libc.unsetenv(name)
    overwrite = 1
    for name, value in saved.items() - current.items():
        libc.setenv(name, value, overwrite)
