"""Where the pictures of a TIFF lie among its pages.

Here a page is one of the file's headers (image file directories), as tifffile counts them. It may
hold a picture, a reduced copy of one, a mask, or a whole stack whose frames follow each other. The
`page` that a user gives counts only the pictures.
"""

import json
import math
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from fem_strips.io.read.image_file import TRUNCATED
from fem_strips.io.read.tiff.colour import MASK

# MetaMorph's UIC2 tag, which has an entry for each frame of a stack.
_METAMORPH_FRAMES_TAG = 33629


class PictureLocation(NamedTuple):
    """The place of one picture in a TIFF."""

    page_index: int
    frame: int = 0  # Which of the page's frames it is, if the page holds a stack.
    mask_index: int | None = None  # The page of its mask.
    stated_frames: int = 1  # How many frames the page claims, if only this one can be read.


def open_headers(path: Path, ome_xml: str | None = None) -> Any:
    """Open a file as a `tifffile.TiffFile`, which reads no pixels until it is asked to.

    `ome_xml` takes the place of the file's own description.
    """
    import tifffile

    # For these dialects tifffile would go by the name's suffix, or make up pages of its own.
    dialects = {"is_ndpi": False, "is_scanimage": False, "is_mmstack": False, "is_ndtiff": False}
    return tifffile.TiffFile(path, omexml=ome_xml, **dialects)


def locate_pictures(path: Path) -> list[PictureLocation]:
    """List the pictures of a TIFF in order, without overviews, thumbnails and masks.

    Raises a ValueError if the file is truncated. The list is cached, and must not be changed.
    """
    status = path.stat()
    version = (status.st_ino, status.st_ctime_ns)
    return _walk_pages(path, status.st_size, version)


# Without the cache, opening each picture of a stack in turn would take quadratic time.
@lru_cache(maxsize=1)
def _walk_pages(path: Path, file_size: int, version: object) -> list[PictureLocation]:
    """Read all headers to find the pictures. `version` lets the cache notice a rewritten file."""
    pictures: list[PictureLocation] = []
    with open_headers(path) as tiff:
        if len(tiff.pages) == 0:
            raise ValueError(f"{TRUNCATED} or holds no picture")
        for index in range(len(tiff.pages)):
            page = tiff.pages.get(index)
            if _end_of_data(page) > file_size:
                raise ValueError(TRUNCATED)
            if page.is_reduced:
                continue
            is_mask = page.is_mask or page.photometric == MASK
            if not is_mask:
                pictures += _pictures_in_page(tiff, page, index, file_size)
            elif pictures:  # A mask belongs to the picture before it.
                pictures[-1] = pictures[-1]._replace(mask_index=index)
    # If the file holds nothing but overviews or masks, its first page serves as the picture.
    return pictures or [PictureLocation(page_index=0)]


def _end_of_data(page: Any) -> int:
    """Return the position in the file, in bytes, at which a page's last tile or strip ends."""
    segments = zip(page.dataoffsets, page.databytecounts, strict=True)
    end: int = max(map(sum, segments))
    return end


def _pictures_in_page(tiff: Any, page: Any, index: int, file_size: int) -> list[PictureLocation]:
    """List the pictures of the page with this `index`: one, or one for each frame of a stack."""
    if page.imagedepth > 1:
        raise ValueError("it holds a stack in one page; save it with a page for each picture")
    stated_frames = _stated_frame_count(tiff, page)
    bytes_left = file_size - page.dataoffsets[0]
    frames_that_fit = bytes_left // max(page.nbytes, 1)

    # Programs that copy one picture out of a stack keep the stack's description. A true stack is
    # stored in one piece and needs no decoding, which tifffile calls final.
    if stated_frames > 1 and (frames_that_fit == 1 or not page.is_final):
        return [PictureLocation(index, stated_frames=stated_frames)]
    if stated_frames > max(frames_that_fit, 1):
        raise ValueError(f"{TRUNCATED}: it should have {stated_frames} frames")
    return [PictureLocation(index, frame) for frame in range(stated_frames)]


def _stated_frame_count(tiff: Any, page: Any) -> int:
    """Return how many frames a page claims to hold, as MetaMorph, tifffile or ImageJ say it."""
    if page.is_stk:
        return max(int(page.tags[_METAMORPH_FRAMES_TAG].count), 1)
    # tifffile calls a stack truncated if it has written only the first of its headers.
    if page.is_shaped and '"truncated": true' in page.description:
        stack_shape = json.loads(page.description)["shape"]
        return max(int(math.prod(stack_shape) // page.size), 1)
    if page.is_imagej and len(tiff.pages) == 1:
        return _imagej_frame_count(tiff.imagej_metadata, page.samplesperpixel)
    return 1


def _imagej_frame_count(metadata: dict[str, Any], samples_per_pixel: int) -> int:
    """Count the pictures in ImageJ's description, over all its slices, times and channels."""
    separate_channels = metadata.get("channels", 1) if samples_per_pixel == 1 else 1
    from_axes = metadata.get("slices", 1) * metadata.get("frames", 1) * separate_channels

    # `images` should be that product. But some writers leave it out, and some count the channels
    # of one RGB picture in it.
    is_one_rgb = metadata.get("images") == metadata.get("channels") == samples_per_pixel
    if from_axes > 1 or is_one_rgb:
        return int(from_axes)
    return int(max(metadata.get("images", 1), 1))
