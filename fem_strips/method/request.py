"""What a user asks of a run, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_strips.method.options import Options, checked
from fem_strips.runtime.arrays import Array


class RunOptions(Options, total=False):
    petsc_options: Mapping[str, Any] | None
    callback: Callable[[np.void], object] | None


@dataclass(frozen=True)
class Request:
    options: Options
    petsc_options: Mapping[str, Any]
    report: Callable[[Array], object] | None = None  # Gets the history after each solve.
    repair: bool = True  # Whether the faults of an image may be filtered out.

    @property
    def shared(self) -> object:
        """What all ranks must agree on."""
        return (
            self.options,
            self.repair,
            {name: str(value) for name, value in self.petsc_options.items()},
        )

    @classmethod
    def of(cls, keywords: RunOptions) -> "Request":
        """Raises a ValueError that names a bad value, or a TypeError for an unknown keyword."""
        options: Any = dict(keywords)
        petsc, callback = options.pop("petsc_options", None) or {}, options.pop("callback", None)
        if not isinstance(petsc, Mapping) or not all(isinstance(name, str) for name in petsc):
            raise ValueError(f"petsc_options must be a dict from names to values, not {petsc!r}")
        if callback is None:
            return cls(checked(options), petsc)
        if not callable(callback):
            raise ValueError(f"callback must be a function, not {callback!r}")
        return cls(checked(options), petsc, lambda history: callback(history[-1].copy()))
