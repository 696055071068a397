"""The reading of TIFF files, whose headers tifffile parses.

In these modules, `page` is tifffile's `TiffPage`, and `tiff` is its `TiffFile`. Neither is changed.

- `pages` finds the pages that hold pictures, and `stacks` those that are the slices of a volume.
- `picture` opens one picture, through the modules below.
- `segments` reads windows of its samples, and `colour` turns them into the values that are shown.
- `missing` finds the pixels that the samples mark as missing.
- `imagej`, `ome`, `microscopes` and `georeference` read what those writers declare.
"""
