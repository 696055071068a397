"""What the results for images and for volumes have in common."""

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

from fem_strips.api.base_result import BaseResult
from fem_strips.api.storage import save_findings
from fem_strips.grid.summary import BUSY_EDGE_FRACTION, advice_on_regions
from fem_strips.io.atomic import PathLike
from fem_strips.pipeline.grids.findings import GridFindings
from fem_strips.regions.tracking.snapshot import Snapshot
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.mpi.communicator import Comm, comm_or_default
from fem_strips.runtime.mpi.failures import on_root

if TYPE_CHECKING:
    import pyvista


class GridResult(BaseResult):
    """A result whose arrays have a value for each pixel or voxel, and are whole on every rank."""

    _findings: GridFindings

    @property
    def image(self) -> Array:
        """A copy of the input. That of a volume is float64, with NaN where data are missing."""
        return self._findings.arrays.image

    @property
    def smooth(self) -> Floats:
        """The smoothed data u, as float64 in the input's shape and units, and NaN if missing."""
        return self._findings.arrays.smooth

    @property
    def value_range(self) -> tuple[float, float]:
        """The values that were taken for black and white."""
        return self._findings.arrays.value_range

    @property
    def edges(self) -> Bools:
        """The pixels on the edges, or the voxels on the surfaces, in lines one of them thin."""
        return self._findings.edge_arrays().edges

    @property
    def regions(self) -> Ints:
        """The label of each pixel or voxel, as int32 from 1, and 0 where data are missing."""
        findings = self._findings
        labels = findings.regions().labels
        if "bridged" in findings.reading:  # The regions run on through dropouts, as a mesh does.
            return labels * findings.arrays.u_source().present()
        return labels

    @cached_property
    def phases(self) -> Ints | None:
        """The phase of each pixel or voxel, as `regions` has its label, or None if there are none.

        Phases count from 1 for the lowest value.
        """
        return None if self._phase_map is None else self._phase_map.at(self.regions)

    def save(self, path: PathLike) -> None:
        """Write everything to one .npz file, atomically, for `load`. Not collective."""
        save_findings(path, self._findings)

    def plot(self, screenshot: PathLike | None = None, *, comm: Comm | None = None) -> None:
        """Show the data beside the curves or surfaces, or save that picture as a PNG.

        Collective over `comm`, by default all ranks, of which the first draws.
        """
        from fem_strips.io.pictures.plotting import show

        on_root(
            comm_or_default(comm),
            lambda: show(self.to_pyvista(), screenshot, self._photograph_range),
        )

    @abstractmethod
    def to_pyvista(self) -> "pyvista.MultiBlock":
        """Return the arrays with the curves or the surfaces, as pyvista's blocks."""

    def _snapshot(self) -> Snapshot:
        return Snapshot.of_grid(self._findings.regions(), self._findings.arrays.voxel)

    @property
    def _photograph_range(self) -> tuple[float, float] | None:
        """The values of black and white if the data are to be shown as a photograph, else None."""
        return None

    @property
    def _tints(self) -> Ints | None:
        """The numbers by which a preview colours the pixels: their phases, or else their labels.

        It is None after a search, whose preview shows only the curves.
        """
        if self._findings.was_searched:
            return None
        return self.regions if self.phases is None else self.phases

    def _advice(self) -> list[str]:
        """Suggest the options for regions, if the default search has found just one in busy data.

        Printing a result does not close up its regions, so this waits until they were asked for.
        """
        if not self._findings.regions.is_ready:
            return []
        if self.regions.max(initial=0) == 1 and self.edges.mean() > BUSY_EDGE_FRACTION:
            return [f"one region; {advice_on_regions()}"]
        return []

    @abstractmethod
    def _strips_in_words(self) -> str:
        """Count the strips and the curves, or the plates."""

    @abstractmethod
    def _reading_in_words(self) -> list[str]:
        """Say how the data were read."""

    def _in_words(self) -> list[str]:
        words = [self._strips_in_words()]
        table = self._table_unless_searched
        if table is not None:
            words.append(table.in_words())
        words += self._reading_in_words()

        is_refined = self.parameters["method"] == "refined"
        if self._findings.was_searched and is_refined and self.parameters["feature"] == "edges":
            words += self._advice()
        return words
