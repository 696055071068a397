"""The choice of a reader for an image file, by the file's first bytes and not by its name."""

import re
import warnings
from pathlib import Path

from fem_strips.io.atomic import PathLike
from fem_strips.io.read.image_file import ImageFile, UnreadableError, decoding
from fem_strips.io.read.jpeg2000 import open_jpeg2000
from fem_strips.io.read.netpbm import NetpbmFile
from fem_strips.io.read.npy import NpyFile
from fem_strips.io.read.pillow import PillowFile
from fem_strips.io.read.png import PngFile
from fem_strips.io.read.scans.formats import SliceFile, scan_format
from fem_strips.io.read.tiff.pages import locate_pictures
from fem_strips.io.read.tiff.picture import open_tiff
from fem_strips.runtime.arrays import Array

# How many of a file's first bytes are compared with the signatures.
_SIGNATURE_BYTES = 132

# For each format that is read, a regular expression that matches the start of its files.
_SIGNATURES = {
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "JPEG": rb"\xff\xd8\xff",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "BMP": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "PBM": rb"P[14]\s+[#\d]",
    "PGM/PPM": rb"P[2356]\s+[#\d]",
    "WebP": rb"RIFF.{4}WEBP",
    "GIF": rb"GIF8[79]a",
    "AVIF": rb".{4}ftyp(avi[fs]|m[is]f1(.{4})+avi[fs])",
    "JPEG 2000": rb"\0\0\0\x0cjP  \r\n|\xff\x4f\xff\x51",
    "NPY": rb"\x93NUMPY",
}

# Formats that are not read. They are recognised only so that a message can name them.
_UNSUPPORTED_SIGNATURES = {
    "HEIC": rb".{4}ftyp(he[iv][cxms]|m[is]f1)",
    "JPEG XL": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "a camera's raw format": rb".{4}ftypcrx |FUJIFILMCCD|IIR[OS]|IIU\0",
    "video": rb".{4}ftyp|RIFF.{4}AVI |\x1a\x45\xdf\xa3",
    "FITS": rb"SIMPLE  =",
    "OpenEXR": rb"\x76\x2f\x31\x01",
    "Photoshop's format": rb"8BPS",
    "a microscope's own format": rb"ZISRAWFILE|\xda\xce\xbe\x0a",
    "PDF": rb"%PDF-",
}


def read_image(path: PathLike, *, page: int | None = None) -> Array:
    """Read the picture in a file, upright and at its full depth, as a viewer shows it.

    The shape is (rows, cols) for grey, or has a last axis of 2 (grey and alpha), 3 (RGB) or
    4 (RGBA). Other samples of a TIFF stay as channels, and an .npy array comes as it was saved.
    `page`, from 0, chooses among the pages of a TIFF. An animation gives its first frame, with a
    warning. What else the file declares, such as missing data, is lost: give `detect` the path.

    Raises ValueError if the file is not an image, is damaged, or cannot fit in memory.

    Example:
        >>> import PIL.Image
        >>> PIL.Image.new("RGB", (40, 30)).save("black.png")
        >>> fem_strips.read_image("black.png").shape
        (30, 40, 3)
    """
    with open_image(path, page) as file:
        picture = file.read()
    if file.declared.warnings:
        warnings.warn(f"{path}: {'; '.join(file.declared.warnings)}", stacklevel=2)
    return picture


def open_image(path: PathLike, page: int | None = None) -> ImageFile:
    """Read the header of an image file, whose pixels can then be read by window.

    `page` counts the pictures of a TIFF from 0. It may be left out if there is only one.
    """
    path = Path(path)
    file_format = format_of(path)
    page_count = count_pages(path)
    with decoding(path):
        _check_page(page, page_count)
        match file_format:
            case "TIFF":
                return open_tiff(path, page or 0)
            case "PNG":
                return PngFile(path)
            case "PGM/PPM":
                return NetpbmFile(path)
            case "PBM":
                return PillowFile(path, "PPM")  # This is Pillow's name for all Netpbm formats.
            case "NPY":
                return NpyFile(path)
            case "JPEG 2000":
                return open_jpeg2000(path)
            case None:
                return _open_scan_of_one_slice(path)
            case _:
                return PillowFile(path, file_format.upper())


def open_palette_indices(path: Path, page: int | None = None) -> ImageFile:
    """Open a picture that has a palette of colours, so that its values are the indices into it."""
    file_format = str(format_of(path))
    with decoding(path):
        if file_format == "TIFF":
            return open_tiff(path, page or 0, as_indices=True)
        pillow_format = file_format.upper().replace(" ", "")
        return PillowFile(path, pillow_format, as_indices=True)


def _check_page(page: int | None, page_count: int) -> None:
    """Raise a ValueError unless `page` singles out one of a file's pictures."""
    last = page_count - 1
    if page is None and page_count > 1:
        raise ValueError(f"it has {page_count} pages; choose one with `page`, from 0 to {last}")
    if page is not None and page not in range(page_count):
        raise ValueError(f"`page` must be from 0 to {last}, not {page!r}")


def _open_scan_of_one_slice(path: Path) -> ImageFile:
    """Open a file that has no image format as a scan, or say why it cannot be read at all."""
    if scan := scan_format(path):
        return SliceFile(path, scan)
    unknown = f"it is not an image of a known format ({', '.join(_SIGNATURES)})"
    raise ValueError(why_not_read(path) or unknown)


def count_pages(path: PathLike) -> int:
    """Count the pictures in a TIFF, without thumbnails and masks. Any other file counts as one."""
    path = Path(path)
    if format_of(path) != "TIFF":
        return 1
    with decoding(path):
        return len(locate_pictures(path))


def looks_like_image(path: PathLike) -> bool:
    """Tell whether a file starts as one of a supported image format does."""
    try:
        return format_of(Path(path)) is not None
    except PermissionError:
        return True  # A walk through a folder then reports the file, and does not skip it silently.
    except OSError:
        return False


def why_not_read(path: Path) -> str | None:
    """Say why a file that has no supported image format is left out of a folder's images.

    The answer is None unless the file is a scan, or has a format that is known to be unsupported.
    """
    if scan := scan_format(path):
        return f"{scan} is read with --volume, or from a file that is named"
    if unsupported := _match_signature(path, _UNSUPPORTED_SIGNATURES):
        return f"{unsupported} is not supported; convert it to PNG or TIFF"
    return None


def format_of(path: Path) -> str | None:
    """Return the name of a file's image format, or None if it is not a supported one."""
    file_format = _match_signature(path, _SIGNATURES)
    if file_format == "TIFF" and scan_format(path) == "DICOM":
        # The preamble may make a DICOM file a TIFF too, but often it is only the remains of that.
        try:
            with decoding(path):
                locate_pictures(path)
        except UnreadableError:
            return None
    return file_format


def _match_signature(path: Path, signatures: dict[str, bytes]) -> str | None:
    """Return the name of the first of the `signatures` that the file starts with, if any."""
    if path.is_fifo():  # Opening it would wait for a writer.
        return None
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    for name, signature in signatures.items():
        if re.match(signature, start, re.DOTALL):
            return name
    return None
