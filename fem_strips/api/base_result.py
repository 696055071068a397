"""What the results for images and for finite element fields have in common."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fem_strips.geometry.lines import Lines
from fem_strips.image.placement import Placement
from fem_strips.runtime.arrays import Array, Floats

if TYPE_CHECKING:
    from fem_strips.method.run import Outcome


@dataclass(frozen=True, eq=False, repr=False)
class BaseResult:
    """All of this is the same on every rank.

    Attributes:
        strips: Records of `x`, `y`, `angle`, `gradient` and `iteration`, in the order placed.
        history: A record for each solve: `energy`, `strips`, `cg_iterations` and `seconds`.
        polylines: (k, 2) arrays of (x, y). A closed one ends on its first point.
        polyline_strengths: The mean strength along each polyline.
        polyline_widths: The median width of each at half its depth, for the features "dark" and
            "bright". Otherwise None.
        segments: (n, 2, 2): the two ends of each straight piece.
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

    @staticmethod
    def _of(outcome: "Outcome", strips: Array, lines: Lines) -> "BaseResult":
        """`strips` and `lines` are the outcome's, in the result's coordinates."""
        parameters = outcome.parameters.as_dict()
        found = strips, outcome.history, *lines[:4], parameters, outcome.solver
        return BaseResult(*found, polyline_widths=lines.polyline_widths)

    def _moved(self, placement: Placement) -> "BaseResult":
        strips, lines = placement.strips(self.strips), self._lines.moved(placement.points)
        found = strips, self.history, *lines[:4], self.parameters, self.solver
        return BaseResult(*found, polyline_widths=lines.polyline_widths)

    @property
    def _lines(self) -> Lines:
        return Lines._make(getattr(self, name) for name in Lines._fields)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.parameters['method']}: {len(self.strips)} strips, "
            f"{len(self.polylines)} polylines, {len(self.segments)} segments>"
        )
