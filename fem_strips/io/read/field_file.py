"""A field from a simulation's file, as arrays from which a mesh and a function can be made."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.cell_shapes import BASIX_TO_VTK
from fem_strips.io.read.field_steps import CORNERS, LOWERED, FieldArrays, Step
from fem_strips.io.read.xdmf import xdmf_fields
from fem_strips.runtime.arrays import Floats, Ints

SUFFIXES = (".xdmf", ".xmf", ".vtu", ".pvtu", ".pvd")
SAMPLE = 200  # About so many cells tell the order of their nodes.


class StoredField(NamedTuple):
    points: Floats  # (n, 2), or for a solid (n, 3)
    cells: Ints  # In Basix's order.
    values: Floats  # (cells, dofs of a cell, components)
    element: tuple[str, int, tuple[int, ...] | None]
    warning: str | None


def field_names(path: Path) -> list[str]:
    return list(_fields(path))


def steps_of(path: Path, name: str | None) -> list[Step]:
    """In the order of time. The name may be left out if the file has just one field."""
    fields = _fields(path)
    name = next(iter(fields)) if name is None and len(fields) == 1 else name
    if name is None or name not in fields:
        fault = "holds no single field" if name is None else f"has no field {name!r}"
        there = f"its fields are {', '.join(map(repr, fields))}" if fields else "it has no fields"
        raise ValueError(f"{str(path)!r} {fault}: {there}")
    return sorted(fields[name], key=lambda step: step.time)


def _fields(path: Path) -> dict[str, list[Step]]:
    """Nothing large is read yet."""
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        raise ValueError(f"the name must end in one of {', '.join(SUFFIXES)}, but is {str(path)!r}")
    if suffix in SUFFIXES[:2]:
        return xdmf_fields(path)
    from fem_strips.io.read.vtu import vtu_fields

    return vtu_fields(path)


def read_step(path: Path, step: Step) -> StoredField:
    field = _joined(path, [read() for read in step.parts])
    points, cells, kind, values, is_on_cells, *_ = field
    extent, k, d = np.ptp(points, axis=0), CORNERS[kind], 3 if kind.endswith("hedron") else 2
    if extent[d:].sum() > 1e-12 * extent.max():
        raise ValueError(f"the mesh in {str(path)!r} does not lie in the x-y plane")
    points = points[:, :d].astype(float)
    cells = np.column_stack(
        [cells[:, BASIX_TO_VTK[d, k]], cells[:, k : k if is_on_cells else None]]
    )
    values, shape = _unpadded(values.astype(float), field.is_by_dolfinx, d)
    values = values[:, None] if is_on_cells else values[cells]
    if field.has_twin_points:
        places = np.rint((points - points[0]) * (2.0**33 / extent.max()) + 0.137)
        _, first, numbers = np.unique(places, axis=0, return_index=True, return_inverse=True)
        cells = first[numbers.ravel()][cells]
    if len(step.parts) > 1 and len(np.unique(np.sort(cells), axis=0)) < len(cells):
        raise ValueError(f"{str(path)!r} has parts at t = {step.time:g} that overlap")
    family, degree, warning = "DG", int(not is_on_cells), field.warning
    if not is_on_cells:
        nodal = np.empty((len(points), values.shape[2]))
        nodal[cells] = values
        rounding = 1e-12 * np.abs(values[np.isfinite(values)]).max(initial=0)  # Between ranks.
        is_continuous = np.allclose(nodal[cells], values, 0, rounding, equal_nan=True)
        family, values = ("Lagrange", nodal[cells]) if is_continuous else (family, values)
    if cells.shape[1] > k:
        from fem_strips.io.read.higher_order import to_dofs

        if found := to_dofs(kind, points[cells[:: len(cells) // SAMPLE + 1]]):
            degree, values = found[0], _converted(found[1], values)
        else:
            lowered = f"its cells of {cells.shape[1]} nodes are no Lagrange cells, {LOWERED}"
            values, warning = values[:, :k], "; ".join(filter(None, [warning, lowered]))
    used, cells = np.unique(cells[:, :k].ravel(), return_inverse=True)
    return StoredField(points[used], cells.reshape(-1, k), values, (family, degree, shape), warning)


def _converted(matrix: Floats, values: Floats) -> Floats:
    """A missing value spoils only those that depend on it."""
    is_missing = (matrix != 0) @ ~np.isfinite(values)
    return np.where(is_missing, np.nan, matrix @ np.nan_to_num(values, posinf=0, neginf=0))


def _joined(path: Path, parts: list[FieldArrays]) -> FieldArrays:
    if not all(part.fits() for part in parts):
        raise ValueError(f"the field in {str(path)!r} does not fit its mesh")
    if len(parts) == 1:
        return parts[0]
    if (
        len(
            {
                (
                    *(array.shape[1] for array in (part.points, part.cells, part.values)),
                    part.shape,
                    part.is_on_cells,
                )
                for part in parts
            }
        )
        > 1
    ):
        raise ValueError(f"the parts of {str(path)!r} differ in their cells or in the field's kind")
    starts = np.cumsum([0, *(len(part.points) for part in parts)])
    return parts[0]._replace(
        points=np.concatenate([part.points for part in parts]),
        cells=np.concatenate([part.cells + k for part, k in zip(parts, starts, strict=False)]),
        values=np.concatenate([part.values for part in parts]),
        has_twin_points=True,
    )


def _unpadded(
    values: Floats, is_by_dolfinx: bool, dimension: int
) -> tuple[Floats, tuple[int, ...] | None]:
    """Without the zeros that make the vectors and tensors of a plane three-dimensional."""
    count, tensor = values.shape[1], [0, 1, 2, 3] if is_by_dolfinx else [0, 1, 3, 4]
    for padded, kept, shape in (3, [0, 1], (2,)), (9, tensor, (2, 2)):
        if dimension == 2 and count == padded and not np.delete(values, kept, axis=1).any():
            return values[:, kept], shape
    return values, {1: None, 9: (3, 3)}.get(count, (count,))
