"""The finite element problem, in DOLFINx and PETSc. It knows nothing of strips or of files.

Start at `forms`, which has the equation, and go on to `smoother`, which solves it.

| Job                               | Modules                                                    |
|-----------------------------------|------------------------------------------------------------|
| Solving                           | `smoother`, `solver`, `operators`, `coarse_grid`           |
| The forms and their compiled code | `forms`, `jit`                                             |
| The mesh of an image or a volume  | `pixel_grid`, `ghosted_grid`                               |
| A mesh as plain arrays            | `cells`, `boundary`                                        |
| A new mesh on moved nodes         | `placed_nodes`                                             |
| What a user gives                 | `spaces`, `expressions`, `data_weight`, `drawn_phases`     |
| A function as plain arrays        | `components`, `cell_polynomials`                           |
| Values of u for the searches      | `midpoints`, `profiles`                                    |
| What a user gets back             | `fields`, `nodal`                                          |
| The versions of DOLFINx and PETSc | `compat`                                                   |
"""

from fem_strips.runtime.stack.libraries import require_dolfinx

require_dolfinx()
