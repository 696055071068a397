"""Find the edges of a finite element field on its own mesh."""

import warnings
from contextlib import AbstractContextManager
from typing import Any, Unpack

import numpy as np
from dolfinx import fem

from fem_strips.api.function_result import FunctionResult
from fem_strips.api.solid_result import SolidResult
from fem_strips.fem.cells import require_cells
from fem_strips.fem.components import plain_copy
from fem_strips.fem.expressions import evaluated, mesh_of, space_for
from fem_strips.fem.spaces import is_nodal
from fem_strips.grid.levels import checked_range
from fem_strips.method.options import require_for_solids
from fem_strips.method.request import Request, RunOptions
from fem_strips.pipeline.field_pipeline import FieldPipeline
from fem_strips.runtime.mpi.failures import failing_together, require_agreement

type Field = fem.Function | Any  # Or a UFL expression.
MOST_DEGREE_FOR_A_LEVEL = 3  # An expression is interpolated with at most this.


class FieldOptions(RunOptions, total=False):
    colour: bool


def detect_function(f: Field, **options: Unpack[FieldOptions]) -> FunctionResult:
    """Find the fronts, cracks and interfaces of `f`. Collective over its mesh; changes nothing.

    The options are those of `detect`, in the units of the mesh and of f. Left out, they are what
    they would be for an image whose pixels have the size of the cells and which f's range fills.

    Args:
        f: A real Function of any element but a mixed one, or a UFL expression. It is a scalar, a
            vector or a tensor, on a plane mesh of triangles or quadrilaterals, or on tetrahedra or
            hexahedra. There the result has `plates` and `surfaces`. NaN and infinity are missing
            data.
        value_range: Stands in for the least and greatest value of f. With it, the steps of a
            simulation share one default β.
        level: A number, or a rising list of them. The regions are then those between these levels
            of f, which is followed at its own degree.
        repair: False keeps a DG0 field that is made of flat pieces from being taken for labels.
        colour: Whether the three components are red, green and blue, which `refined` then weighs
            as it does in an image.

    Raises:
        ValueError: For another kind of mesh or field, or a bad option.
        RuntimeError: If a solve does not converge.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 30, 30)
        >>> x, y = ufl.SpatialCoordinate(square)
        >>> found = fem_strips.detect_function(ufl.tanh((x - 0.4) / 0.04))
        >>> print(found.region_properties["area"].round(2))
        [0.4 0.6]
    """
    require_cells(mesh_of(f))
    degree = 1 if options.get("level") is None else MOST_DEGREE_FOR_A_LEVEL
    f = plain_copy(f) if isinstance(f, fem.Function) else f
    if not (isinstance(f, fem.Function) and is_nodal(f.function_space)):
        f = evaluated(f, space_for(f, degree))
    with FunctionDetector(f.function_space) as detector:
        return detector._detect(f, options)


class FunctionDetector(AbstractContextManager["FunctionDetector"]):
    """Keeps the matrices and the solver between fields in the space `V`, as in a time loop.

    See `detect_function` for the options. Construction, calls and `destroy` are collective. Use it
    in a `with` block, or call `destroy`.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 30, 30)
        >>> f = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("Lagrange", 1)))
        >>> with fem_strips.FunctionDetector(f.function_space) as detector:
        ...     for t in 0.3, 0.6:
        ...         f.interpolate(lambda x: np.tanh((x[0] - t) / 0.04))
        ...         print(detector(f).polylines[0][:, 0].mean().round(2))
        0.3
        0.6
    """

    def __init__(self, V: fem.FunctionSpace, **options: Unpack[FieldOptions]) -> None:
        if not isinstance(V, fem.FunctionSpace):
            raise ValueError(f"V must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
        require_cells(V.mesh)
        V = V.collapse()[0] if V.component() else V
        self._space = V if is_nodal(V) else space_for(fem.Function(V), 1)
        self._options = options
        self._checked(options)
        self._pipeline: FieldPipeline | None = None
        self._set_up()

    def _set_up(self) -> None:
        self.destroy()
        self._pipeline = FieldPipeline(self._space)
        self._nodes = self._space.mesh.geometry.x.copy()

    def __call__(self, f: Field, **options: Unpack[FieldOptions]) -> FunctionResult:
        """The edges of one field. `options` replace the detector's own for this call.

        A UFL expression, or a Function of another space on the same mesh, is interpolated into V.
        """
        if self._pipeline is None:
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
            value_range = checked_range(rest.get("value_range"))
            colour, request = rest.pop("colour", False), Request.of(rest)
            if self._space.mesh.topology.dim == 3:
                require_for_solids(request.options)
            if colour and shape != (3,):
                raise ValueError(f"colour=True needs three components, but f has {shape}")
        require_agreement(comm, "the options", (request.shared, value_range, colour))
        return request, value_range, colour

    def _detect(self, f: fem.Function, options: FieldOptions) -> FunctionResult:
        """`f` becomes the result's."""
        assert self._pipeline is not None
        found, regions, warning = self._pipeline.run(f, *self._checked(options))
        if warning:
            warnings.warn(warning, stacklevel=3)
        kind = FunctionResult if self._space.mesh.topology.dim == 2 else SolidResult
        return kind(**found, field_regions=regions)

    def destroy(self) -> None:
        """Free the matrices and the solver."""
        if self._pipeline is not None:
            self._pipeline.close()
        self._pipeline = None

    def __exit__(self, *exception: object) -> None:
        self.destroy()
