"""Voxels for the regions of a solid field, with the connections that their closed borders have.

`voxelisation` has the steps, and tries the ever smaller voxels of `voxel_sizes`. `rays` samples the
labels, and `repairs` and `paths` restore what is too thin for that. They paint the voxels of
`painting`, which are then compared with the `topology` of the borders.
"""
