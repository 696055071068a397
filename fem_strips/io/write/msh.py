"""Writes a gathered mesh in gmsh's text format 4.1.

Elements belong to entities, and entities to physical groups. DOLFINx refuses a cell that is in two
groups, and keeps only one group of a facet. So here each element is in exactly one.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from fem_strips.io.write.mesh_groups import group_name, groups_of
from fem_strips.io.write.text import rows_as_text, text_file
from fem_strips.meshing.gathered_mesh import NO_TAG, GatheredMesh
from fem_strips.runtime.arrays import Floats, Ints

# A user's `boundary_tags` are raised by this, to keep clear of the values of `facet_tags`.
BOUNDARY_OFFSET = 100
# Greater values of those tags could overflow gmsh's numbers.
MAX_BOUNDARY_VALUE = 2**30 - 1

# gmsh's numbers for the types of elements, by the dimension and the number of corners.
_ELEMENT_TYPES = {(1, 2): 1, (2, 3): 2, (2, 4): 3, (3, 4): 4, (3, 8): 5}


class _Entity(NamedTuple):
    """An elementary entity of gmsh, with the physical group that it belongs to."""

    dimension: int
    number: int
    group_number: int
    group_name: str
    corners: Ints  # The (elements, corners) rows of the mesh's points.


def write_msh(path: Path, whole: GatheredMesh) -> None:
    """Write the cells and the tagged facets, in named physical groups."""
    facet_entities = list(_facet_entities(whole))
    cell_entities = list(_cell_entities(whole))
    entities = facet_entities + cell_entities
    with text_file(path) as file:
        file.write("$MeshFormat\n4.1 0 8\n$EndMeshFormat\n")
        _write_group_names(file, entities)
        _write_entities(file, entities, whole.points)
        _write_nodes(file, cell_entities[0], whole.points)
        _write_elements(file, entities)


def _cell_entities(whole: GatheredMesh) -> Iterator[_Entity]:
    """Yield an entity for each region, which has the region's label as its number.

    Its group is its phase if there are phases, and else the region. The user's own labels only name
    the groups, since they may be negative, and gmsh's numbers may not.
    """
    tags = whole.cells.tags
    numbering_kind = "phase_tags" if "phase_tags" in tags else "cell_tags"
    for region, rows in groups_of(tags["cell_tags"]):
        values = {kind: int(of_cells[rows[0]]) for kind, of_cells in tags.items()}
        has_label = values.get("label_tags", NO_TAG) != NO_TAG
        naming_kind = "label_tags" if has_label else numbering_kind
        yield _Entity(
            dimension=whole.dimension,
            number=region,
            group_number=values[numbering_kind],
            group_name=group_name(naming_kind, values[naming_kind], whole.dimension),
            corners=whole.cells.corners[rows],
        )


def _facet_entities(whole: GatheredMesh) -> Iterator[_Entity]:
    """Yield an entity for each group of facets. A user's own tag takes the place of ours."""
    facets = whole.facets
    dimension = whole.dimension
    users_tags = facets.tags.get("boundary_tags", np.full(len(facets.corners), NO_TAG))
    our_tags = np.where(users_tags == NO_TAG, facets.tags["facet_tags"], NO_TAG)

    def entity(kind: str, value: int, number: int, rows: Ints) -> _Entity:
        return _Entity(
            dimension=dimension - 1,
            number=number,
            group_number=number,
            group_name=group_name(kind, value, dimension),
            corners=facets.corners[rows],
        )

    for value, rows in groups_of(our_tags):
        yield entity("facet_tags", value, number=value, rows=rows)

    users_groups = dict(groups_of(users_tags))
    for value, number in _boundary_numbers(list(users_groups)).items():
        yield entity("boundary_tags", value, number=number, rows=users_groups[value])


def _boundary_numbers(values: list[int]) -> dict[int, int]:
    """Number the groups of a user's tags. Values that gmsh cannot take follow after the others."""
    numbers = {
        value: BOUNDARY_OFFSET + value for value in values if 0 <= value <= MAX_BOUNDARY_VALUE
    }
    first_free = 1 + max(numbers.values(), default=BOUNDARY_OFFSET)
    others = [value for value in values if value not in numbers]
    return numbers | {value: number for number, value in enumerate(others, first_free)}


def _write_group_names(file: TextIO, entities: list[_Entity]) -> None:
    names = {(entity.dimension, entity.group_number): entity.group_name for entity in entities}
    file.write(f"$PhysicalNames\n{len(names)}\n")
    for (dimension, number), name in sorted(names.items()):
        file.write(f'{dimension} {number} "{name}"\n')
    file.write("$EndPhysicalNames\n")


def _write_entities(file: TextIO, entities: list[_Entity], points: Floats) -> None:
    """List the entities, which must come in the order of their dimensions."""
    counts = np.bincount([entity.dimension for entity in entities], minlength=4)
    file.write("$Entities\n{} {} {} {}\n".format(*counts))
    for entity in entities:
        x = points[entity.corners.ravel()]
        box = " ".join(map(str, [*x.min(axis=0), *x.max(axis=0)]))
        # It is in one group, and no other entities bound it.
        file.write(f"{entity.number} {box} 1 {entity.group_number} 0\n")
    file.write("$EndEntities\n")


def _write_nodes(file: TextIO, owner: _Entity, points: Floats) -> None:
    """Write all nodes as one block. It must belong to an entity, but any element may use them."""
    count = len(points)
    file.write(f"$Nodes\n1 {count} 1 {count}\n")
    file.write(f"{owner.dimension} {owner.number} 0 {count}\n")
    file.writelines(rows_as_text("%d\n", [1 + np.arange(count)]))
    file.writelines(rows_as_text("%r %r %r\n", list(points.T)))
    file.write("$EndNodes\n")


def _write_elements(file: TextIO, entities: list[_Entity]) -> None:
    """Write a block of elements for each entity, and number them through from 1."""
    total = sum(len(entity.corners) for entity in entities)
    file.write(f"$Elements\n{len(entities)} {total} 1 {total}\n")
    first_number = 1
    for entity in entities:
        count, corner_count = entity.corners.shape
        element_type = _ELEMENT_TYPES[entity.dimension, corner_count]
        file.write(f"{entity.dimension} {entity.number} {element_type} {count}\n")

        numbers = first_number + np.arange(count)
        line = "%d" + " %d" * corner_count + "\n"
        file.writelines(rows_as_text(line, [numbers, *(1 + entity.corners.T)]))
        first_number += count
    file.write("$EndElements\n")
