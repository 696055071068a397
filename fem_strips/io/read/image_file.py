"""What the readers of all image formats share: windows, orientation, and one kind of error.

A file holds the *stored* picture. Its EXIF orientation says how to turn that into the *upright*
picture, which a viewer shows. A reader supplies windows of the first, and `ImageFile` turns them.
"""

import logging
import math
import threading
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.arrays.boxes import format_shape
from fem_strips.runtime.memory import format_bytes, process_memory

TRUNCATED = "the file is truncated"

# The tag of the orientation, both in EXIF and in TIFF. Its values run from 1 to 8.
ORIENTATION_TAG = 274
# The orientation of a picture that is stored upright.
STORED_UPRIGHT = 1

# A stored picture is turned upright by these steps, in this order. Each lists the orientations
# that need it.
_TRANSPOSE = (5, 6, 7, 8)
_REVERSE_ROWS = (3, 4, 7, 8)
_REVERSE_COLUMNS = (2, 3, 6, 7)

# tifffile only warns, with these words, if it drops a TIFF's description. OME's comes last in the
# file, so it is the first part to be cut off, and without it channels would pass for slices.
_LOST_DESCRIPTION = "TiffTag 270 @"

# Warning filters, loggers and Pillow's settings belong to the whole process, so only one thread
# at a time may change them.
_library_settings_lock = threading.RLock()


class UnreadableError(ValueError):
    """A failure to read a file, with a message that names the file and the cause."""


class UndescribedError(ValueError):
    """A file that cannot be read without a further argument, such as its series or its shape."""


class ImageFile(AbstractContextManager["ImageFile"]):
    """A picture on disk, of which only the header has been read. Use it in a `with` block.

    Each format has a subclass, which implements `_read_stored`.

    Attributes:
        shape: The shape of the upright picture.
        dtype: The type of the values that `read` returns.
        declared: What the file says about the picture, such as the size of its pixels.
        channel_axis: -1 if the last axis holds measurements, none of which is alpha. With None,
            the length of that axis tells whether it holds grey or RGB, with or without alpha.
        decode_bytes: The memory that a read takes beyond its window.
        masks: Pictures that are 0 on missing pixels, by the cause that a result reports.
        resources: The open files that are closed together with this one.
    """

    declared = Declared()
    channel_axis: int | None = None
    decode_bytes = 0

    def __init__(
        self,
        path: Path,
        stored_shape: tuple[int, ...],
        dtype: np.dtype[Any],
        orientation: int = STORED_UPRIGHT,
    ) -> None:
        self.path = path
        self.dtype = dtype.newbyteorder("=")
        self.masks: dict[str, ImageFile] = {}
        self.resources = ExitStack()
        self._has_decoded = False
        self._is_transposed = orientation in _TRANSPOSE
        self._is_axis_reversed = (orientation in _REVERSE_ROWS, orientation in _REVERSE_COLUMNS)
        self.shape = stored_shape
        if self._is_transposed:
            self.shape = (stored_shape[1], stored_shape[0], *stored_shape[2:])

    @property
    def array(self) -> Array | None:
        """The read-only memory map of an .npy file, or None for the other formats."""
        return None

    def read(self, rows: slice = slice(None), columns: slice = slice(None)) -> Array:
        """Return a new array that equals `picture[rows, columns]` of the upright picture."""
        spans = self._stored_spans(rows, columns)
        window_shape = (*map(len, spans), *self.shape[2:])
        if not all(spans):
            return np.empty(window_shape, self.dtype)
        if self._is_transposed:
            spans.reverse()

        # A reader supplies only solid boxes, so steps and reversals are applied afterwards.
        box = [_bounding_slice(span) for span in spans]
        steps = tuple(slice(None, None, span.step) for span in spans)
        with decoding(self.path):
            self._require_memory(math.prod(window_shape))
            window = self._read_stored(*box)[steps]
            self._has_decoded = True
            if self._is_transposed:
                window = window.swapaxes(0, 1)
            return np.array(window, self.dtype, order="C")

    def _stored_spans(self, rows: slice, columns: slice) -> list[range]:
        """Return the stored indices of an upright window's rows, and those of its columns.

        The list is shorter for an .npy file with fewer than two axes.
        """
        spans = []
        axes = zip(self.shape, (rows, columns), self._is_axis_reversed, strict=False)
        for length, wanted, is_reversed in axes:
            indices = range(length)[::-1] if is_reversed else range(length)
            spans.append(indices[wanted])
        return spans

    def _require_memory(self, value_count: int) -> None:
        """Raise a ValueError if a window of so many values cannot be decoded in the free memory."""
        needed = 2 * value_count * self.dtype.itemsize  # Once as it is stored, and once upright.
        if not self._has_decoded:  # The decoder's own memory is counted at the first read alone.
            needed += self.decode_bytes
        available = process_memory()
        if needed > available:
            raise ValueError(
                f"its {format_shape(self.shape)} values need about {format_bytes(needed)} "
                f"of memory to decode, and {format_bytes(available)} is available"
            )

    @abstractmethod
    def _read_stored(self, rows: slice, columns: slice, /) -> Array:
        """Return a window of the stored picture. The slices are not empty, and have no step."""

    def close(self) -> None:
        """Release the file, its masks and whatever was decoded."""
        for mask in self.masks.values():
            mask.close()
        self.resources.close()

    def __exit__(self, *exception: object) -> None:
        self.close()


