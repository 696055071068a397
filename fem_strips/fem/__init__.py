"""Everything that talks to DOLFINx and PETSc. Knows nothing of strips or of the algorithms."""

from fem_strips.stack import require_dolfinx

require_dolfinx()
