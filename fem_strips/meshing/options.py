"""The options of `to_mesh`, `mesh_volume` and the command's meshes, with their checks."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from fem_strips.grid.world import World
from fem_strips.meshing.numbering import Numbering, whole_numbers
from fem_strips.meshing.sizes import MeshSizes, Size, SizeField, require_positive
from fem_strips.regions.table import RegionTable
from fem_strips.runtime.arrays import Bools

# The options `only` and `only_labels`, as a user may give them.
type Only = int | Iterable[int] | None

AXES = ("x", "y", "z")


class MeshArguments(NamedTuple):
    """The arguments of `to_mesh` as a user has given them. Its docstring describes them."""

    size: Size = None
    max_size: float | None = None
    only: Only = None
    only_labels: Only = None
    min_region: float | None = None
    drop_loose: bool | str = False
    periodic: bool = False
    split: bool = False
    ignore_memory_limit: bool = False


@dataclass(frozen=True)
class MeshOptions:
    """What a user asks of a mesh, once it has been checked.

    Attributes:
        sizes: The sides of the cells.
        only: The phases to mesh, or the regions if there are no phases. None stands for all.
        only_labels: The same, by the values that labelled data have there.
        min_region: Regions of fewer pixels, voxels or typical cells first join a neighbour.
        drop_loose: True to keep only the largest connected component, or the name of an axis to
            keep those that span it.
        spanned_axis: That axis, in the coordinates that the mesher works in.
        periodic: Whether opposite sides of the bounding box get matching nodes.
        split: Whether to cut the mesh open along cracks.
        ignore_memory_limit: Whether to try a mesh that is not expected to fit in memory.
    """

    sizes: MeshSizes
    only: tuple[int, ...] | None = None
    only_labels: tuple[int, ...] | None = None
    min_region: float | None = None
    drop_loose: bool | str = False
    spanned_axis: int | None = None
    periodic: bool = False
    split: bool = False
    ignore_memory_limit: bool = False

    @classmethod
    def of(cls, given: MeshArguments, dimension: int, default_size: float) -> "MeshOptions":
        """Check a user's arguments.

        Raises:
            ValueError: For a bad argument, which the message names.
        """
        sizes = MeshSizes.of(given.size, given.max_size, default_size)
        if given.only is not None and given.only_labels is not None:
            raise ValueError("only and only_labels both say what to mesh, so give one of them")
        if given.min_region is not None:
            require_positive("min_region", given.min_region)
        axis = _spanned_axis(given.drop_loose, dimension)
        split = _checked_switch("split", given.split)
        if split and dimension == 3:
            raise ValueError("split exists only for a mesh in the plane, and not in 3-D")
        return cls(
            sizes=sizes,
            only=_checked_numbers("only", given.only),
            only_labels=_checked_numbers("only_labels", given.only_labels),
            min_region=None if given.min_region is None else float(given.min_region),
            drop_loose=bool(given.drop_loose) if axis is None else AXES[axis],
            spanned_axis=axis,
            periodic=_checked_switch("periodic", given.periodic),
            split=split,
            ignore_memory_limit=bool(given.ignore_memory_limit),
        )

    @property
    def selects_regions(self) -> bool:
        """Whether the user has named what is to be meshed."""
        return self.only is not None or self.only_labels is not None

    def in_units_of(self, pixel_size: float) -> "MeshOptions":
        """Convert the sizes from pixels to the units in which a pixel has this size."""
        return replace(self, sizes=self.sizes.times(pixel_size))

    def before_move(self, world: World | None) -> "MeshOptions":
        """Convert places and axes to those of a mesh that is yet to be moved to `world`."""
        if world is None:
            return self
        axis = self.spanned_axis
        if axis is not None:
            # Sides 2k and 2k + 1 lie across axis k. The move turns ours into the user's.
            axis = world.side_permutation.tolist().index(2 * axis) // 2
        return replace(self, sizes=self.sizes.before_move(world), spanned_axis=axis)

    def wanted_labels(self, table: RegionTable) -> Bools:
        """Mark the regions that are to be meshed, in an array that begins with the label 0.

        Raises:
            ValueError: If `only` or `only_labels` names what does not exist.
        """
        if self.only is not None:
            return Numbering.by_phase(table).marks("only", self.only)
        if self.only_labels is not None:
            return Numbering.by_label(table).marks("only_labels", self.only_labels)
        return np.arange(len(table.regions) + 1) > 0

    def size_field(self, table: RegionTable) -> SizeField:
        """Return the sizes for these regions.

        Raises:
            ValueError: If an option names a phase, a region or a label that does not exist.
        """
        return self.sizes.for_regions(Numbering.by_phase(table), self.wanted_labels(table))


def _checked_numbers(name: str, given: Only) -> tuple[int, ...] | None:
    return None if given is None else whole_numbers(name, given)


def _checked_switch(name: str, value: Any) -> bool:
    if not isinstance(value, Integral | np.bool_) or value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _spanned_axis(drop_loose: Any, dimension: int) -> int | None:
    """Return the number of the axis that the option `drop_loose` names, or None for a Boolean."""
    if isinstance(drop_loose, bool | np.bool_):  # 0 and 1 might be meant for axes.
        return None
    axes = AXES[:dimension]
    if not (isinstance(drop_loose, str) and drop_loose in axes):
        raise ValueError(
            f"drop_loose must be True or False, or one of the axes {', '.join(axes)}, "
            f"not {drop_loose!r}"
        )
    return axes.index(drop_loose)
