"""The shape of a field's values, from the rows of components that a file stores.

Files are made for viewers, so they pad a vector with zeros to three components and a tensor to
nine. They do not record the shape that the values had.
"""

from enum import Enum, auto

from fem_strips.runtime.arrays import Floats

type ValueShape = tuple[int, ...]


class TensorLayout(Enum):
    """What a row of nine components stands for."""

    # A 3 × 3 matrix, row after row, as VTK and XDMF define it. A plane tensor fills its corner.
    MATRIX = auto()
    # DOLFINx stores a tensor's coefficients and then zeros. A 2 × 2 tensor has four, and three if
    # it is symmetric. A 3 × 3 tensor has nine, and six if it is symmetric.
    PACKED = auto()
    # The file says that they are no tensor.
    NONE = auto()


def without_padding(
    values: Floats, dimension: int, tensor_layout: TensorLayout
) -> tuple[Floats, ValueShape]:
    """Drop the zeros that pad the vectors and tensors of a plane mesh.

    Args:
        values: A row of components for each point or cell.
        dimension: That of the mesh.
        tensor_layout: How the file stores a tensor.

    Returns:
        The components that are left, and their shape. Where these might be the coefficients of a
        symmetric tensor as well as those of a full one, all nine are left, as a vector.
    """
    component_count = values.shape[1]
    nonzero = {k for k in range(component_count) if values[:, k].any()}
    is_plane = dimension == 2

    if component_count == 1:
        return values, ()
    if component_count == 3 and is_plane and 2 not in nonzero:
        return values[:, [0, 1]], (2,)

    if component_count == 9 and tensor_layout is TensorLayout.MATRIX:
        upper_left = [0, 1, 3, 4]
        if is_plane and nonzero.issubset(upper_left):
            return values[:, upper_left], (2, 2)
        return values, (3, 3)

    if component_count == 9 and tensor_layout is TensorLayout.PACKED:
        coefficient_count = 1 + max(nonzero, default=-1)
        # Zero is the same tensor, whether it is symmetric or not.
        if is_plane and coefficient_count in (0, 4):
            return values[:, [0, 1, 2, 3]], (2, 2)
        if coefficient_count == 0 or coefficient_count > 6:
            return values, (3, 3)

    return values, (component_count,)
