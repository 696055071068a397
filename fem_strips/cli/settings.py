"""The flags of `detect`, checked as far as that is possible without opening an input."""

import argparse
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_strips.cli.arguments import flag_of
from fem_strips.cli.formats import (
    FIELD_ENDINGS,
    IMAGE_ENDINGS,
    MESH_FORMATS,
    TRACK_ENDINGS,
    VOLUME_ENDINGS,
    VOLUME_FORMATS,
    endings_of_formats,
)
from fem_strips.grid.scaling import Scaling
from fem_strips.grid.source import checked_spacing
from fem_strips.grid.value_range import checked_range
from fem_strips.io.read.scans.raw import Raw
from fem_strips.meshing.options import MeshArguments, MeshOptions
from fem_strips.meshing.sizes import default_mesh_size, require_positive
from fem_strips.method.options import (
    Options,
    checked_options,
    require_search,
    require_solve_for_weight,
    require_valid_in_3d,
)
from fem_strips.method.parameters import complete_parameters
from fem_strips.method.request import Request

# Each of these flags asks for a mesh, even if `--formats` names none.
_MESH_FLAGS = ("max_size", "only", "only_labels", "min_region", "drop_loose", "periodic", "split")

# These flags are refused for volumes and for fields.
_IMAGE_FLAGS = ("channel_axis", "scale", "split")

# These flags are refused for images and for fields.
_VOLUME_FLAGS = ("spacing", "series", "shape", "dtype", "offset")

# These flags are refused for fields, as are the `_MESH_FLAGS` and the `_IMAGE_FLAGS`.
_GRID_FLAGS = ("formats", "mask", "weight", "scribbles", "mesh_size", "world")


@dataclass(frozen=True)
class Settings:
    """What all jobs of one run have in common. Most attributes hold the flag of the same name.

    Attributes:
        is_volume: Whether the inputs are scans in three dimensions.
        field: The name of the field, if the inputs are the files of simulations.
        folder: The folder for the results.
        endings: The ending of each file that a job is to write, but for its record.
        options: Those of the model's options that the user has set.
        raw: The layout of the inputs, if they are files of raw values.
        mesh: The flags for the mesh of the regions.
    """

    # What is read.
    is_volume: bool
    field: str | None
    value_range: tuple[float, float] | None
    mask: Path | None
    weight: Path | None
    channel_axis: int | None
    spacing: list[float] | None
    series: int | str | None
    raw: Raw | None

    # What is searched for.
    options: Options
    scribbles: Path | None
    petsc_options: dict[str, str | None]
    scale: float | None
    repair: bool

    # The mesh of the regions.
    mesh: MeshArguments
    world: bool

    # What is written, and how the run goes.
    folder: Path
    endings: dict[str, str]
    skip_existing: bool
    checkpoint: bool
    ignore_memory_limit: bool
    quiet: bool
    traceback: bool

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> "Settings":
        """Check the parsed flags of `detect`.

        Raises:
            ValueError: For a bad value, or for a flag that does not apply to the kind of input.
        """
        options = _model_options(arguments)
        formats = _flattened(arguments.formats)
        _require_applicable(arguments, formats)
        _require_valid_values(arguments, options)
        return cls(
            is_volume=arguments.volume,
            field=arguments.field,
            value_range=checked_range(arguments.value_range),
            mask=arguments.mask,
            weight=arguments.weight,
            channel_axis=arguments.channel_axis,
            spacing=arguments.spacing,
            series=arguments.series,
            raw=Raw.of(arguments.shape, arguments.dtype, arguments.offset),
            options=options,
            scribbles=arguments.scribbles,
            petsc_options=parse_petsc_options(arguments.petsc_options),
            scale=arguments.scale,
            repair=not arguments.no_repair,
            mesh=_mesh_arguments(arguments),
            world=arguments.world,
            folder=arguments.output,
            endings=_endings(arguments, formats),
            skip_existing=arguments.skip_existing,
            checkpoint=arguments.checkpoint,
            ignore_memory_limit=arguments.ignore_memory_limit,
            quiet=arguments.quiet,
            traceback=arguments.traceback,
        )

    @property
    def dimension(self) -> int:
        """The dimension of an image or a volume. That of a field is known only from its file."""
        return 3 if self.is_volume else 2

    @property
    def mesh_formats(self) -> set[str]:
        """The formats in which the mesh is to be written. Without any, no mesh is made."""
        return self.endings.keys() & MESH_FORMATS

    @property
    def request(self) -> Request:
        """What the flags ask of the pipeline."""
        return Request(
            self.options,
            self.petsc_options,
            repair=self.repair,
            has_range=self.value_range is not None,
            scribbles=self.scribbles,
        )

    def mesh_options(self, spacing: tuple[float, ...] | None) -> MeshOptions:
        """Return the checked options for the mesh. The `spacing` is None for an image."""
        default_size = default_mesh_size(spacing or (1.0,) * self.dimension)
        return MeshOptions.of(self.mesh, self.dimension, default_size)

    @property
    def given(self) -> dict[str, Any]:
        """The options that decide a result and that the user has set, in the types of JSON.

        Records and checkpoints store this, and a later run trusts them only if it has the same.
        """
        raw = self.raw
        mesh = self.mesh
        others = {
            "value_range": list(self.value_range) if self.value_range else None,
            "mask": self.mask.name if self.mask else None,
            "weight": self.weight.name if self.weight else None,
            "scribbles": self.scribbles.name if self.scribbles else None,
            "channel_axis": self.channel_axis,
            "scale": self.scale,
            "mesh_size": _size_as_json(mesh.size),
            "max_size": mesh.max_size,
            "only": mesh.only,
            "only_labels": mesh.only_labels,
            "min_region": mesh.min_region,
            "drop_loose": mesh.drop_loose or None,
            "periodic": mesh.periodic or None,
            "split": mesh.split or None,
            "world": self.world or None,
            "spacing": self.spacing,
            "series": self.series,
            "raw": [list(raw.shape), raw.dtype.str, raw.offset] if raw else None,
            "repair": None if self.repair else False,
        }
        others_given = {name: value for name, value in others.items() if value is not None}
        return {**self.options, **others_given}


