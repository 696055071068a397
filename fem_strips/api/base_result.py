"""What the results have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, Self

from fem_strips.geometry.lines import Lines
from fem_strips.grid.reading import DENSE, for_regions, in_words
from fem_strips.io.archive import has_member, read_archive, write_archive
from fem_strips.io.atomic import PathLike
from fem_strips.regions.polygons import RegionMap
from fem_strips.regions.regions import WholeRegions
from fem_strips.regions.surfaces import Surfaces
from fem_strips.regions.table import Phases, RegionTable
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints

if TYPE_CHECKING:
    from mpi4py import MPI

    import pyvista


_OF_REGIONS = "regions", "region_properties", "phase_properties"


def one_line(kind: str, parameters: dict[str, Any], found: str, *read: str) -> str:
    """How every result prints."""
    return f"<{kind} of {parameters['method']}: {'; '.join([found, *read])}>"


@dataclass(frozen=True, eq=False, repr=False)
class CurveResult:
    """All of this is the same on every rank.

    Attributes:
        strips: Records of `x`, `y`, `angle`, `gradient` and `iteration`, in the order placed.
        history: A record for each solve: `energy`, `strips`, `cg_iterations` and `seconds`.
        polylines: (k, 2) arrays of (x, y). A closed one ends on its first point.
        polyline_strengths: The mean strength along each polyline.
        polyline_widths: The median width of each at half its depth, for the features "dark" and
            "bright". Otherwise None.
        segments: (n, 2, 2): the two ends of each straight stretch.
        segment_strengths: The mean strength along each segment.
        parameters: The values that were used, given or not.
        solver: PETSc's names for the `ksp` and the `pc`.
    """

    strips: Array
    history: Array
    polylines: list[Floats]
    polyline_strengths: Floats
    segments: Floats
    segment_strengths: Floats
    parameters: dict[str, Any]
    solver: dict[str, str]
    polyline_widths: Floats | None = field(default=None, kw_only=True)

    @property
    def _has_thin_lines(self) -> bool:
        return self.polyline_widths is not None

    @property
    def _lines(self) -> Lines:
        return Lines._make(getattr(self, name) for name in Lines._fields)

    @property
    def _found(self) -> str:
        names = "strips", "polylines", "segments"
        return ", ".join(f"{len(getattr(self, name))} {name}" for name in names)


class GridResult(ABC):
    """For the dataclasses of images and of volumes, which are whole on every rank."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    edges: Bools
    parameters: dict[str, Any]
    reading: dict[str, Any]
    phases: Ints | None
    _whole_regions: WholeRegions | None  # If the ranks have found them together.

    @property
    def phase_properties(self) -> Array | None:
        """Records of `phase`, `mean`, `area` or `volume`, `fraction` and `regions`, if any."""
        return None if self._whole_regions is None else self._whole_regions.records.phases

    @property
    def _has_own_regions(self) -> bool:
        return self.phases is not None or "coarseness" in self.parameters

    @property
    def _tints(self) -> Ints | None:
        """What pictures tell apart by colour: the phases, or else regions that were found whole."""
        if self.phases is not None or self._whole_regions is None or not self._has_own_regions:
            return self.phases
        return self._whole_regions.labels

    @property
    def _phases(self) -> Phases | None:
        return None if self._whole_regions is None else self._whole_regions.records.grouping

    @property
    @abstractmethod
    def _found(self) -> str: ...

    @abstractmethod
    def to_pyvista(self) -> "pyvista.MultiBlock": ...

    @property
    def _black_and_white(self) -> tuple[float, float] | None:
        """If f is to be shown as a photograph."""
        return None

    @property
    def _read(self) -> list[str]:
        return in_words(self.reading, self.edges.ndim)

    def __repr__(self) -> str:
        regions, read = self._whole_regions, self._read
        words = [*read, *self._advice] if self._is_default else read
        if regions is not None and self._has_own_regions:
            words = [*regions.records.in_words(), *read]
        return one_line(type(self).__name__, self.parameters, self._found, *words)

    @property
    def _is_default(self) -> bool:
        asked = self.parameters["method"], self.parameters.get("feature", "edges")
        return asked == ("refined", "edges")

    @property
    def _advice(self) -> list[str]:
        """If the regions have been asked for, and there is one in spite of many edges."""
        found = vars(self).get("_regions", self._whole_regions)
        labels = vars(self).get("regions") if found is None else found.labels
        is_busy = labels is not None and labels.max(initial=0) == 1 and self.edges.mean() > DENSE
        return [f"one region; {for_regions()}"] * bool(is_busy)

    def plot(self, screenshot: PathLike | None = None, *, comm: "MPI.Comm | None" = None) -> None:
        """Show the data beside the curves or surfaces, or save that picture as a PNG.

        Collective over `comm`, by default all ranks, of which the first draws.
        """
        from fem_strips.io.write.plotting import show
        from fem_strips.runtime.mpi.communicator import or_world
        from fem_strips.runtime.mpi.failures import on_root

        on_root(or_world(comm), lambda: show(self.to_pyvista(), screenshot, self._black_and_white))

    def save(self, path: PathLike) -> None:
        """Write everything to one .npz file, atomically, for `load`. Not collective."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        regions = values.pop("_whole_regions")
        if self._has_own_regions:  # Other regions follow from the curves or the surfels.
            values |= dict(zip(_OF_REGIONS, (regions.labels, *regions.records), strict=True))
            values |= {f"border_{name}": part for name, part in regions.borders._asdict().items()}
        write_archive(path, values)

    @classmethod
    def _loaded(cls, path: PathLike) -> Self:
        later: dict[str, Any] = {"polyline_widths": None, "reading": {}, "phases": None}
        later["spacing_source"] = None
        names = [each.name for each in fields(cls) if each.name != "_whole_regions"]
        stored = read_archive(path, names, later)
        stored |= {name: tuple(stored[name]) for name in stored.keys() & {"spacing", "value_range"}}
        if has_member(path, "regions"):
            kind = RegionMap if stored["edges"].ndim == 2 else Surfaces
            names = [*_OF_REGIONS, *(f"border_{name}" for name in kind._fields)]
            labels, regions, phases, *borders = read_archive(path, names).values()
            stored["_whole_regions"] = WholeRegions(
                labels, RegionTable(regions, phases), kind(*borders)
            )
        return cls(**stored)
