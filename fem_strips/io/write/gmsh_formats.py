"""The files that gmsh writes for us: .msh, .inp and .stl, with a named group for each tag."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.io.atomic import replacing
from fem_strips.meshing.gathered_mesh import NO_TAG, Elements, GatheredMesh
from fem_strips.meshing.gmsh_model import require_gmsh, temporary_gmsh_model
from fem_strips.runtime.arrays import Ints

_ELEMENT_TYPES = {
    (1, 2): 1,
    (2, 3): 2,
    (2, 4): 3,
    (3, 4): 4,
    (3, 8): 5,
}  # By dimension and corners.
_PREFIXES = {"cell_tags": "region", "phase_tags": "phase", "boundary_tags": "boundary"}
_OPTIONS = {
    "Mesh.Binary": 0,
    "Mesh.MshFileVersion": 4.1,
    "Mesh.SaveAll": 0,
    "Mesh.SaveParametric": 0,
    "Mesh.ScalingFactor": 1,
    "Mesh.StlOneSolidPerSurface": 2,  # One for each named group.
}


def write_by_gmsh(path: Path, whole: GatheredMesh) -> None:
    """Atomic and serial."""
    ending, d = path.suffix.lower(), whole.dimension
    # In .inp the cells are elements, and the facets only sets of nodes: they would need a material.
    options = _OPTIONS | {
        "Mesh.SaveGroupsOfElements": -(10**d),
        "Mesh.SaveGroupsOfNodes": -(10 ** (d - 1)),
    }
    parts = {d: whole.cells, d - 1: whole.facets}
    if ending == ".stl":  # A triangle can be in only one of its solids.
        parts = {2: whole.facets._replace(tags={"facet_tags": whole.facets.tags["facet_tags"]})}
    with replacing(path) as temporary, temporary_gmsh_model(options) as model:
        for dimension, elements in parts.items():
            _add(model, dimension, elements, whole)
        try:
            require_gmsh().write(str(temporary))
        except Exception as error:  # gmsh raises no narrower kind.
            raise OSError(str(error)) from error
        _finish(temporary, ending)


def _add(model: Any, dimension: int, elements: Elements, whole: GatheredMesh) -> None:
    """An entity for each combination of tags, and a group of entities for each tag."""
    groups: dict[tuple[str, int], list[int]] = defaultdict(list)
    kind = _ELEMENT_TYPES[dimension, elements.corners.shape[1]]
    for values, rows in _alike(np.column_stack(list(elements.tags.values()))):
        entity = model.addDiscreteEntity(dimension)
        if not model.mesh.getMaxNodeTag():
            numbers = 1 + np.arange(len(whole.points))
            model.mesh.addNodes(dimension, entity, numbers, whole.points.ravel())
        model.mesh.addElementsByType(entity, kind, [], 1 + elements.corners[rows].ravel())
        for key in zip(elements.tags, values.tolist(), strict=True):
            groups[key].append(entity)
    # Regions and facets keep their own numbers. Phases and a user's tags follow from a round one.
    own, values = next(iter(elements.tags.items()))
    offset = 10 ** max(len(str(values.max())), 2)
    for (name, value), entities in sorted(
        groups.items(), key=lambda group: not 0 <= group[0][1] < 2**30
    ):
        if value != NO_TAG:
            number = value + offset * (name != own) if 0 <= value < 2**30 else -1  # gmsh chooses.
            model.addPhysicalGroup(dimension, entities, number, _name(name, value, whole.dimension))


def _alike(rows: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Each row that there is, and where."""
    order = np.lexsort(rows.T[::-1])
    for where in np.split(
        order, 1 + np.flatnonzero((rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    ):
        yield rows[where[0]], where


def _name(tags: str, value: int, dimension: int) -> str:
    if tags != "facet_tags":
        return f"{_PREFIXES[tags]}_{value}"
    walls = [f"{axis}_{end}" for axis in "xyz"[:dimension] for end in ("min", "max")]
    return ["interface", "crack", *walls, "other_boundary"][value - 1]


def _finish(written: Path, ending: str) -> None:
    with written.open("r+b") as file:
        if ending == ".inp":  # Its heading is the file's passing name.
            start, heading = len(file.readline()), file.readline()
            file.seek(start)
            file.write(b" fem_strips".ljust(len(heading) - 1))
        # gmsh stops in silence on a full disk. This then fails too, and says so.
        end = file.seek(0, 2)
        file.write(b"\n")
        file.truncate(end)
