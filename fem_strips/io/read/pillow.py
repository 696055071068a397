"""The formats that Pillow decodes: JPEG, BMP, PBM, WebP, GIF, and a few old kinds of TIFF."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fem_strips.io.read.image_file import ORIENTATION_TAG, WholeImageFile, picture_shape
from fem_strips.runtime.arrays import Array

if TYPE_CHECKING:
    from PIL.Image import Image


class PillowFile(WholeImageFile):
    """One frame of a file, in 8-bit grey or RGB, with alpha if it has transparency."""

    def __init__(self, path: Path, pillow_format: str, frame: int = 0) -> None:
        self.path, self._format, self._frame = path, pillow_format, frame
        with self._opened() as image:
            self._mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
            self._mode += "A" if image.has_transparency_data else ""
            shape = picture_shape(image.height, image.width, len(self._mode))
            # Pillow turns a TIFF upright by itself, and no other format.
            orientation = 1 if pillow_format == "TIFF" else _orientation(image)
        super().__init__(path, shape, np.dtype(np.uint8), orientation)
        # Pillow pads colour to four bytes, and hands its pixels over through two copies.
        self.decode_bytes = shape[0] * shape[1] * (3 if self._mode == "L" else 12)

    def _decode(self) -> Array:
        with self._opened() as image:
            return np.asarray(image if image.mode == self._mode else image.convert(self._mode))

    @contextmanager
    def _opened(self) -> Iterator["Image"]:
        from PIL import Image, ImageFile, TiffImagePlugin

        with ExitStack() as stack:
            for module, setting, value in (
                (Image, "MAX_IMAGE_PIXELS", None),  # The memory at hand is our limit.
                (ImageFile, "LOAD_TRUNCATED_IMAGES", False),
                (TiffImagePlugin, "READ_LIBTIFF", True),  # Its own decoder misreads YCbCr.
            ):
                stack.callback(setattr, module, setting, getattr(module, setting))
                setattr(module, setting, value)
            image = stack.enter_context(Image.open(self.path, formats=[self._format]))
            if self._frame:
                image.seek(self._frame)
            yield image


def exif_orientation(exif: bytes) -> int:
    """The orientation that a block of EXIF data states."""
    from PIL import Image

    carrier = Image.Image()
    carrier.info["exif"] = exif
    return _orientation(carrier)


def _orientation(image: "Image") -> int:
    try:
        return int(image.getexif().get(ORIENTATION_TAG, 1))
    except Exception:  # Viewers show a picture whose metadata is broken.
        return 1
