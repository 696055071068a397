"""Partitions of the data into phases, grains, the cells of a network, or particles.

`finding.find_partition` is the entry point. It prepares the data with `blank_areas`,
`normalisation`, `orientation`, `enlargement` and `mere_noise`. It then passes them to one of four
rules, and has `crossings` place the borders between the nodes.

- `phases` uses `spots`, `smoothed_classes`, `clustering`, `class_fit`, `classes` and `steps`.
- `grains` uses `etching`.
- `networks` stands alone.
- `particles` uses `instances`, `polarity`, `foreground`, `holes` and `necks`.

The rules share the choice of a width in `scale`, the watershed in `morphology`, the graph cut in
`outlines`, and the paper's step in `revision`.

Each rule labels the nodes of a `NodalField`, so one code serves images, scans and meshes. All
lengths are measured in typical cells.
"""
