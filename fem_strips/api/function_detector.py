"""Find the edges of a finite element field on its own mesh."""

from typing import Unpack

from dolfinx import fem

from fem_strips.api.base_result import BaseResult
from fem_strips.api.function_result import FunctionResult
from fem_strips.fem.cells import cells_of, require_plane
from fem_strips.fem.components import components, plain_copy, scalar_space, with_components
from fem_strips.fem.expressions import evaluated, mesh_of
from fem_strips.fem.fields import Fields
from fem_strips.fem.smoother import Smoother
from fem_strips.image.levels import checked_range
from fem_strips.method.request import Request, RunOptions
from fem_strips.method.run import Data, run
from fem_strips.runtime.messages import join
from fem_strips.runtime.parallel import extremes, failing_together, require_agreement


def detect_function(
    f: fem.Function,
    *,
    value_range: tuple[float, float] | None = None,
    colour: bool = False,
    **options: Unpack[RunOptions],
) -> FunctionResult:
    """Find the fronts, cracks and interfaces of `f`. Collective over its mesh; changes nothing.

    The options are those of `detect`, in the units of the mesh and of f. Left out, they are what
    they would be for an image whose pixels have the median cell's size and which f's range fills.

    Args:
        f: Real, Lagrange or DG of any degree, scalar or vector, on a plane mesh of triangles or
            quadrilaterals. NaN and infinity are missing data.
        value_range: Stands in for the least and greatest value of f. With it, the steps of a
            simulation share one default β.
        colour: Whether the three components are red, green and blue, which `refined` then weighs
            as it does in an image.

    Raises:
        ValueError: For another kind of mesh or field, or a bad option.
        RuntimeError: If a solve does not converge.
    """
    domain = mesh_of(f)
    comm = domain.comm
    require_plane(domain)
    f = plain_copy(f if isinstance(f, fem.Function) else evaluated(f, domain))
    with failing_together(comm):
        request = Request.of(options)
        value_range = checked_range(value_range)
        if colour and f.ufl_shape != (3,):
            raise ValueError(f"colour=True needs three components, but f has {f.ufl_shape}")
    require_agreement(comm, "the options", (request.shared, value_range, colour))

    smoother = Smoother(domain, scalar_space(f))
    try:
        values = components(f, smoother.data_space)
        ranges = [value_range] if value_range else [extremes(comm, row) for row in values]
        data, cells = Data(values.copy, _span(ranges), is_rgb=colour), cells_of(domain)
        outcome = run(smoother, cells, data, request)
    finally:
        smoother.destroy()
    u = with_components(smoother.space, outcome.u, f.ufl_shape, "u")
    return FunctionResult(
        **vars(BaseResult._of(outcome, join(comm, outcome.strips), outcome.lines(join(comm, cells.boundary)))),
        **Fields.of(f, u, smoother.cell_space, outcome.K, outcome.parameters.kappa)._asdict(),
    )


def _span(ranges: list[tuple[float, float]]) -> float:
    """The widest of the components' ranges. One that is only rounding error counts as flat."""
    span = max(high - low for low, high in ranges)
    size = max(max(abs(low), abs(high)) for low, high in ranges)
    return span if span > 1e-11 * size else size or 1.0
