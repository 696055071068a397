"""The steps that carry a function onto another mesh.

The new function interpolates the old one. Where that has two values at a point, a cell takes the
one on its own side. The two meshes seldom have a crack at exactly the same place, so a node on one
face may lie just across the old crack. The segment to such a node from the far side of its cell
leaves the old mesh, and the node then gets the nearest value on the side where that segment began.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fem_strips.fem.cells import require_supported_mesh
from fem_strips.fem.components import plain_copy
from fem_strips.fem.expressions import mesh_of, nodal_copy
from fem_strips.meshing.transfer.conservation import conserving
from fem_strips.meshing.transfer.own_cells import NUDGE
from fem_strips.meshing.transfer.sampling import FunctionSampler
from fem_strips.meshing.transfer.target import TargetSpace
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.mpi.failures import failing_together, require_agreement
from fem_strips.runtime.mpi.statistics import extremes


def require_transferable(f: Any, space: Any, conserve: Any) -> None:
    """Raise a ValueError on every rank unless f can be carried into `space`. Collective."""
    if not isinstance(space, fem.FunctionSpace):
        raise ValueError(f"V must be a dolfinx.fem.FunctionSpace, not {type(space).__name__}")
    new_mesh = space.mesh
    with failing_together(new_mesh.comm):
        old_mesh = mesh_of(f)
        if old_mesh.comm.Compare(new_mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError(
                "the meshes of f and V must be on the same communicator, but they are on different "
                f"ones, of {old_mesh.comm.size} and {new_mesh.comm.size} ranks"
            )
        if old_mesh.topology.dim != new_mesh.topology.dim:
            raise ValueError(
                f"f lies on a mesh in {old_mesh.topology.dim}-D, "
                f"and V on one in {new_mesh.topology.dim}-D"
            )
        old_shape = _shape_of(f.function_space) if isinstance(f, fem.Function) else f.ufl_shape
        if old_shape != _shape_of(space):
            raise ValueError(
                f"the values of f have the shape {old_shape}, and those of V {_shape_of(space)}"
            )
        if space.component():
            raise ValueError("V is a part of another space: pass V.collapse()[0]")
        if not isinstance(conserve, bool | np.bool_):
            raise ValueError(f"conserve must be True or False, not {conserve!r}")
    require_agreement(new_mesh.comm, "conserve", bool(conserve))
    require_supported_mesh(old_mesh)
    require_supported_mesh(new_mesh)


def carried(f: Any, space: fem.FunctionSpace, conserve: bool) -> fem.Function:
    """Carry a Function or a UFL expression into a `space` on another mesh. Collective.

    Raises:
        ValueError: If the new mesh reaches too far beyond the old one.
    """
    if space.ufl_element().is_mixed:
        return _carried_in_parts(f, space, conserve)
    if isinstance(f, fem.Function):
        f = plain_copy(f)

    sampler = FunctionSampler(nodal_copy(f, space.ufl_element().embedded_superdegree))
    target = TargetSpace.of(space)
    probes = target.probes()
    samples = _nearest_samples(sampler, target, probes)
    is_across = _move_to_own_sides(samples, sampler, target, probes)

    values = samples["value"]
    is_trusted = np.isfinite(values).all(axis=(1, 2)) & ~is_across
    precedence = target.precedence(is_trusted)
    if conserve:
        values = conserving(f, target, values, precedence)
    return target.function(values, precedence)


def _shape_of(space: fem.FunctionSpace) -> Any:
    """Return the shape of a space's values, or for a mixed space a list of those of its parts."""
    if space.ufl_element().is_mixed:
        return [_shape_of(space.sub(part)) for part in range(space.num_sub_spaces)]
    return tuple(space.value_shape)


def _carried_in_parts(f: fem.Function, space: fem.FunctionSpace, conserve: bool) -> fem.Function:
    """Carry each part of a function in a mixed space by itself. Collective."""
    u = fem.Function(space)
    for part in range(space.num_sub_spaces):
        part_space, dofs = space.sub(part).collapse()
        u.x.array[np.ravel(dofs)] = carried(f.sub(part).collapse(), part_space, conserve).x.array
    return u


def _nearest_samples(sampler: FunctionSampler, target: TargetSpace, probes: Floats) -> Array:
    """Sample at each of the target's points, or as near to it as the old mesh is. Collective.

    The `probes` are those points, each moved a little into its cell.

    Returns:
        The records of the `sampler`, shaped (cells, points of a cell).
    """
    comm = target.space.mesh.comm
    cell_count, points_per_cell, dimension = target.points.shape
    points = target.points.reshape(-1, dimension)
    samples = sampler.inside(points, probes.reshape(-1, dimension))

    outside = np.flatnonzero(np.isinf(samples["cost"]))
    cells = outside // points_per_cell
    diameters = target.cells.diameters[cells]
    _, reach = extremes(comm, diameters)
    nearest = sampler.nearest(points[outside], target.inner_points(cells), reach)
    samples[outside] = nearest

    # Each mesh may miss a curved boundary by up to half of its cell.
    is_far = nearest["cost"] > (diameters + nearest["diameter"]) / 2
    _require_no_far_points(comm, points[outside[is_far]])
    return samples.reshape(cell_count, points_per_cell)


def _require_no_far_points(comm: MPI.Comm, far_points: Floats) -> None:
    """Raise a ValueError that names the same point on all ranks, if any has one. Collective."""
    own_example: list[float] = max(far_points.tolist(), default=[])
    example = comm.allreduce(own_example, max)
    if example:
        place = ", ".join(f"{x:g}" for x in example)
        raise ValueError(
            f"the mesh of V reaches more than a cell outside that of f, for example at ({place})"
        )


def _move_to_own_sides(
    samples: Array, sampler: FunctionSampler, target: TargetSpace, probes: Floats
) -> Bools:
    """Replace the `samples` that were taken across a crack from their cells. Collective.

    Returns:
        For each cell, whether it had such a sample.
    """
    touching, steps = target.steps_inward()
    rows, points = np.nonzero(steps.any(axis=2))
    cells = touching[rows]
    on_own_side = sampler.before_exit(
        starts=probes[cells, points] + (1 - NUDGE) * steps[rows, points],
        ends=samples["inside"][cells, points],
        points=target.points[cells, points],
    )
    leaves = np.isfinite(on_own_side["cost"])
    samples[cells[leaves], points[leaves]] = on_own_side[leaves]

    is_across = np.zeros(len(samples), bool)
    is_across[cells[leaves]] = True
    return is_across
