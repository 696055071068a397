"""Find the edges of a finite element field on its own mesh."""

import warnings
from contextlib import AbstractContextManager, closing
from typing import Any, NamedTuple, Unpack

import numpy as np
from dolfinx import fem

from fem_strips.api.function_result import FunctionResult
from fem_strips.api.solid_result import SolidResult
from fem_strips.fem.cells import require_supported_mesh
from fem_strips.fem.components import plain_copy
from fem_strips.fem.data_weight import require_weight_for, weight_function
from fem_strips.fem.expressions import evaluated, mesh_of, nodal_copy, space_for
from fem_strips.fem.fields import coordinates_of
from fem_strips.fem.spaces import is_nodal
from fem_strips.grid.value_range import checked_range
from fem_strips.grid.weights import require_weights
from fem_strips.method.options import require_solve_for_weight, require_valid_in_3d
from fem_strips.method.request import Request, RunOptions
from fem_strips.pipeline.fields.adapter import run_on_field
from fem_strips.pipeline.fields.workspace import FieldWorkspace
from fem_strips.runtime.mpi.failures import failing_together, require_agreement

type Field = fem.Function | Any  # Or a UFL expression.

# To follow a level, a UFL expression is interpolated with up to this degree.
MAX_DEGREE_FOR_A_LEVEL = 3


class FieldOptions(RunOptions, total=False):
    """The keywords of `detect_function`, which describes them."""

    colour: bool
    weight: Field | float | None


class _CheckedOptions(NamedTuple):
    """The checked `FieldOptions`: those of any run, and those that describe the field."""

    request: Request
    value_range: tuple[float, float] | None
    is_rgb: bool
    weight: fem.Function | None


def detect_function(f: Field, **options: Unpack[FieldOptions]) -> FunctionResult:
    """Find the fronts, cracks and interfaces of `f`. Collective over its mesh; changes nothing.

    By default f is smoothed, and short strips of low diffusivity are placed where it is steepest.
    The result has the curves along those strips, and the regions that the curves enclose.

    The options are those of `detect`, in the units of the mesh and of f. Their defaults are those
    for an image, with a cell for a pixel and the range of f for that from black to white.

    Args:
        f: A real Function of any element but a mixed one, or a UFL expression. It is a scalar, a
            vector or a tensor, on a plane mesh of triangles or quadrilaterals, or on tetrahedra or
            hexahedra. There the result has `plates` and `surfaces`. NaN and infinity are missing
            data.
        value_range: Stands in for the least and greatest value of f. With it, the steps of a
            simulation share one default `beta`, the price of an edge.
        level: A number, or a rising list of them. The regions are then those between these levels
            of f, which is followed at its own degree.
        repair: False keeps a DG0 field that is made of flat pieces from being taken for labels,
            and scattered NaN from being filled in.
        scribbles: The phase that is drawn, or 0: cell tags, or a Function or a UFL expression on
            the same mesh. Or the `classifier` of an earlier result.
        colour: Whether the three components are red, green and blue, which `refined` then weighs
            as it does in an image.
        weight: How much the data count, from 0 to 1: a scalar Function or UFL expression on the
            same mesh, or a number. Where it is 0, u is filled in from around, even if f is NaN.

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
    require_supported_mesh(mesh_of(f))
    max_degree = 1 if options.get("level") is None else MAX_DEGREE_FOR_A_LEVEL
    f = nodal_copy(f, max_degree)
    with closing(FieldWorkspace(f.function_space)) as workspace:
        return _detect(workspace, f, options)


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
        require_supported_mesh(V.mesh)
        is_subspace = len(V.component()) > 0
        if is_subspace:
            V, _ = V.collapse()
        self._space = V if is_nodal(V) else space_for(fem.Function(V), 1)
        self._options = options
        # A bad option is reported now, and not at the first call.
        _checked_keywords(self._space, options)
        self._workspace: FieldWorkspace | None = FieldWorkspace(self._space)

    def __call__(self, f: Field, **options: Unpack[FieldOptions]) -> FunctionResult:
        """Find the edges of one field. `options` replace the detector's own for this call.

        A UFL expression, or a Function of another space on the same mesh, is interpolated into V.
        """
        if self._workspace is None:
            raise ValueError("this FunctionDetector has been destroyed")
        V = self._space
        if mesh_of(f).ufl_domain() is not V.mesh.ufl_domain():
            raise ValueError("f lies on another mesh than this FunctionDetector's")
        shape = _value_shape(V)
        if f.ufl_shape != shape:
            raise ValueError(f"this FunctionDetector is for the shape {shape}, not {f.ufl_shape}")

        has_moved = not np.array_equal(coordinates_of(V.mesh), self._workspace.coordinates)
        if V.mesh.comm.allreduce(has_moved):
            self.destroy()
            self._workspace = FieldWorkspace(V)
        is_in_space = isinstance(f, fem.Function) and f.function_space == V
        copy = plain_copy(f) if is_in_space else evaluated(f, V)
        return _detect(self._workspace, copy, self._options | options)

    def destroy(self) -> None:
        """Free the matrices and the solver."""
        if self._workspace is not None:
            self._workspace.close()
        self._workspace = None

    def __exit__(self, *exception: object) -> None:
        self.destroy()


def _detect(workspace: FieldWorkspace, f: fem.Function, options: FieldOptions) -> FunctionResult:
    """Check the options, run the pipeline on f, and wrap the findings in a result. Collective.

    The result keeps f, so that must be a copy of the user's field.
    """
    checked = _checked_keywords(workspace.space, options)
    findings = run_on_field(
        workspace,
        f,
        checked.request,
        value_range=checked.value_range,
        is_rgb=checked.is_rgb,
        weight=checked.weight,
    )
    if findings.warning:
        warnings.warn(findings.warning, stacklevel=3)  # At the user's call.
    is_solid = workspace.space.mesh.topology.dim == 3
    return SolidResult(findings) if is_solid else FunctionResult(findings)


def _checked_keywords(V: fem.FunctionSpace, options: FieldOptions) -> _CheckedOptions:
    """Check a user's keywords for the fields of V, and that the ranks agree. Collective."""
    comm = V.mesh.comm
    run_options: Any = dict(options)
    with failing_together(comm):
        value_range = checked_range(run_options.get("value_range"))
        is_rgb = run_options.pop("colour", False)
        weight = run_options.pop("weight", None)
        request = Request.of(run_options)
        if weight is not None:
            require_solve_for_weight(request.options)
            require_weight_for(V, weight)
        if V.mesh.topology.dim == 3:
            require_valid_in_3d(request.options)
        if is_rgb and _value_shape(V) != (3,):
            raise ValueError(f"colour=True needs three components, but f has {_value_shape(V)}")
    settings = (request.settings_to_agree_on, value_range, is_rgb, weight is None)
    require_agreement(comm, "the options", settings)
    if weight is not None:
        weight = weight_function(V, weight)
        with failing_together(comm):
            require_weights(weight.x.array)
    return _CheckedOptions(request, value_range, is_rgb, weight)


def _value_shape(V: fem.FunctionSpace) -> tuple[int, ...]:
    return tuple(V.ufl_element().reference_value_shape)
