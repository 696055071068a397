"""The finite element problem, in DOLFINx and PETSc. It knows nothing of strips or of files."""

from fem_strips.runtime.stack.libraries import require_dolfinx

require_dolfinx()
