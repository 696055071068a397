"""The groups of elements that have one value of a tag, and the names that files give them."""

from collections.abc import Iterator

import numpy as np

from fem_strips.meshing.gathered_mesh import NO_TAG
from fem_strips.meshing.tag_values import FIRST_BOX_SIDE, INTERFACE, ON_CRACK
from fem_strips.runtime.arrays import Ints

_PREFIX_BY_KIND = {
    "cell_tags": "region",
    "phase_tags": "phase",
    "label_tags": "label",
    "boundary_tags": "boundary",
}


def groups_of(values: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each value other than `NO_TAG`, in rising order, with the rows that have it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    for value, rows in zip(distinct.tolist(), np.split(order, starts)[1:], strict=True):
        if value != NO_TAG:
            yield value, rows


def group_name(kind: str, value: int, dimension: int) -> str:
    """Name the elements that have a `value` of one `kind` of tags, such as "cell_tags".

    Args:
        kind: The name of the tags.
        value: Their value on these elements.
        dimension: That of the mesh, on which the meaning of its `facet_tags` depends.
    """
    if kind != "facet_tags":
        return f"{_PREFIX_BY_KIND[kind]}_{value}"
    if value == INTERFACE:
        return "interface"
    if value == ON_CRACK:
        return "crack"
    box_sides = [f"{axis}_{end}" for axis in "xyz"[:dimension] for end in ("min", "max")]
    return [*box_sides, "other_boundary"][value - FIRST_BOX_SIDE]