def parse_petsc_options(text: str) -> dict[str, str | None]:
    """Parse options that are spelled as "a=1 b", or in PETSc's own way as "-a 1 -b"."""
    options: dict[str, str | None] = {}
    awaiting_value = None
    for word in text.split():
        is_name = re.match(r"-[a-z]|\w+=", word)
        if awaiting_value and not is_name:
            options[awaiting_value] = word
            awaiting_value = None
            continue
        name, equals_sign, value = word.lstrip("-").partition("=")
        options[name] = value if equals_sign else None
        awaiting_value = name if word.startswith("-") and not equals_sign else None
    return options


def _flattened[T](lists: list[list[T]]) -> list[T]:
    """Join the values of a flag, which the parser gives as one list for each word."""
    return [value for values in lists for value in values]


def _mesh_arguments(arguments: argparse.Namespace) -> MeshArguments:
    """Pick the mesh's options out of the flags."""
    return MeshArguments(
        size=arguments.mesh_size,
        max_size=arguments.max_size,
        only=_flattened(arguments.only) if arguments.only else None,
        only_labels=_flattened(arguments.only_labels) if arguments.only_labels else None,
        min_region=arguments.min_region,
        drop_loose=arguments.drop_loose,
        periodic=arguments.periodic,
        split=arguments.split,
        ignore_memory_limit=arguments.ignore_memory_limit,
    )


def _size_as_json(size: Any) -> Any:
    """Give a mesh size the form that it has when read back from JSON, whose keys are text."""
    if isinstance(size, dict):
        return {str(phase): value for phase, value in size.items()}
    return size


def _model_options(arguments: argparse.Namespace) -> Options:
    """Pick the model's options out of the flags, and check them."""
    options: Any = {name: getattr(arguments, name) for name in Options.__annotations__}
    if arguments.level:
        options["level"] = _flattened(arguments.level)
    return checked_options(options, has_scribbles=arguments.scribbles is not None)


def _require_applicable(arguments: argparse.Namespace, formats: list[str]) -> None:
    """Raise a ValueError for the first flag or format that is meant for another kind of input."""
    if arguments.field is None:
        _refuse_flags(arguments, ("track",), "is for the steps of a --field")
    elif arguments.checkpoint:
        _refuse_flags(arguments, ("track",), "needs all steps in one run, and so no --checkpoint")

    if arguments.volume:
        if arguments.field is not None:
            raise ValueError("--field does not exist for --volume")
        for name in formats:
            if name not in VOLUME_FORMATS:
                raise ValueError(f"the format {name} is for images, and not for --volume")
        _refuse_flags(arguments, _IMAGE_FLAGS, "is for images, and not for --volume")
        return

    _refuse_flags(arguments, _VOLUME_FLAGS, "is for --volume")
    if arguments.field is not None:
        not_for_fields = _GRID_FLAGS + _MESH_FLAGS + _IMAGE_FLAGS
        _refuse_flags(arguments, not_for_fields, "is for images, and not for --field")
    elif "stl" in formats:
        raise ValueError("the format stl holds the surfaces of a solid, and is for --volume")


def _refuse_flags(arguments: argparse.Namespace, names: tuple[str, ...], reason: str) -> None:
    """Raise a ValueError for the first of these flags that was given, even with the value 0."""
    for name in names:
        value = getattr(arguments, name)
        is_default = value is None or value is False or value == []
        if not is_default:
            raise ValueError(f"{flag_of(name)} {reason}")


def _require_valid_values(arguments: argparse.Namespace, options: Options) -> None:
    """Raise a ValueError now for a value that would otherwise fail with every input."""
    if arguments.volume:
        require_valid_in_3d(options)
    elif arguments.field is None:
        complete_parameters(options)  # Only an image's cell size is known before it is opened.
    for name in "mesh_size", "max_size", "min_region":
        given = getattr(arguments, name)
        sizes = given.values() if isinstance(given, dict) else [given]
        for size in sizes:
            if size is not None:
                require_positive(flag_of(name), size)
    Scaling.of((2, 2), arguments.scale)  # Any shape will do to check the scale.
    is_reduced = arguments.scale not in (None, 1)
    require_search(options, "scale", is_reduced)
    if arguments.weight:
        require_solve_for_weight(options)
    if arguments.spacing:
        checked_spacing(arguments.spacing)


def _endings(arguments: argparse.Namespace, formats: list[str]) -> dict[str, str]:
    """Return the ending of each file that a job is to write, but for its record."""
    if arguments.field is not None:
        return (FIELD_ENDINGS | TRACK_ENDINGS) if arguments.track else FIELD_ENDINGS
    if _implies_mesh(arguments) and MESH_FORMATS.isdisjoint(formats):
        formats = [*formats, "mesh"]
    always = VOLUME_ENDINGS if arguments.volume else IMAGE_ENDINGS
    return always | endings_of_formats(formats)


def _implies_mesh(arguments: argparse.Namespace) -> bool:
    """Tell whether a flag asks for a mesh, whatever `--formats` says."""
    if arguments.mesh_size or any(getattr(arguments, name) for name in _MESH_FLAGS):
        return True
    # An image, unlike a volume with its surfaces, has nothing but a mesh to place in the world.
    return bool(arguments.world) and not arguments.volume
