"""Open an image file of any supported format, which is told by its content."""

import re
import warnings
from pathlib import Path

from fem_strips.io.atomic import PathLike
from fem_strips.io.read.image_file import ImageFile, decoding
from fem_strips.io.read.jpeg2000 import open_jpeg2000
from fem_strips.io.read.netpbm import NetpbmFile
from fem_strips.io.read.npy import NpyFile
from fem_strips.io.read.pillow import PillowFile
from fem_strips.io.read.png import PngFile
from fem_strips.io.read.scans.formats import SliceFile, scan_format
from fem_strips.io.read.tiff import open_tiff
from fem_strips.io.read.tiff_pages import picture_pages
from fem_strips.runtime.arrays import Array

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
# Pictures that are not read. They are known only so that the reason can be given.
_OTHERS = {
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
    """The picture in a file, upright and at its full depth, as a viewer shows it.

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
    """Read the header of an image file; its pixels can then be read by window."""
    path = Path(path)
    kind, pages = format_of(path), count_pages(path)
    with decoding(path):
        if page is None and pages > 1:
            raise ValueError(f"it has {pages} pages; choose one with `page`, from 0 to {pages - 1}")
        if page is not None and page not in range(pages):
            raise ValueError(f"`page` must be from 0 to {pages - 1}, not {page!r}")
        match kind:
            case "TIFF":
                return open_tiff(path, page or 0)
            case "PNG":
                return PngFile(path)
            case "PGM/PPM":
                return NetpbmFile(path)
            case "NPY":
                return NpyFile(path)
            case "JPEG 2000":
                return open_jpeg2000(path)
            case None if scan := scan_format(path):
                return SliceFile(path, scan)
            case None:
                known = f"it is not an image of a known format ({', '.join(_SIGNATURES)})"
                raise ValueError(why_not_read(path) or known)
            case _:
                return PillowFile(path, "PPM" if kind == "PBM" else kind.upper())


def count_pages(path: PathLike) -> int:
    """The number of pictures in a TIFF, thumbnails aside. Any other file counts as one."""
    path = Path(path)
    if format_of(path) != "TIFF":
        return 1
    with decoding(path):
        return len(picture_pages(path))


def looks_like_image(path: PathLike) -> bool:
    """Whether the file starts as a supported format does."""
    try:
        return format_of(Path(path)) is not None
    except PermissionError:
        return True  # So that a scan of a folder reports it, where it would skip it in silence.
    except OSError:
        return False


def why_not_read(path: Path) -> str | None:
    """The reason, if this is a picture that a walk through a folder leaves out."""
    if scan := scan_format(path):
        return f"{scan} is read with --volume, or from a file that is named"
    kind = format_of(path, _OTHERS)
    return kind and f"{kind} is not supported; convert it to PNG or TIFF"


def format_of(path: Path, signatures: dict[str, bytes] = _SIGNATURES) -> str | None:
    if path.is_fifo():  # Opening it would wait for a writer.
        return None
    with path.open("rb") as file:
        start = file.read(132)
    return next((kind for kind, mark in signatures.items() if re.match(mark, start, re.S)), None)
