"""The check of strokes that are drawn on a mesh."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

from fem_strips.fem.drawn_phases import require_drawing_on


def test_tags_of_another_mesh_with_as_many_cells_are_refused():
    wide = mesh.create_unit_square(MPI.COMM_SELF, 6, 4)
    tall = mesh.create_unit_square(MPI.COMM_SELF, 4, 6)
    tags = mesh.meshtags(wide, 2, np.int32([0, 5]), np.int32([1, 2]))

    require_drawing_on(wide, tags)
    with pytest.raises(ValueError, match="another mesh"):
        require_drawing_on(tall, tags)
