"""What a result is a view of. It is whole on every rank, and needs neither MPI nor DOLFINx."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fem_strips.features.scribbles.classifier import Classifier
from fem_strips.geometry.lines import Lines
from fem_strips.geometry.strips import SURFEL
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.lazy import Lazy


class PlacedStrips(NamedTuple):
    """The strips of a run, or a rank's part of them. In three dimensions they are plates.

    Attributes:
        records: The strips. The ranks' parts, end to end, are in the order in which they were
            placed.
        edgels: The short edge or surface elements that they stand for, from which curves are traced
            and edges are drawn. They are left out where no view needs them any more.
        history: A record for each solve, the same on every rank.
    """

    records: Array
    edgels: Array
    history: Array


def no_edgels() -> Array:
    """Return an empty array of the records for short elements of an edge or a surface."""
    return np.empty(0, SURFEL)


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """The strips and the regions of one run.

    A route finds one of the two, and the other is derived from it when a user first asks. That
    does not communicate, so one rank alone may ask.

    Attributes:
        parameters: The values that were used, given or not.
        solver: PETSc's names for the `ksp` and the `pc`.
        reading: How the data were read, and what their file states.
        was_searched: Whether the strips came first. Otherwise the regions did.
        regions: The regions, with the borders of all ranks.
        strips: The strips of all ranks.
        lines: The polylines and segments. In three dimensions there are none.
        sheets: The surface elements of thin sheets, with their widths, if such were searched for.
        classifier: What has told the phases apart, if they were learned from strokes.
    """

    parameters: dict[str, Any]
    solver: dict[str, str]
    reading: dict[str, Any]
    was_searched: bool
    regions: Lazy[Regions]
    strips: Lazy[PlacedStrips]
    lines: Lazy[Lines]
    sheets: Array = field(default_factory=no_edgels)
    classifier: Classifier | None = None

    @property
    def has_thin_features(self) -> bool:
        """Whether the curves or the surfaces are the centres of thin lines or sheets."""
        if not self.was_searched:
            return False
        return len(self.sheets) > 0 or self.lines().polyline_widths is not None
