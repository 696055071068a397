"""The formats that Pillow decodes: JPEG, BMP, PBM, WebP, GIF, AVIF, and a few kinds of others."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.io.read.image_file import (
    ORIENTATION_TAG,
    WholeImageFile,
    colour_palette,
    picture_shape,
    stretched_palette,
)
from fem_strips.runtime.arrays import Array

if TYPE_CHECKING:
    from PIL.Image import Image

_PICTURES_OF_MPO = 0xB002


class PillowFile(WholeImageFile):
    """One frame of a file, in 8-bit grey or RGB, with alpha if it has transparency."""

    def __init__(self, path: Path, pillow_format: str, frame: int = 0) -> None:
        self.path, self._format, self._frame = path, pillow_format, frame
        with self._opened() as image:
            self._mode = _shown_mode(image)
            shape = picture_shape(image.height, image.width, len(self._mode))
            # Pillow turns a TIFF upright by itself, and no other format.
            orientation = 1 if pillow_format == "TIFF" else _orientation(image)
            palette = palette_of(image)
            frames = 1 if pillow_format == "TIFF" else frame_count(image)
            self.declared = Declared(palette=palette, frames=frames)
        super().__init__(path, shape, np.dtype(np.uint8), orientation)
        # Pillow pads colour to four bytes, and hands its pixels over through two copies.
        self.decode_bytes = shape[0] * shape[1] * (3 if self._mode == "L" else 12)

    def _decode(self) -> Array:
        with self._opened() as image:
            return np.asarray(image if image.mode == self._mode else image.convert(self._mode))

    @contextmanager
    def _opened(self) -> Iterator["Image"]:
        from PIL import Image, ImageFile, TiffImagePlugin, features

        if self._format == "AVIF" and "avif" not in features.get_supported_modules():
            raise ValueError("this Pillow cannot decode AVIF; those from version 11.3 on can")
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


def pixels_of(image: "Image") -> Array:
    """A user's Pillow image as its file would be read."""
    from PIL import ImageOps

    image = ImageOps.exif_transpose(image)
    if image.mode == "F" or image.mode.startswith("I"):  # Pillow would cut these to 8 bits.
        grey, key = np.asarray(image), image.info.get("transparency")
        return grey if key is None else np.dstack([grey, (grey != key) * np.uint16(65535)])
    if image.mode == "LAB":  # As a TIFF holds it; Pillow's own conversion takes another white.
        from skimage.color import lab2rgb

        lab = np.asarray(image)
        rgb: Array = lab2rgb(np.dstack([lab[..., 0] / 2.55, lab[..., 1:].view(np.int8)]))
        return np.rint(255 * rgb).astype(np.uint8)
    return np.asarray(image.convert(_shown_mode(image)))


def palette_of(image: "Image") -> Array | None:
    """Return the `Declared.palette` of a Pillow image, without decoding its pixels."""
    from PIL import Image

    if image.mode == "1":
        return stretched_palette(white=1)
    if image.mode not in ("P", "PA") or image.palette is None:
        return None
    layout, entries = image.palette.getdata()
    carrier = Image.new("P", (1, 1))
    carrier.putpalette(entries, layout)
    return colour_palette(np.array(carrier.getpalette(), np.uint8).reshape(-1, 3))


def _shown_mode(image: "Image") -> str:
    colour = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    return colour + "A" * image.has_transparency_data


def frame_count(image: "Image") -> int:
    """Without the previews that a camera puts into a JPEG."""
    if entries := getattr(image, "mpinfo", {}).get(_PICTURES_OF_MPO):
        return max(sum("Thumbnail" not in each["Attribute"]["MPType"] for each in entries), 1)
    try:
        return int(getattr(image, "n_frames", 1))
    except Exception:  # A later frame is damaged, and the first may still be whole.
        return 2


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
