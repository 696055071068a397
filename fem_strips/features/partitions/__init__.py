"""Partitions of the data into phases, grains, the cells of a network, or particles.

`finding.find_partition` is the entry point. It normalises the data, and passes them to the rule in
`phases`, `grains`, `networks` or `particles`. Each rule labels the nodes of a `NodalField`, so one
code serves images, scans and meshes. All lengths are measured in typical cells.
"""
