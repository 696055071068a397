"""The transfer of a function to another mesh, which keeps its jumps and gathers nothing.

| Module         | Holds                                                                      |
|----------------|----------------------------------------------------------------------------|
| `carrying`     | The steps of the transfer                                                  |
| `own_cells`    | The places and the sizes of a rank's cells, and their outer facets         |
| `target`       | The points at which the new space needs values, and its function from them |
| `sampling`     | The old function's values at those points, from whichever rank has them    |
| `exits`        | The first facet through which a line segment leaves the old mesh           |
| `conservation` | The correction that keeps the integral                                     |
| `ghosts`       | Minima, maxima and sums over the ranks that share a vertex or a dof        |
"""
