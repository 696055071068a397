"""Which pages of a TIFF are pictures, which are their masks, and which stand for whole stacks."""

import json
import math
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from fem_strips.io.read.image_file import TRUNCATED
from fem_strips.io.read.tiff_colour import MASK

_PLANES_OF_METAMORPH = 33629


class Place(NamedTuple):
    header: int
    frame: int = 0  # In a stack with one header, the frames follow one another.
    mask: int | None = None  # The header of its mask.
    stated: int = 1  # The frames that the header speaks of, if only this one is there.


def open_headers(path: Path) -> Any:
    import tifffile

    # Given a name, tifffile lets its suffix choose among dialects.
    return tifffile.TiffFile(path, is_ndpi=False, is_scanimage=False)


def picture_pages(path: Path) -> list[Place]:
    """All but overviews and masks, if the file is complete."""
    status = path.stat()
    return _picture_pages(path, status.st_size, (status.st_ino, status.st_ctime_ns))


@lru_cache(maxsize=1)  # Or opening each page of a stack in turn would take quadratic time.
def _picture_pages(path: Path, size: int, version: object) -> list[Place]:
    pictures: list[Place] = []
    with open_headers(path) as tiff:
        if len(tiff.pages) == 0:
            raise ValueError(f"{TRUNCATED} or holds no picture")
        for index in range(len(tiff.pages)):
            page = tiff.pages.get(index)
            if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > size:
                raise ValueError(TRUNCATED)
            if page.is_reduced:
                continue
            if page.is_mask or page.photometric == MASK:
                pictures[-1:] = [place._replace(mask=index) for place in pictures[-1:]]
                continue
            if page.imagedepth > 1:
                raise ValueError(
                    "it holds a stack in one page; save it with a page for each picture"
                )
            frames, room = _frames(tiff, page), (size - page.dataoffsets[0]) // max(page.nbytes, 1)
            if frames > 1 and (room == 1 or not page.is_final):
                # Programs that copy one picture out of a stack keep the stack's description.
                pictures.append(Place(index, stated=frames))
                continue
            if frames > max(room, 1):
                raise ValueError(f"{TRUNCATED}: it should have {frames} frames")
            pictures += [Place(index, frame) for frame in range(frames)]
    return pictures or [Place(0)]


def _frames(tiff: Any, page: Any) -> int:
    """How many pictures this header stands for."""
    if page.is_stk:
        return max(int(page.tags[_PLANES_OF_METAMORPH].count), 1)
    if page.is_shaped and '"truncated": true' in page.description:
        return max(int(math.prod(json.loads(page.description)["shape"]) // page.size), 1)
    if page.is_imagej and len(tiff.pages) == 1:
        stated = tiff.imagej_metadata
        channels = stated.get("channels", 1) if page.samplesperpixel == 1 else 1
        # Some writers leave out `images`, and some count the channels of RGB in it.
        planes = stated.get("slices", 1) * stated.get("frames", 1) * channels
        is_one_rgb = stated.get("images") == stated.get("channels") == page.samplesperpixel
        return int(planes if planes > 1 or is_one_rgb else max(stated.get("images", 1), 1))
    return 1
