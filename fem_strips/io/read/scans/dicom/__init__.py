"""The reader of DICOM, which stores a volume as frames in one file or in many.

`file.py` reads a file's elements, and `pixels.py` its values. `frames.py` finds where each frame
lies, and `axes.py` what else tells it from the others, such as its time. `stacks.py` sorts the
frames into volumes, `slices.py` spaces those of one volume evenly, and `volume.py` opens it.
"""

from fem_strips.io.read.scans.dicom.volume import open_dicom, open_dicom_files

__all__ = ["open_dicom", "open_dicom_files"]
