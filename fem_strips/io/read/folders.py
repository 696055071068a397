"""The volume in a folder, which holds either DICOM files or numbered pictures of slices."""

import os
from pathlib import Path

from fem_strips.grid.source import Source
from fem_strips.io.read.scans.dicom import open_dicom_files
from fem_strips.io.read.scans.formats import scan_format
from fem_strips.io.read.scans.series import SeriesChoice, only_volume
from fem_strips.io.read.slices import largest_family, open_numbered

# A DICOM file begins with a preamble, which is mostly zeros, and then a signature that ends here.
_DICOM_SIGNATURE_END = 132


def open_folder(folder: Path, series: SeriesChoice) -> Source:
    """Open the volume in a folder. If it holds several, `series` chooses.

    Numbered pictures are read, unless at least as many DICOM files lie beside them. Without such
    pictures the subfolders count too, since discs and archives keep DICOM some levels down.
    """
    pictures, other_pictures = largest_family(folder)
    has_numbered_pictures = len(pictures) > 1
    files = _visible_files(folder)
    if has_numbered_pictures:
        # A locked file that is no slice must not keep the pictures from being read.
        files = [file for file in files if os.access(file, os.R_OK)]
    all_dicom = [file for file in files if scan_format(file) == "DICOM"]

    dicom = all_dicom
    if has_numbered_pictures:
        dicom = [file for file in all_dicom if file.parent == folder]
    if dicom and len(dicom) >= len(pictures):
        _refuse_cut_files(files, dicom)
        return open_dicom_files(dicom, series)

    scan = open_numbered(pictures, other_pictures)
    if all_dicom:
        example = all_dicom[0].relative_to(folder)
        scan = scan.with_warnings(
            f"its pictures are read, and not its DICOM files, such as {example}; "
            "to read those, give a folder that holds no pictures"
        )
    return only_volume(scan, series)


def _visible_files(folder: Path) -> list[Path]:
    """List the files at any depth in a folder, but for hidden ones and those in hidden folders."""
    files = []
    for path in sorted(folder.rglob("*")):
        is_hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if path.is_file() and not is_hidden:
            files.append(path)
    return files


def _refuse_cut_files(files: list[Path], dicom: list[Path]) -> None:
    """Raise a ValueError for a file among the DICOM files that ends before its signature."""

    def folder_and_ending(file: Path) -> tuple[Path, str]:
        return file.parent, file.suffix.strip("0123456789")  # Some endings count the slices.

    kinds_of_dicom = {folder_and_ending(file) for file in dicom}
    for file in sorted(set(files) - set(dicom)):
        if folder_and_ending(file) not in kinds_of_dicom:
            continue
        with file.open("rb") as stream:
            start = stream.read(_DICOM_SIGNATURE_END)
        if not any(start):
            raise ValueError(f"its part {file.name} is truncated or empty")
