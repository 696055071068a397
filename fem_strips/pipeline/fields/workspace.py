"""What is built for the fields of one function space, and kept from one field to the next."""

from fem_strips.features.scribbles.description import Describer
from fem_strips.fem.cells import cells_of
from fem_strips.fem.components import Function, Space
from fem_strips.fem.fields import coordinates_of
from fem_strips.method.options import DEFAULT_METHOD, Options
from fem_strips.pipeline.fields.search import FieldSearch
from fem_strips.pipeline.fields.search_mesh import SearchMesh, divisions_for, stretched_cell_width
from fem_strips.pipeline.fields.transferred_search import TransferredSearch

# The options whose values hold a length. They would change their meaning on an evened mesh, which
# is a copy whose nodes were moved until its cells are about as wide as long.
LENGTH_OPTIONS = {"alpha", "beta", "epsilon", "delta", "width", "threshold"}


class FieldWorkspace:
    """The cells, solvers and search meshes for one `space`, whose mesh must stay in place.

    Everything is collective, and the owner calls `close`.

    Attributes:
        cells: This rank's cells of the mesh.
        coordinates: A copy of the positions of its nodes.
        own_search: The search on that mesh itself, whose solver also serves partitions.
        describer: Describes a field for the classifier of scribbles.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.cells = cells_of(space.mesh)
        self.coordinates = coordinates_of(space.mesh)
        self.own_search = FieldSearch(space, self.cells)
        self.describer = Describer()
        self._stretched_width = stretched_cell_width(self.cells)
        # The keys say into how many parts the edges are divided, and whether the cells are evened.
        self._searches: dict[tuple[int, bool], FieldSearch | TransferredSearch] = {
            (1, False): self.own_search
        }

    @property
    def resolution(self) -> float:
        """The shortest length that the mesh resolves: a typical cell, or a thin one's width."""
        if self._stretched_width is None:
            return self.cells.typical_size
        return min(self._stretched_width, self.cells.typical_size)

    def search_for(
        self, f: Function, options: Options, span: float
    ) -> FieldSearch | TransferredSearch:
        """Return the search on the mesh that suits f, whose values have this `span`.

        That is usually f's own mesh. It is a finer copy if f has a higher degree and its values at
        the vertices miss its detail. It is a copy with moved nodes if the cells are stretched. Only
        the method "refined", which is the default, uses such copies.
        """
        if options.get("method", DEFAULT_METHOD) != "refined":
            return self.own_search
        divisions = divisions_for(f, span)
        needs_true_shape = options.keys() & LENGTH_OPTIONS or options.get("feature") == "straight"
        evens = self._stretched_width is not None and not needs_true_shape
        if (divisions, evens) not in self._searches:
            self._searches[divisions, evens] = self._new_search(f, divisions, evens=evens)
        return self._searches[divisions, evens]

    def _new_search(
        self, f: Function, divisions: int, *, evens: bool
    ) -> FieldSearch | TransferredSearch:
        mesh = SearchMesh(f, self.cells, divisions, evens=evens)
        if divisions == 1 and mesh.stretch is None:  # The cells could not be evened.
            return self.own_search
        return TransferredSearch(mesh, self.space, unit=self.resolution / divisions)

    def close(self) -> None:
        """Free the solvers."""
        for search in self._searches.values():
            search.close()
