"""The finite element problem, in DOLFINx and PETSc. Knows nothing of strips or of files."""

from fem_strips.runtime.stack.libraries import require_dolfinx

require_dolfinx()
