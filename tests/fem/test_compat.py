"""The names of the solver's options under each version of PETSc."""

import pytest

from fem_strips.fem.compat import petsc_spelling
from fem_strips.fem.solver import default_options

# The options of GAMG that we use, as each version of PETSc's source spells them.
SINCE_3_18 = {"pc_gamg_agg_nsmooths", "pc_gamg_aggressive_coarsening", "pc_gamg_coarse_eq_limit"}
SINCE_3_20 = {"pc_gamg_aggressive_square_graph", "pc_gamg_parallel_coarse_grid_solver"}
KNOWN = {
    (3, 19): SINCE_3_18 | {"mat_coarsen_type", "pc_gamg_use_parallel_coarse_grid_solver"},
    (3, 21): SINCE_3_18 | SINCE_3_20 | {"mat_coarsen_type"},
    (3, 22): SINCE_3_18 | SINCE_3_20 | {"pc_gamg_mat_coarsen_type", "pc_gamg_graph_symmetrize"},
}


@pytest.mark.parametrize("version", KNOWN, ids=str)
def test_each_petsc_gets_the_names_that_it_knows(version):
    spelt = petsc_spelling(default_options(800, 1), version)
    multigrid_options = {name for name in spelt if name.startswith(("pc_gamg", "mat_"))}
    assert multigrid_options == KNOWN[version]
    assert spelt["ksp_type"] == "cg"
    assert "misk" in spelt.values()
