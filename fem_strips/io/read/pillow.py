"""The formats that Pillow decodes, and the Pillow images that a user passes.

Those formats are JPEG, BMP, PBM, WebP, GIF and AVIF, and a few kinds of TIFF and JPEG 2000.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.io.read.image_file import (
    ORIENTATION_TAG,
    STORED_UPRIGHT,
    WholeImageFile,
    colour_palette,
    picture_shape,
    stretched_palette,
)
from fem_strips.runtime.arrays import Array

if TYPE_CHECKING:
    from PIL.Image import Image

# The tag that lists the pictures in a JPEG that has several.
_MPO_ENTRIES_TAG = 0xB002

# Tags of a TIFF.
_BITS_PER_SAMPLE_TAG = 258
_PHOTOMETRIC_TAG = 262
_WHITE_IS_ZERO = 0


class PillowFile(WholeImageFile):
    """One frame of a file, in 8-bit grey or RGB, with alpha if it has transparency.

    With `as_indices`, the frame must have a palette, and its values are the indices into that.
    """

    def __init__(
        self, path: Path, pillow_format: str, frame: int = 0, as_indices: bool = False
    ) -> None:
        self.path = path
        self._format = pillow_format
        self._frame = frame
        with self._open() as image:
            self._mode = image.mode if as_indices else _shown_mode(image)
            shape = picture_shape(image.height, image.width, channels=len(self._mode))
            palette = None if as_indices else palette_of(image)
            if pillow_format == "TIFF":  # Pillow turns it upright itself, and its frames are pages.
                orientation = STORED_UPRIGHT
                frames = 1
            else:
                orientation = _orientation(image)
                frames = frame_count(image)
        super().__init__(path, shape, np.dtype(np.uint8), orientation)
        self.declared = Declared(palette=palette, frames=frames)

        # Pillow pads colour to four bytes, and hands its pixels over through two copies.
        pixel_bytes = 1 if len(shape) == 2 else 4
        self.decode_bytes = 3 * pixel_bytes * shape[0] * shape[1]

    def _decode(self) -> Array:
        with self._open() as image:
            return np.asarray(image if image.mode == self._mode else image.convert(self._mode))

    @contextmanager
    def _open(self) -> Iterator["Image"]:
        """Open the frame with our settings of Pillow, and restore the user's afterwards."""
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
    """Return the upright picture in a user's Pillow image, as its file would be read."""
    from PIL import ImageOps

    image = ImageOps.exif_transpose(image)
    if image.mode == "F" or image.mode.startswith("I"):
        return _deep_greys(image)
    if image.mode == "LAB":
        return _lab_to_rgb(np.asarray(image))
    return np.asarray(image.convert(_shown_mode(image)))


def _deep_greys(image: "Image") -> Array:
    """Return greys of more than 8 bits, which Pillow's conversions would cut, with any alpha."""
    grey = np.asarray(image)
    transparent_grey = image.info.get("transparency")
    if transparent_grey is None:
        return grey
    alpha = np.where(grey == transparent_grey, 0, 65535).astype(np.uint16)
    return np.dstack([grey, alpha])


def _lab_to_rgb(samples: Array) -> Array:
    """Convert 8-bit L*a*b* to RGB as for a TIFF. Pillow's own conversion takes another white."""
    from skimage.color import lab2rgb

    lightness = samples[..., 0] / 2.55
    a_and_b = samples[..., 1:].view(np.int8)
    rgb: Array = lab2rgb(np.dstack([lightness, a_and_b]))
    return np.rint(255 * rgb).astype(np.uint8)


def stored_samples(image: Any) -> Array:
    """Return the upright (rows, columns, samples) that the TIFF of a Pillow image stores."""
    from PIL import ImageOps

    samples = np.atleast_3d(np.asarray(ImageOps.exif_transpose(image)))
    if image.mode not in ("1", "L"):
        return samples
    # Pillow has inverted such greys if zero is white, and has stretched them to fill a byte.
    if image.tag_v2.get(_PHOTOMETRIC_TAG) == _WHITE_IS_ZERO:
        samples = ~samples
    if image.mode == "L":
        bits = image.tag_v2[_BITS_PER_SAMPLE_TAG][0]
        samples = samples >> (8 - bits)
    return samples


def palette_of(image: "Image") -> Array | None:
    """Return the `Declared.palette` of a Pillow image, without decoding its pixels."""
    from PIL import Image

    if image.mode == "1":
        return stretched_palette(white=1)
    if image.mode not in ("P", "PA") or image.palette is None:
        return None
    # The image's own `getpalette` would decode it, so an empty image converts the entries to RGB.
    layout, entries = image.palette.getdata()
    carrier = Image.new("P", (1, 1))
    carrier.putpalette(entries, layout)
    return colour_palette(np.array(carrier.getpalette(), np.uint8).reshape(-1, 3))


def _shown_mode(image: "Image") -> str:
    """Return Pillow's mode for what a viewer shows. It has one letter for each channel."""
    colour = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    return colour + "A" if image.has_transparency_data else colour


def frame_count(image: "Image") -> int:
    """Count the frames of an image, without the previews that a camera puts into a JPEG."""
    if entries := getattr(image, "mpinfo", {}).get(_MPO_ENTRIES_TAG):
        pictures = [entry for entry in entries if "Thumbnail" not in entry["Attribute"]["MPType"]]
        return max(len(pictures), 1)
    try:
        return int(getattr(image, "n_frames", 1))
    except Exception:  # A later frame is damaged, and the first may still be whole.
        return 2


def exif_orientation(exif: bytes) -> int:
    """Return the orientation that a block of EXIF data states."""
    from PIL import Image

    carrier = Image.Image()
    carrier.info["exif"] = exif
    return _orientation(carrier)


def _orientation(image: "Image") -> int:
    """Return the EXIF orientation of an image."""
    try:
        return int(image.getexif().get(ORIENTATION_TAG, STORED_UPRIGHT))
    except Exception:  # Viewers show a picture whose metadata is broken.
        return STORED_UPRIGHT
