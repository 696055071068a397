"""Fits the routes of `pipeline/routes.py` to an image or a volume."""

import math
from dataclasses import replace

import numpy as np

from fem_strips.features.colour import colour_matrix_for
from fem_strips.features.filling import fill
from fem_strips.features.given.in_grids import given_in_grid
from fem_strips.features.given.recognition import is_busy
from fem_strips.features.partitions.blank_areas import find_blank_nodes
from fem_strips.features.partitions.finding import FoundPartition
from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.scribbles.description import Describer
from fem_strips.features.segmentation import Segmentation
from fem_strips.features.task import SearchData, WeightedData
from fem_strips.fem.data_weight import DataWeight
from fem_strips.grid.block import Block, RawBlock, prepare_block, read_block
from fem_strips.grid.repair.dropouts import count_dropouts
from fem_strips.grid.repair.padding import with_padding
from fem_strips.grid.repair.transparency import with_background
from fem_strips.grid.scaling import Scaling
from fem_strips.grid.source import Source
from fem_strips.grid.weights import read_weights
from fem_strips.io.checkpoint import Checkpoint
from fem_strips.io.pixel_sums import PixelSums, pixel_sums
from fem_strips.io.read.scribbles import read_strokes
from fem_strips.method.options import require_search, require_solve_for_weight
from fem_strips.method.parameters import GREY_LEVELS
from fem_strips.method.request import Request
from fem_strips.pipeline import routes
from fem_strips.pipeline.advice import one_warning
from fem_strips.pipeline.border_strips import DataScales
from fem_strips.pipeline.grids.outcome import GridOutcome
from fem_strips.pipeline.grids.warnings import search_warning
from fem_strips.pipeline.grids.workspace import GridWorkspace
from fem_strips.pipeline.routes import RegionSolution
from fem_strips.pipeline.strip_search import StripSolution, search_strips
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.regions.in_grids import graph_of_block, regions_in_grid
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.failures import failing_together

# Extreme values on less than this fraction of the pixels are outliers. More are a phase of their
# own, or particles.
MAX_OUTLIER_FRACTION = 1e-4


def run_on_grid(
    workspace: GridWorkspace,
    source: Source,
    scaling: Scaling,
    request: Request,
    *,
    root: int | None,
    checkpoint: Checkpoint | None = None,
) -> GridOutcome:
    """Find the edges or the regions of an image or a volume, each rank in its block. Collective.

    Args:
        workspace: Has the mesh and the solver of an earlier run, if there was one.
        source: The data, from which each rank reads its own block.
        scaling: How far a search is to reduce them first.
        request: What the user asks for.
        root: The one rank on which the outcome is to gather whole things, or None for all.
        checkpoint: The file that a search goes on from, and saves its state to.
    """
    comm = workspace.comm
    # Decide which pixels are missing: transparent ones may not be, and a scan's padding is.
    source = with_background(comm, source)
    if request.repairs_faults and request.options.get("feature") != "labels":
        source = with_padding(comm, source)
    is_reduced = not scaling.is_identity
    with failing_together(comm):  # Only a search for strips can work on a reduced copy.
        require_search(request.options, "scale", is_reduced)
        if source.has_weight:
            require_solve_for_weight(request.options)
    adapter = GridAdapter(workspace, source, scaling, request, root, checkpoint)
    return routes.run(adapter, request)


