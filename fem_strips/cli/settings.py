"""The command line's arguments, checked."""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_strips.cli.arguments import (
    ALWAYS,
    FIELD_ENDINGS,
    FORMATS,
    MAP_LINES,
    REGION_TABLE,
    VOLUME_ENDINGS,
    VOLUME_FORMATS,
    model_options,
    petsc_options,
)
from fem_strips.image.levels import checked_range
from fem_strips.image.scaling import Scaling
from fem_strips.method.options import Options, checked, complete, require_for_solids

_FOR_IMAGES = "formats", "mesh_size", "mask", "channel_axis", "scale", "checkpoint", "no_repair"
_NOT_FOR_VOLUMES = "field", "mesh_size", "channel_axis", "scale", "no_repair"


@dataclass(frozen=True)
class Settings:
    folder: Path
    endings: dict[str, str]  # Of the files to write, but for the record.
    options: Options
    petsc_options: dict[str, str | None]
    value_range: tuple[float, float] | None
    mask: Path | None
    channel_axis: int | None
    scale: float | None
    mesh_size: float | None
    spacing: list[float] | None
    repair: bool
    skip_existing: bool
    checkpoint: bool
    ignore_memory_limit: bool

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> "Settings":
        flag = vars(arguments).get  # `demo` lacks some.
        options = checked(model_options(arguments))
        endings = ALWAYS | {name: FORMATS[name] for names in arguments.formats for name in names}
        endings |= REGION_TABLE if "regions" in endings else {}
        endings |= MAP_LINES if "geo" in endings else {}
        if flag("volume"):
            require_for_solids(options)
            further = {name: ending for name, ending in endings.items() if name not in ALWAYS}
            lacking = [
                f"the format {name}"
                for name in further
                if name not in (*VOLUME_FORMATS, *REGION_TABLE)
            ]
            lacking += [
                f"--{name.replace('_', '-')}"
                for name in _NOT_FOR_VOLUMES
                if flag(name) is not None and flag(name) is not False
            ]
            if lacking:
                raise ValueError(f"{lacking[0]} does not exist for --volume")
            endings = VOLUME_ENDINGS | further
        elif flag("spacing"):
            raise ValueError("--spacing is for --volume")
        elif flag("field") is None:
            complete(options)
        else:
            endings = FIELD_ENDINGS
            for name in _FOR_IMAGES:
                if flag(name):
                    raise ValueError(
                        f"--{name.replace('_', '-')} is for images, and not for --field"
                    )
        if arguments.mesh_size is not None and not 0 < arguments.mesh_size < math.inf:
            raise ValueError(f"--mesh-size must be positive and finite, not {arguments.mesh_size}")
        Scaling.of((2, 2), flag("scale"))
        return cls(
            folder=arguments.output,
            endings=endings,
            options=options,
            petsc_options=petsc_options(arguments.petsc_options),
            value_range=checked_range(flag("value_range")),
            mask=flag("mask"),
            channel_axis=flag("channel_axis"),
            scale=flag("scale"),
            mesh_size=arguments.mesh_size,
            spacing=flag("spacing"),
            repair=not flag("no_repair"),
            skip_existing=bool(flag("skip_existing")),
            checkpoint=bool(flag("checkpoint")),
            ignore_memory_limit=bool(flag("ignore_memory_limit")),
        )

    def paths(self, stem: str) -> dict[str, Path]:
        return {name: self.folder / (stem + ending) for name, ending in self.endings.items()}

    @property
    def given(self) -> dict[str, Any]:
        """What was given of all that decides a result, as JSON holds it."""
        others = {
            "value_range": self.value_range and list(self.value_range),
            "mask": self.mask and self.mask.name,
            "channel_axis": self.channel_axis,
            "scale": self.scale,
            "mesh_size": self.mesh_size,
            "spacing": self.spacing,
            "repair": None if self.repair else False,
        }
        return {**self.options, **{k: value for k, value in others.items() if value is not None}}
