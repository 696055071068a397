"""NIfTI files, through nibabel. Their first axis becomes x, and their third the slices."""

from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.scans.raw import require_part
from fem_strips.io.read.scans.scan import with_lengths, with_transform
from fem_strips.io.read.scans.series import SeriesChoice, StoredArray, open_chosen


def open_nifti(path: Path, series: SeriesChoice) -> Source:
    import nibabel

    file: Any = nibabel.load(path, keep_file_open=True)  # Or each band would unzip from the start.
    require_part(Path(file.file_map["image"].filename))
    shape = file.shape[::-1]
    stored = StoredArray(path, shape, file.get_data_dtype(), lambda at: file.dataobj[at[::-1]].T)
    held = stored.volumes(range(len(shape))[-3:], lambda scan: _described(scan, file))
    return open_chosen(held, series, f"{len(held)} volumes of 3 axes")


def _described(scan: Source, file: Any) -> Source:
    header, zooms = file.header, [*file.header.get_zooms(), 0][:3]
    try:
        unit = header.get_xyzt_units()[0].replace("unknown", "")
    except (AttributeError, KeyError):  # Analyze's header has no such field, nor a transform.
        unit = None
    if not (header.get("sform_code", 0) or header.get("qform_code", 0)):
        return with_lengths(scan, "NIfTI", Lengths.of(zooms, [unit] * 3))
    steps = np.linalg.norm(file.affine[:3, :3], axis=0)
    # Programs that resample a scan often leave its voxel sizes as they were.
    is_stale = (steps > 0).all() and not np.allclose(steps, zooms, rtol=1e-4, atol=0)
    lengths = Lengths.of(steps.tolist() if is_stale else zooms, [unit] * 3)
    return with_transform(with_lengths(scan, "NIfTI", lengths), file.affine[:3], "RAS")
