"""Find the edges of a finite element field on its own mesh."""

from contextlib import AbstractContextManager
from typing import Any, Unpack

import numpy as np
from dolfinx import fem

from fem_strips.api.function_result import FunctionResult
from fem_strips.api.solid_result import SolidResult
from fem_strips.features.task import Data
from fem_strips.fem.boundary import boundary_facets
from fem_strips.fem.cells import cells_of, require_cells
from fem_strips.fem.components import (
    components,
    plain_copy,
    require_nodal,
    scalar_space,
    with_components,
)
from fem_strips.fem.expressions import evaluated, mesh_of, space_for
from fem_strips.fem.fields import Fields
from fem_strips.fem.smoother import Smoother
from fem_strips.geometry.lines import Lines
from fem_strips.geometry.regions.region_map import RegionMap
from fem_strips.grid.levels import checked_range
from fem_strips.meshing.field_regions import PlaneRegions, SolidRegions
from fem_strips.method.options import require_for_solids
from fem_strips.method.request import Request, RunOptions
from fem_strips.pipeline.solution import run
from fem_strips.runtime.messages import join
from fem_strips.runtime.parallel import extremes, failing_together, require_agreement

type Field = fem.Function | Any  # Or a UFL expression.


class FieldOptions(RunOptions, total=False):
    value_range: tuple[float, float] | None
    colour: bool


def detect_function(f: Field, **options: Unpack[FieldOptions]) -> FunctionResult:
    """Find the fronts, cracks and interfaces of `f`. Collective over its mesh; changes nothing.

    The options are those of `detect`, in the units of the mesh and of f. Left out, they are what
    they would be for an image whose pixels have the size of the cells and which f's range fills.

    Args:
        f: A real Function, Lagrange or DG of any degree, or a UFL expression. It is a scalar, a
            vector or a tensor, on a plane mesh of triangles or quadrilaterals, or on tetrahedra or
            hexahedra. There the result has `plates` and `surfaces`. NaN and infinity are missing
            data.
        value_range: Stands in for the least and greatest value of f. With it, the steps of a
            simulation share one default β.
        colour: Whether the three components are red, green and blue, which `refined` then weighs
            as it does in an image.

    Raises:
        ValueError: For another kind of mesh or field, or a bad option.
        RuntimeError: If a solve does not converge.
    """
    require_cells(mesh_of(f))
    f = plain_copy(f) if isinstance(f, fem.Function) else evaluated(f, space_for(f))
    with FunctionDetector(f.function_space) as detector:
        return detector._detect(f, options)


class FunctionDetector(AbstractContextManager["FunctionDetector"]):
    """Keeps the matrices and the solver between fields in the space `V`, as in a time loop.

    See `detect_function` for the options. Construction, calls and `destroy` are collective. Use it
    in a `with` block, or call `destroy`.
    """

    def __init__(self, V: fem.FunctionSpace, **options: Unpack[FieldOptions]) -> None:
        if not isinstance(V, fem.FunctionSpace):
            raise ValueError(f"V must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
        require_cells(V.mesh)
        self._space = V = V.collapse()[0] if V.component() else V
        require_nodal(V)
        self._options = options
        self._checked(options)
        self._smoother: Smoother | None = None
        self._set_up()

    def _set_up(self) -> None:
        self.destroy()
        domain = self._space.mesh
        self._smoother = Smoother(domain, scalar_space(self._space))
        self._cells, self._nodes = cells_of(domain), domain.geometry.x.copy()
        self._walls = join(domain.comm, self._cells.boundary) if domain.topology.dim == 2 else None

    def __call__(self, f: Field, **options: Unpack[FieldOptions]) -> FunctionResult:
        """The edges of one field. `options` replace the detector's own for this call.

        A UFL expression, or a Function of another space on the same mesh, is interpolated into V.
        """
        if self._smoother is None:
            raise ValueError("this FunctionDetector has been destroyed")
        V, domain = self._space, self._space.mesh
        if mesh_of(f).ufl_domain() is not domain.ufl_domain():
            raise ValueError("f lies on another mesh than this FunctionDetector's")
        if f.ufl_shape != (shape := tuple(V.ufl_element().reference_value_shape)):
            raise ValueError(f"this FunctionDetector is for the shape {shape}, not {f.ufl_shape}")
        if domain.comm.allreduce(not np.array_equal(domain.geometry.x, self._nodes)):
            self._set_up()  # The mesh has moved.
        is_own = isinstance(f, fem.Function) and f.function_space == V
        return self._detect(plain_copy(f) if is_own else evaluated(f, V), self._options | options)

    def _checked(self, options: FieldOptions) -> tuple[Request, tuple[float, float] | None, bool]:
        comm, shape = self._space.mesh.comm, tuple(self._space.ufl_element().reference_value_shape)
        rest: Any = dict(options)
        with failing_together(comm):
            value_range = checked_range(rest.pop("value_range", None))
            colour, request = rest.pop("colour", False), Request.of(rest)
            if self._space.mesh.topology.dim == 3:
                require_for_solids(request.options)
            if colour and shape != (3,):
                raise ValueError(f"colour=True needs three components, but f has {shape}")
        require_agreement(comm, "the options", (request.shared, value_range, colour))
        return request, value_range, colour

    def _detect(self, f: fem.Function, options: FieldOptions) -> FunctionResult:
        """`f` becomes the result's."""
        smoother, cells, comm = self._smoother, self._cells, self._cells.comm
        assert smoother is not None
        request, value_range, colour = self._checked(options)
        values = components(f, smoother.data_space)
        ranges = [value_range] if value_range else [extremes(comm, row) for row in values]
        solution = run(smoother, cells, Data(values.copy, _span(ranges), is_rgb=colour), request)

        u = with_components(smoother.space, solution.u, f.ufl_shape, "u")
        fields = Fields.of(f, u, smoother.cell_space, solution.K, solution.parameters.kappa)
        found = solution.summary() | fields._asdict()
        found["strips"] = join(comm, solution.strips)
        if cells.dimension == 3:
            found |= Lines([], np.empty(0), np.empty((0, 2, 3)), np.empty(0))._asdict()
            return SolidResult(**found, field_regions=SolidRegions(fields, solution.surfels(0)))

        walls: Any = self._walls
        if comm.allreduce(not smoother.known.all()):
            rim = boundary_facets(cells.domain, cells.corners, cells.radius, smoother.known)
            walls = join(comm, rim)
        lines, parameters = solution.lines(walls), solution.parameters

        def make_map() -> RegionMap:
            from fem_strips.geometry.regions.finding import of_field

            return of_field(lines, walls, parameters.cell_size, parameters.method == "refined")

        regions = PlaneRegions(fields, make_map)
        return FunctionResult(**found, **lines._asdict(), field_regions=regions)

    def destroy(self) -> None:
        """Free the matrices and the solver."""
        if self._smoother is not None:
            self._smoother.destroy()
        self._smoother = None

    def __exit__(self, *exception: object) -> None:
        self.destroy()


def _span(ranges: list[tuple[float, float]]) -> float:
    """The widest of the components' ranges. One that is only rounding error counts as flat."""
    span = max(high - low for low, high in ranges)
    size = max(max(abs(low), abs(high)) for low, high in ranges)
    return span if span > 1e-11 * size else size or 1.0