class WholeImageFile(ImageFile):
    """A file whose format cannot be read in part. It is decoded once, and kept until closed."""

    _picture: Array | None = None

    @abstractmethod
    def _decode(self) -> Array:
        """Return the whole stored picture."""

    def _read_stored(self, rows: slice, columns: slice, /) -> Array:
        if self._picture is None:
            self._picture = self._decode()
        return self._picture[rows, columns]

    def close(self) -> None:
        self._picture = None
        super().close()


def _bounding_slice(span: range) -> slice:
    """Return the shortest slice without a step that holds a rising or falling range."""
    ends = (span[0], span[-1])
    return slice(min(ends), max(ends) + 1)


def upright_to_stored_matrix(stored_size: tuple[int, int], orientation: int) -> Floats:
    """Return the (3, 3) matrix from a pixel's upright (column, row, 1) to its stored one.

    `stored_size` is the number of rows and of columns of the stored picture.
    """
    is_transposed = orientation in _TRANSPOSE
    rows, columns = stored_size[::-1] if is_transposed else stored_size
    matrix = np.eye(3)
    if orientation in _REVERSE_COLUMNS:
        matrix[0] = (-1, 0, columns - 1)
    if orientation in _REVERSE_ROWS:
        matrix[1] = (0, -1, rows - 1)
    return matrix[[1, 0, 2]] if is_transposed else matrix


def picture_shape(rows: int, columns: int, channels: int) -> tuple[int, ...]:
    """Return the shape of a picture's array, which has no axis for a single channel."""
    return (rows, columns) if channels == 1 else (rows, columns, channels)


def to_eight_bits(samples: Array, white: int) -> Array:
    """Stretch the values from 0 to `white`, which is at most 255, over the range of uint8."""
    levels: Array = np.rint(np.linspace(0, 255, white + 1)).astype(np.uint8)
    return levels.take(samples, mode="clip")


def stretched_palette(white: int) -> Array | None:
    """Return the `Declared.palette` of greys from 0 to `white`, if those are stretched to 255."""
    if white >= 255:
        return None
    return to_eight_bits(np.arange(white + 1), white)[:, None]


def colour_palette(entries: Array) -> Array | None:
    """Return a file's (n, 3) palette as the `Declared.palette`, unless it has only greys.

    Programs put a grey picture into such a palette by themselves, so its indices mean nothing.
    """
    return entries if np.ptp(entries, axis=1).any() else None


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Silence the image libraries in a `with` block, and give all its failures one form.

    Any exception, and any damage that a library only logs, becomes an `UnreadableError` of one
    line, "cannot read <path>: <cause>". That is why the readers' messages call the file "it".
    """
    with _library_settings_lock, warnings.catch_warnings(action="ignore"), _muted_logs() as damage:
        try:
            yield
            if damage:
                raise ValueError(f"{TRUNCATED} or corrupt ({damage[0]})")
        except UnreadableError:
            raise  # An inner block has already named the file, or the part of it that failed.
        except Exception as error:
            name = str(path) if str(path).isprintable() else repr(str(path))
            raise UnreadableError(f"cannot read {name}: {_describe_failure(error)}") from error


@contextmanager
def _muted_logs() -> Iterator[list[str]]:
    """Mute the image libraries' loggers, and yield a list that collects their reports of damage."""
    damage: list[str] = []

    def collect_and_drop(record: logging.LogRecord) -> bool:
        # tifffile logs damage and carries on. A tag of unknown type is no damage: it is skipped.
        message = record.getMessage()
        is_damage = record.levelno >= logging.ERROR or _LOST_DESCRIPTION in message
        if is_damage and "invalid data type" not in message:
            damage.append(message)
        return False

    with ExitStack() as restore:
        for library in ("tifffile", "imagecodecs"):
            logger = logging.getLogger(library)
            restore.callback(logger.setLevel, logger.level)
            restore.callback(logger.removeFilter, collect_and_drop)
            logger.setLevel(logging.WARNING)
            logger.addFilter(collect_and_drop)

        # pydicom would quote the values of elements, which may describe a patient.
        dicom_logger = logging.getLogger("pydicom")
        restore.callback(dicom_logger.setLevel, dicom_logger.level)
        dicom_logger.setLevel(logging.CRITICAL + 1)
        yield damage


def _describe_failure(error: Exception) -> str:
    """Say in one line why reading has failed."""
    if isinstance(error, MemoryError):
        return "there is not enough memory to decode it"
    text = " ".join(str(error).split())
    # The readers raise exactly these types, with messages that are meant for users.
    is_for_users = type(error) in (ValueError, UndescribedError, ImportError)
    is_from_system = bool(getattr(error, "errno", None))
    if is_for_users or is_from_system:
        return text
    return f"{TRUNCATED}, corrupt or of an unsupported kind ({text or type(error).__name__})"
