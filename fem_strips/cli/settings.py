"""The command line's arguments, checked."""

import argparse
import math
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from fem_strips.cli import arguments as flags
from fem_strips.grid.scaling import Scaling
from fem_strips.grid.source import checked_spacing
from fem_strips.grid.value_range import checked_range
from fem_strips.io.read.scans.raw import Raw
from fem_strips.meshing.options import MeshOptions, default_mesh_size
from fem_strips.method.options import Options, checked_options, require_search, require_valid_in_3d
from fem_strips.method.parameters import complete_parameters

_FOR_IMAGES = "channel_axis", "scale", "periodic", "split"
_FOR_MESHES = "max_size", "only", "drop_loose", "periodic", "split"
_FOR_VOLUMES = "spacing", "series", *Raw._fields
_REFUSED = {
    "volume": _FOR_IMAGES,
    "field": ("formats", "mask", "mesh_size", "world", *_FOR_MESHES, *_FOR_IMAGES),
}


@dataclass(frozen=True)
class Settings:
    dimension: int
    field: str | None  # Its name, if the inputs are simulations' files.
    folder: Path
    endings: dict[str, str]  # Of the files to write, but for the record.
    options: Options
    petsc_options: dict[str, str | None]
    value_range: tuple[float, float] | None
    mask: Path | None
    channel_axis: int | None
    scale: float | None
    mesh_size: float | None
    max_size: float | None
    only: list[int] | None
    drop_loose: bool
    periodic: bool
    split: bool
    world: bool
    spacing: list[float] | None
    series: int | str | None
    raw: Raw | None
    repair: bool
    skip_existing: bool
    checkpoint: bool
    ignore_memory_limit: bool

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> "Settings":
        flag = vars(arguments).get  # `demo` lacks some.
        options, formats = (
            checked_options(flags.model_options(arguments)),
            [*chain(*arguments.formats)],
        )
        kind = "volume" if flag("volume") else "image" if flag("field") is None else "field"
        _require_applicable(kind, formats, vars(arguments))
        wants_mesh = any(map(flag, _FOR_MESHES)) or flag(
            "mesh_size" if kind == "volume" else "world"
        )
        if wants_mesh and not flags.MESH_FORMATS.keys() & formats:
            formats.append("mesh")
        endings = flags.endings_for(
            formats, flags.VOLUME_ENDINGS if flag("volume") else flags.ALWAYS
        )
        if kind == "volume":
            require_valid_in_3d(options)
        elif kind == "image":
            complete_parameters(options)
        if arguments.mesh_size is not None and not 0 < arguments.mesh_size < math.inf:
            raise ValueError(f"--mesh-size must be positive and finite, not {arguments.mesh_size}")
        Scaling.of((2, 2), flag("scale"))
        require_search(options, "scale", flag("scale") not in (None, 1))
        if flag("spacing"):
            checked_spacing(flag("spacing"))
        return cls(
            dimension=3 if flag("volume") else 2,
            field=flag("field"),
            folder=arguments.output,
            endings=flags.FIELD_ENDINGS if kind == "field" else endings,
            options=options,
            petsc_options=flags.petsc_options(arguments.petsc_options),
            value_range=checked_range(flag("value_range")),
            mask=flag("mask"),
            channel_axis=flag("channel_axis"),
            scale=flag("scale"),
            mesh_size=arguments.mesh_size,
            max_size=arguments.max_size,
            only=arguments.only and [*chain(*arguments.only)],
            drop_loose=arguments.drop_loose,
            periodic=arguments.periodic,
            split=arguments.split,
            world=bool(flag("world")),
            spacing=flag("spacing"),
            series=flag("series"),
            raw=Raw.of(*map(flag, Raw._fields)),
            repair=not flag("no_repair"),
            skip_existing=bool(flag("skip_existing")),
            checkpoint=bool(flag("checkpoint")),
            ignore_memory_limit=bool(flag("ignore_memory_limit")),
        )

    @property
    def mesh_formats(self) -> set[str]:
        return self.endings.keys() & flags.MESH_FORMATS

    def wishes(self, spacing: tuple[float, ...] | None) -> MeshOptions:
        """For the mesh of a volume with this spacing, or of an image."""
        usual = default_mesh_size(spacing or (1.0,) * self.dimension)
        names = "drop_loose", "periodic", "split", "ignore_memory_limit"
        switches = {name: getattr(self, name) for name in names}
        return MeshOptions.of(
            self.dimension, usual, self.mesh_size, self.max_size, self.only, **switches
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
            "max_size": self.max_size,
            "only": self.only,
            "drop_loose": self.drop_loose or None,
            "periodic": self.periodic or None,
            "split": self.split or None,
            "world": self.world or None,
            "spacing": self.spacing,
            "series": self.series,
            "raw": self.raw and [list(self.raw.shape), self.raw.dtype.str, self.raw.offset],
            "repair": None if self.repair else False,
        }
        return {**self.options, **{k: value for k, value in others.items() if value is not None}}


def _require_applicable(kind: str, formats: list[str], given: dict[str, Any]) -> None:
    for name in _FOR_VOLUMES:
        if given.get(name) is not None and kind != "volume":
            raise ValueError(f"--{name} is for --volume")
    if "stl" in formats and kind == "image":
        raise ValueError("the format stl holds the surfaces of a solid, and is for --volume")
    if given.get("field") is not None and kind == "volume":
        raise ValueError("--field does not exist for --volume")
    refused = [f"the format {name}" for name in formats if name not in flags.VOLUME_FORMATS]
    refused *= kind == "volume"
    for name in _REFUSED.get(kind, ()):
        if given[name] is not False and given[name] not in (None, []):
            refused.append(f"--{name.replace('_', '-')}")
    if refused:
        raise ValueError(f"{refused[0]} is for images, and not for --{kind}")
