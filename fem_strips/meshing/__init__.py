"""Meshes that follow regions, the tags of their cells and facets, and the data on them.

Start at `from_regions`. It takes a `domain` and the user's `options`, has `plane` make triangles or
`solid` make tetrahedra, and returns a `tagged_mesh`. The modules serve these jobs:

| Job                             | Modules                                                      |
|---------------------------------|--------------------------------------------------------------|
| What the user asks for          | `options`, `sizes`, `size_functions`, `numbering`            |
| Steps that both meshers take    | `loose_pieces`, `periodic_contacts`, `boundary_tags`,        |
|                                 | `moving`                                                     |
| Access to gmsh, for `plane`     | `gmsh_model`                                                 |
| Hexahedra from voxels           | `voxel_mesh`                                                 |
| Tags on a mesh that exists      | `cell_regions`, `facet_tags`, `interfaces`                   |
| An image as a function          | `image_sampling`, `pixel_fields`                             |
| A function on another mesh      | `transfer`                                                   |
| What the writers of files need  | `gathered_mesh`, `closed_surfaces`                           |
| Helpers for any DOLFINx mesh    | `facets`, `outer_facets`, `cell_search`, `tag_values`        |
"""
