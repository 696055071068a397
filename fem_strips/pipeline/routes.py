"""The one pipeline. `run` chooses among three routes, and an adapter fits them to the data.

1. Labels and levels are regions already.
2. Phases, grains, networks and particles are found as regions, by a partition. So are the phases
   of scribbles, and a scan whose values fall into a few classes.
3. All else is searched for strips, by the paper's loop.

The first two routes give a `RegionSolution`, whose strips are placed along the borders when they
are first needed. The third gives a `StripSolution`, whose curves or surfaces are closed up into
regions when those are first needed.
"""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

from fem_strips.features.partitions.finding import FoundPartition, find_partition
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.scribbles.classifier import Classifier
from fem_strips.features.scribbles.description import Describer
from fem_strips.features.scribbles.finding import find_scribbled_phases
from fem_strips.features.segmentation import Segmentation
from fem_strips.method.options import Options
from fem_strips.method.parameters import Parameters, complete_parameters
from fem_strips.method.request import Request
from fem_strips.pipeline.border_strips import BorderStrips, DataScales
from fem_strips.pipeline.findings import PlacedStrips
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.mpi.failures import failing_together

NO_SOLVER = {"ksp": "none", "pc": "none"}


@dataclass(frozen=True)
class RegionSolution:
    """Regions that were given or found by a partition, with what a result reports of that run.

    Attributes:
        segmentation: The regions.
        u: The (channels, nodes) smoothed data of a partition. Labels and levels are not smoothed.
        solver: PETSc's names for the `ksp` and the `pc`.
        border_strips: Places strips along the regions' borders.
        classifier: What has told the phases apart, if they were learned from strokes.
    """

    segmentation: Segmentation
    u: Floats | None
    solver: dict[str, str]
    border_strips: BorderStrips
    classifier: Classifier | None = None

    @property
    def parameters(self) -> Parameters:
        return self.border_strips.parameters

    @cached_property
    def strips(self) -> PlacedStrips:
        """This rank's part of the strips along the borders. The first use is collective."""
        return self.border_strips.along(self.segmentation.regions)


class Adapter[Outcome](Protocol):
    """What the routes need from a grid or a mesh, during one run. All methods are collective."""

    comm: MPI.Comm

    @property
    def is_rgb(self) -> bool:
        """Whether the channels are red, green and blue."""

    @property
    def scales(self) -> DataScales:
        """The size of the cells and the span of the values."""

    @property
    def describer(self) -> Describer:
        """What describes the data for a classifier. It lasts as long as the solver does."""

    def may_take_phases(self) -> bool:
        """Tell whether data whose values fall into a few classes are to get phases unasked."""

    def given_regions(self) -> Segmentation | None:
        """Return the regions of labels or levels, or None if the data are not to be read so."""

    def nodal_data(self) -> tuple[NodalField, Floats]:
        """Set the solver up for a partition. Return the nodes and the (channels, nodes) values."""

    def strokes(self, field: NodalField) -> Ints:
        """Return the phase that the user's scribbles give each node, or 0."""

    def regions_of(self, partition: FoundPartition) -> Segmentation:
        """Complete the labels of a partition with borders and a table."""

    def outcome_of(self, solution: RegionSolution) -> Outcome:
        """Put regions together with the data that they were found in."""

    def search(self) -> Outcome:
        """Run the paper's loop, and put its strips together with the data."""


def run[Outcome](adapter: Adapter[Outcome], request: Request) -> Outcome:
    """Find the regions or the edges of the data that the `adapter` holds. Collective.

    Data that are labels, or that are cut at the user's levels, give their regions at once. If the
    user asks for phases, grains, a network or particles, the data are partitioned into those. So is
    a scan that turns out to have a few phases. All other data are searched for strips.
    """
    started = time.perf_counter()
    given = adapter.given_regions()
    solution = None
    if given is not None:
        solution = _given_solution(adapter, request, given, started)
    elif request.finds_partition:
        solution = _partition_solution(adapter, request, started)
    elif adapter.may_take_phases():
        for_phases = replace(request, options={"phases": "auto"})
        solution = _partition_solution(adapter, for_phases, started, needs_few_classes=True)
    if solution is None:
        return adapter.search()

    if request.report is not None:  # It calls the user's callback.
        history = solution.strips.history
        with failing_together(adapter.comm):
            request.report(history)
    return adapter.outcome_of(solution)


def _given_solution[Outcome](
    adapter: Adapter[Outcome], request: Request, given: Segmentation, started: float
) -> RegionSolution:
    """Describe a run that has taken the data for labels or levels, and so has solved nothing."""
    # The result says "labels" even if the data were taken for labels unasked.
    options = request.options | {"feature": "edges" if request.levels else "labels"}
    border_strips = _prepare_border_strips(adapter, options, started, cg_iterations=0)
    return RegionSolution(given, u=None, solver=dict(NO_SOLVER), border_strips=border_strips)


def _partition_solution[Outcome](
    adapter: Adapter[Outcome], request: Request, started: float, *, needs_few_classes: bool = False
) -> RegionSolution | None:
    """Divide the data into phases, grains, the cells of a network, or particles. Collective.

    `started` is the `time.perf_counter` at which the run began.

    Returns:
        None if `needs_few_classes`, and the values do not fall into a few.
    """
    field, values = adapter.nodal_data()
    options = request.options
    scribbles = request.scribbles
    if scribbles is None:
        partition = find_partition(field, values, options, is_rgb=adapter.is_rgb)
    else:
        if not isinstance(scribbles, Classifier):
            scribbles = adapter.strokes(field)
        coarseness = options.get("coarseness") or 1.0
        partition = find_scribbled_phases(field, values, scribbles, adapter.describer, coarseness)
    del values  # The borders need their memory.
    if needs_few_classes and not partition.has_few_classes:
        return None
    segmentation = adapter.regions_of(partition)
    options = options | {"alpha": field.solves.alpha}
    border_strips = _prepare_border_strips(adapter, options, started, field.solves.cg_iterations)
    solver = field.smoother.solver_description
    return RegionSolution(segmentation, partition.u, solver, border_strips, partition.classifier)


def _prepare_border_strips[Outcome](
    adapter: Adapter[Outcome], options: Options, started: float, cg_iterations: int
) -> BorderStrips:
    """Prepare to lay strips along the borders, which is done only if they are asked for.

    This settles their parameters, and notes the iterations and the seconds since `started` for the
    result's history. Collective.
    """
    scales = adapter.scales
    with failing_together(adapter.comm):
        parameters = complete_parameters(
            options, scales.cell_size, scales.nominal_span, scales.dimension
        )
    seconds = adapter.comm.bcast(time.perf_counter() - started)
    return BorderStrips(parameters, scales, cg_iterations, seconds)
