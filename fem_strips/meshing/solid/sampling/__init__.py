"""The steps of `voxelisation`, which turns closed borders into voxels with the same connections.

`rays` samples the labels, and `repairs` and `paths` restore what is too thin for that. They paint
the voxels of `painting`, which are then compared with the `topology` of the borders.
"""
