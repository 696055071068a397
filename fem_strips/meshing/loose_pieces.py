"""Which connected components of a mesh the option `drop_loose` keeps, in the plane and in space."""

from typing import NamedTuple

import numpy as np

from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.tag_values import box_side_tags
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components


class MeshComponents(NamedTuple):
    """The sets of a mesh's cells that hang together by their facets, numbered from 0.

    Attributes:
        sizes: The area or the volume of each.
        measure: The word for that, "area" or "volume".
        at_sides: Rows of a component, and the tag of a side of the box at which it has a facet.
        partners: For each axis of a periodic mesh, the (n, 2) components that have facets opposite
            each other on the two sides across it. Without `periodic`, it is empty.
    """

    sizes: Floats
    measure: str
    at_sides: Ints
    partners: dict[int, Ints]


class KeptComponents(NamedTuple):
    """What becomes of the components.

    Attributes:
        is_kept: Marks those that stay in the mesh.
        loose_count: The number of those beside the largest, or of those that do not span the axis.
        warnings: What the user is to be told, if loose ones stay.
    """

    is_kept: Bools
    loose_count: int
    warnings: list[str]


def kept_components(found: MeshComponents, options: MeshOptions) -> KeptComponents:
    """Apply `drop_loose`. Components that meet through periodic sides count as one.

    Raises:
        ValueError: If an axis is named, and no component spans it.
    """
    group = _periodic_groups(found)
    sizes = np.bincount(group, found.sizes)
    if options.spanned_axis is not None:
        spanning = np.unique(group[_spans(found, options.spanned_axis)])
        if len(spanning) == 0:
            raise _no_spanning_error(found, options.spanned_axis, str(options.drop_loose))
        return KeptComponents(np.isin(group, spanning), len(sizes) - len(spanning), [])
    if options.drop_loose:
        # Rounded, so that of equal components the first is kept on any number of ranks.
        largest = sizes.astype(np.float32).argmax()
        return KeptComponents(group == largest, len(sizes) - 1, [])
    warnings = _loose_piece_warnings(sizes, found.measure)
    return KeptComponents(np.ones(len(group), bool), len(sizes) - 1, warnings)


def _spans(found: MeshComponents, axis: int) -> Bools:
    """Mark the components on a path between the two sides across an axis.

    In a periodic mesh, that path may pass through the other sides.
    """
    group = _periodic_groups(found, open_axis=axis)
    component, tag = found.at_sides.T
    low_tag, high_tag = box_side_tags(axis)
    at_low_side = group[component[tag == low_tag]]
    at_high_side = group[component[tag == high_tag]]
    return np.isin(group, np.intersect1d(at_low_side, at_high_side))


def _periodic_groups(found: MeshComponents, open_axis: int | None = None) -> Ints:
    """Number the groups of components that meet through periodic sides, and give each its group.

    The two sides across the `open_axis` join nothing.
    """
    no_pairs = np.empty((0, 2), int)
    pairs = [each for axis, each in found.partners.items() if axis != open_axis]
    return components(len(found.sizes), np.concatenate([no_pairs, *pairs]))


def _no_spanning_error(found: MeshComponents, axis: int, axis_name: str) -> ValueError:
    """Make the error for an axis that no component spans. The user calls it `axis_name`."""
    message = (
        "drop_loose leaves nothing to mesh, since no piece joins the two sides across " + axis_name
    )
    _, reached_tags = found.at_sides.T
    if not np.isin(box_side_tags(axis), reached_tags).all():
        message += (
            "; one of them has no cell at all, so crop the data if a mask or padding covers it"
        )
    return ValueError(message)


def _loose_piece_warnings(sizes: Floats, measure: str) -> list[str]:
    """Warn if there are several components. They have these `sizes`, in area or volume."""
    loose_count = len(sizes) - 1
    if loose_count < 1:
        return []
    pieces_hang = "pieces hang" if loose_count > 1 else "piece hangs"
    loose_fraction = 1 - sizes.max() / sizes.sum()
    return [
        f"{loose_count} {pieces_hang} loose from the largest, with {loose_fraction:.2%} of the "
        f"{measure}, which can make a solve singular; drop_loose leaves that out"
    ]
