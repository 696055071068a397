"""Prints lines for the user, such that a file's name cannot act as a control sequence."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def escaped(text: str) -> str:
    """Replace each character that is not printable by its escape sequence in Python."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def counted(count: int, noun: str) -> str:
    """Put a number before a noun, as in "1 rank" or "2 ranks"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def print_line(line: str) -> None:
    """Print a line of progress on the standard output."""
    try:
        print(escaped(line), flush=True)
    except BrokenPipeError:  # Nobody reads on, as after `| head`. The work is still wanted.
        discard_output(sys.stdout.fileno())


def print_warning(message: str) -> None:
    """Print a warning as one line on the standard error."""
    _print_to_stderr(f"warning: {escaped(message)}")


def print_error(message: str, *, keep_lines: bool = False) -> None:
    """Print an error on the standard error, as one line unless `keep_lines` is set."""
    lines = message.splitlines() if keep_lines else [message]
    _print_to_stderr("error: " + "\n".join(escaped(line) for line in lines))


def _print_to_stderr(text: str) -> None:
    sys.stderr.write(f"fem-strips: {text}\n")
    sys.stderr.flush()


def discard_output(descriptor: int) -> None:
    """Send all that is written to a file descriptor from now on, also by C code, nowhere."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


@contextmanager
def logging_as_progress(*, quiet: bool) -> Iterator[None]:
    """Print what the package logs, such as that it is compiling, as progress and not as a fault."""

    def print_and_drop(record: logging.LogRecord) -> bool:
        if not quiet:
            print_line(record.getMessage())
        return False

    logger = logging.getLogger("fem_strips")
    logger.addFilter(print_and_drop)
    try:
        yield
    finally:
        logger.removeFilter(print_and_drop)


def describe_error(error: BaseException) -> str:
    """Put the cause of an error into words for a user. An unexpected one is named by its type."""
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory: use more ranks on more nodes, or --scale"
    if isinstance(error, ValueError | OSError | RuntimeError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error} (--traceback shows where)"