class GridAdapter:
    """The `routes.Adapter` for one run on a grid, with the arguments of `run_on_grid`."""

    # This rank's pixels. They are set by `given_regions` if that finds regions, and otherwise by
    # `nodal_data` or `search`. All other methods need them.
    _block: Block

    def __init__(
        self,
        workspace: GridWorkspace,
        source: Source,
        scaling: Scaling,
        request: Request,
        root: int | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.comm = workspace.comm
        self._workspace = workspace
        self._source = source
        self._scaling = scaling
        self._request = request
        self._root = root
        self._checkpoint = checkpoint
        self._unreduced = Scaling.of(scaling.full, scale=None)
        # What `given_regions` has read in vain, kept so that it is not read twice.
        self._already_read: RawBlock | None = None
        self._is_read_for_solver = False
        # The user's weights of this rank's pixels, and the data that `_fill_gaps` makes of them.
        self._weights = read_weights(self.comm, source, scaling) if source.has_weight else None
        self._weighted: WeightedData | None = None
        # The checksums of the data, once something has called for them.
        self._sums: PixelSums | None = None

    @property
    def is_rgb(self) -> bool:
        """Whether there are three channels, which are then taken for red, green and blue."""
        return bool(self._block.values.shape[-1] == 3)

    @property
    def scales(self) -> DataScales:
        """The mean side of a pixel or voxel, and the span of the values from black to white."""
        dimension = len(self._scaling.full)
        cell_size = math.prod(self._source.spacing or (1.0,)) ** (1 / dimension)
        black, white = self._block.value_range
        return DataScales(dimension, cell_size, span=float(white - black), nominal_span=GREY_LEVELS)

    @property
    def describer(self) -> Describer:
        """That of the workspace for an image. A volume's regions need the memory of its own."""
        return Describer() if self._source.layout.is_volume else self._workspace.describer

    def may_take_phases(self) -> bool:
        """Tell whether the data are a scan, and nothing calls for a search. Collective."""
        is_scan = len(self._scaling.full) == 3
        if not (is_scan and self._request.may_take_phases and self._checkpoint is None):
            return False
        if self._source.has_weight:  # What is filled in has no noise, and would seem a class.
            return False
        self._read_for_solver()
        # Only a search bridges voxels that are missing at random.
        return not count_dropouts(self.comm, self._block.partition, self._block.values)

    def given_regions(self) -> Segmentation | None:
        """Return the regions of a label image, or those between the user's levels, or else None.

        They are looked for in the values as they are stored, and at their full size. If there are
        regions, this also sets `_block`. Collective.
        """
        comm = self.comm
        source = self._source
        request = self._request
        with failing_together(comm):
            may_hold_regions = request.gives_regions or self._may_be_labels()
        if not may_hold_regions:
            return None

        raw = read_block(comm, source, self._unreduced)
        if not self._scaling.is_identity:
            request = replace(request, is_reduced=True)
        given = given_in_grid(comm, source, raw.partition, raw.held(comm.rank), request)
        if given is None:
            self._already_read = raw if self._scaling.is_identity else None
            return None

        block = self._prepare_block(raw, repairs_faults=False)
        reading = {name: fact for name, fact in block.reading.items() if name != "extreme"}
        phases = given.regions.table.phases
        if phases is not None and not request.levels:
            reading["labels"] = len(phases)
        self._block = replace(block, reading=reading)
        return given

    def _may_be_labels(self) -> bool:
        """Tell from a glance whether the data may be labels, though no option says so."""
        if self._source.has_weight or not self._request.may_take_labels:
            return False
        is_boolean = self._source.kind == "b"
        return is_boolean or not is_busy(self._source)

    def nodal_data(self) -> tuple[NodalField, Floats]:
        """Read `_block`, and set the solver up on a mesh whose nodes are its pixels. Collective.

        Returns:
            Those nodes, and a new array of their (channels, nodes) values, with outliers clipped.
        """
        self._read_for_solver()
        grid = self._workspace.grid
        smoother = self._workspace.smoother
        block = self._block
        has_data = grid.to_dofs(np.isfinite(block.values[..., 0]))
        smoother.prepare(has_data, self._request.petsc_options)
        low, high = _clipping_range(block, self._request)
        return self._nodal_field(), _node_rows(block).T.clip(low, high, dtype=float)

    def strokes(self, field: NodalField) -> Ints:
        """Read the user's scribbles on this rank's pixels, and note any colours. Collective."""
        strokes = read_strokes(self.comm, self._request.scribbles, self._source)
        self._source = self._source.with_warnings(*strokes.warnings)
        if strokes.colours is not None:
            reading = self._block.reading | {"stroke_colours": strokes.colours}
            self._block = replace(self._block, reading=reading)
        return strokes.phases.ravel()

    def regions_of(self, partition: FoundPartition) -> Segmentation:
        """Complete the labelled pixels of a `partition` with borders and a table. Collective.

        The block's own `partition` is another thing: the division of the grid among the ranks.
        """
        block = self._block
        labelling = partition.labelling
        assert isinstance(labelling.graph, GridGraph)
        regions = regions_in_grid(
            labelling.graph,
            block.partition,
            self._source,
            labels=labelling.labels,
            values=_node_rows(block),
            phases=partition.phases,
            # Borders that merely follow the stairs of the pixels are replaced by smooth ones.
            borders=None if partition.has_stairs else labelling.borders(),
        )
        if partition.phases is not None and not self._request.finds_partition:
            reading = block.reading | {"phases": partition.phases.phase_count}
            self._block = replace(block, reading=reading)
        return Segmentation(regions, block.warning or partition.warning)

    def outcome_of(self, solution: RegionSolution) -> GridOutcome:
        """Put regions together with this rank's pixels, their smoothed values u, and a warning."""
        block = self._block
        u = block.values if solution.u is None else solution.u.T.reshape(block.values.shape)
        warning = one_warning(*self._source.declared.warnings, solution.segmentation.warning)
        return self._outcome(self._unreduced, solution, u, warning)

    def search(self) -> GridOutcome:
        self._read_for_solver()
        if self._request.repairs_faults:
            self._block = self._block.with_dropouts_bridged(self.comm)
        workspace = self._workspace
        block = self._block
        state = None
        save = None
        if self._checkpoint is not None:
            self._sums = self._sums or pixel_sums(self.comm, block)
            state = self._checkpoint.load(block.partition.size, self._sums)
            save = self._checkpoint.save
        data = self._in_grey_levels()
        solution = search_strips(
            workspace.smoother, workspace.cells, data, self._request, state, save
        )
        warning = search_warning(self._source, block, solution)
        u = block.without_dropouts(self._in_own_units(solution.u), np.nan)
        return self._outcome(self._scaling, solution, u, warning)

    def _outcome(
        self,
        scaling: Scaling,
        solution: StripSolution | RegionSolution,
        u: Floats,
        warning: str | None,
    ) -> GridOutcome:
        return GridOutcome(
            comm=self.comm,
            root=self._root,
            source=self._source,
            scaling=scaling,
            block=self._block,
            solution=solution,
            u=u,
            warning=warning,
            known_sums=self._sums,
        )

    def _read_for_solver(self) -> None:
        """Set `_block` to this rank's pixels after any `scale`, and build its mesh. Collective."""
        if self._is_read_for_solver:  # A search follows a partition that found no few phases.
            return
        self._is_read_for_solver = True
        raw = self._already_read or read_block(self.comm, self._source, self._scaling)
        self._already_read = None
        self._block = self._prepare_block(raw, repairs_faults=self._request.repairs_faults)
        del raw  # The mesh needs its memory.
        self._workspace.prepare(self._scaling.reduced, self._source.spacing)
        if self._weights is not None:
            self._fill_gaps(self._weights)

    def _fill_gaps(self, weights: Floats) -> None:
        """Fill `_block` in where its pixels' `weights` are low, and set `_weighted`. Collective."""
        workspace = self._workspace
        grid = workspace.grid
        block = self._block
        weight = DataWeight.at_dofs(grid.space, grid.to_dofs(weights))
        f = grid.to_dofs(block.values)
        options = self._request.petsc_options
        blended, to_weigh = fill(workspace.smoother, workspace.cells, f, weight, options)
        self._block = block.with_filled_values(self.comm, grid.to_block(blended))
        # The filled values vary a little with the ranks, so the data are known by the given ones.
        self._sums = pixel_sums(self.comm, replace(block, values=block.values + weights[..., None]))

        def values() -> Floats:
            with_dropouts_bridged = grid.to_dofs(self._block.values)
            f = np.where(np.isnan(to_weigh), with_dropouts_bridged, to_weigh)
            return _to_grey_levels(f, block.value_range)

        self._weighted = WeightedData(values, weight.of_cells)

    def _prepare_block(self, raw: RawBlock, *, repairs_faults: bool) -> Block:
        """Find black and white, and if asked repair faults such as hot pixels. Collective."""
        colour_matrix = colour_matrix_for(self._request.options.get("feature"))
        return prepare_block(
            self.comm, self._source, raw, colour_matrix, repairs_faults=repairs_faults
        )

    def _nodal_field(self) -> NodalField:
        """Make the field whose nodes are the pixels of `_block`."""
        workspace = self._workspace
        graph = graph_of_block(self.comm, self._block.partition, self._block.values)
        return NodalField.on_grid(graph, workspace.grid, workspace.smoother, self._request.kappa)

    def _blank_dofs(self) -> Bools | None:
        """Mark the dofs in the block's blank areas, or return None if there is none. Collective."""
        if not self._request.repairs_faults:
            return None
        field = self._nodal_field()
        is_blank = find_blank_nodes(field, _node_rows(self._block).T)
        return None if is_blank is None else field.to_dofs(is_blank)

    def _in_grey_levels(self) -> SearchData:
        """Present the block to a search, with black as 0 and white as `GREY_LEVELS`. Collective."""
        block = self._block
        grid = self._workspace.grid
        black, white = block.value_range
        grey_level = (white - black) / GREY_LEVELS
        return SearchData(
            values=lambda: _to_grey_levels(grid.to_dofs(block.values), block.value_range),
            span=GREY_LEVELS,
            is_rgb=self.is_rgb,
            max_contrast=block.max_contrast / grey_level,
            artefact_step=block.reading.get("jpeg_step", 0) / grey_level,
            is_blank=self._blank_dofs(),
            weighted=self._weighted,
        )

    def _in_own_units(self, u_in_grey_levels: Floats) -> Floats:
        """Give u the shape and the units of the block's values. This may overwrite the argument."""
        grid = self._workspace.grid
        black, white = self._block.value_range
        u = grid.to_block(u_in_grey_levels)
        u *= (white - black) / GREY_LEVELS
        u += black
        # A pixel whose neighbours are all missing keeps its own value.
        touches_data = self._workspace.smoother.touches_data
        if not touches_data.all():
            np.copyto(u, self._block.values, where=~grid.to_block(touches_data[None]))
        return u


def _to_grey_levels(f: Floats, value_range: tuple[float, float]) -> Floats:
    """Map black to 0 and white to `GREY_LEVELS`, in place."""
    black, white = value_range
    f -= black
    f /= (white - black) / GREY_LEVELS
    return f


def _node_rows(block: Block) -> Floats:
    """View the values of a block as (nodes, channels)."""
    return block.values.reshape(-1, block.values.shape[-1])


def _clipping_range(block: Block, request: Request) -> tuple[float, float]:
    """Choose the range to which the values are clipped before they are divided into regions.

    It is the user's `value_range`, if there is one. Otherwise only a very few values that lie far
    beyond black and white are clipped, since they would drown the contrast of the rest.
    """
    black, white = block.value_range
    if request.has_range:
        return black, white
    extreme_count = block.reading.get("extreme", 0)
    are_outliers = 0 < extreme_count < MAX_OUTLIER_FRACTION * math.prod(block.partition.size)
    if request.repairs_faults and are_outliers:
        return 2 * black - white, 2 * white - black  # One span beyond black and white.
    return -math.inf, math.inf
