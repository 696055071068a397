"""A value that is computed when it is first asked for."""

from collections.abc import Callable
from typing import Any, cast


class Lazy[T]:
    """Calling it gives `function(*arguments)`, which is computed once.

    The arguments are then let go, so that their memory can be freed. It can be pickled if the
    function and the arguments can.
    """

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self._function: Callable[..., T] | None = function
        self._arguments = arguments
        self._value: T | None = None

    @staticmethod
    def of[V](value: V) -> "Lazy[V]":
        """Wrap a value that is already known."""
        lazy = Lazy(lambda: value)
        lazy()
        return lazy

    @property
    def is_ready(self) -> bool:
        """Whether the value has been computed."""
        return self._function is None

    def __call__(self) -> T:
        if self._function is not None:
            self._value = self._function(*self._arguments)
            self._function = None
            self._arguments = ()
        return cast(T, self._value)
