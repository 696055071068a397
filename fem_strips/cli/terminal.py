"""Lines on the terminal, in which a file's name cannot act as a control sequence."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def plain(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def say(line: str) -> None:
    try:
        print(plain(line), flush=True)
    except BrokenPipeError:  # Nobody reads on, as after `| head`. The work is still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def logging_as_notes(quiet: bool) -> Iterator[None]:
    """What the package logs, such as that it is compiling, is progress and no fault."""

    def show(record: logging.LogRecord) -> bool:
        if not quiet:
            say(record.getMessage())
        return False

    logger = logging.getLogger("fem_strips")
    logger.addFilter(show)
    try:
        yield
    finally:
        logger.removeFilter(show)


def complain(message: str, kind: str = "error", keep_lines: bool = False) -> None:
    lines = message.splitlines() if keep_lines else [message]
    sys.stderr.write(f"fem-strips: {kind}: " + "\n".join(map(plain, lines)) + "\n")
    sys.stderr.flush()


def describe(error: BaseException) -> str:
    """The cause of an error, for a user."""
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory: use more ranks on more nodes, or --scale"
    if isinstance(error, ValueError | OSError | RuntimeError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error} (--traceback shows where)"
