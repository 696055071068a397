"""Meshes the regions of an outcome, in the coordinates that the command's files have."""

from collections.abc import Callable
from dataclasses import replace

from fem_strips.grid.placement import Placement
from fem_strips.grid.world import World, place_in_world
from fem_strips.meshing.domain import MeshDomain
from fem_strips.meshing.from_regions import to_mesh
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.pipeline.grids.outcome import GridOutcome
from fem_strips.runtime.memory import release_free_memory


def upright_placement(shape: tuple[int, ...]) -> Placement:
    """Place an image so that ParaView shows it upright, with y rising from its last row."""
    return Placement.of(shape, pixel_size=1, origin=(0, 0), y_up=True)


def mesh_of_outcome(
    outcome: GridOutcome,
    options: MeshOptions,
    *,
    in_world: bool,
    report_step: Callable[[str], object],
) -> TaggedMesh:
    """Make triangles for an image, or tetrahedra for a volume. Collective.

    Args:
        outcome: What is to be meshed. Its `root` must be the first rank.
        options: What the user asks of the mesh.
        in_world: Whether to place the mesh by the size or the transform that the file states.
        report_step: Is told the name of each step toward tetrahedra.
    """
    regions = outcome.regions
    if outcome.is_volume:
        domain = _volume_domain(outcome, in_world=in_world)
        release_free_memory()
    else:
        domain = _image_domain(outcome, in_world=in_world)
        regions = replace(regions, borders=outcome.whole_borders)  # One rank makes all triangles.
    return to_mesh(
        domain,
        lambda: regions,
        options,
        has_thin_features=outcome.has_thin_features,
        report_step=report_step,
    )


def _image_domain(outcome: GridOutcome, *, in_world: bool) -> MeshDomain:
    shape = outcome.scaling.full
    if not in_world:
        return MeshDomain.of_image(outcome.comm, upright_placement(shape), world=None)
    placement, world = place_in_world(shape, outcome.reading)
    return MeshDomain.of_image(outcome.comm, placement, world)


def _volume_domain(outcome: GridOutcome, *, in_world: bool) -> MeshDomain:
    source = outcome.source
    assert source.spacing is not None
    world = World.of_source(source) if in_world else None
    return MeshDomain.of_volume(outcome.comm, outcome.scaling.full, source.spacing, world)
