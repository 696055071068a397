"""What all readers share: windows, orientation, and one kind of error."""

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

ORIENTATION_TAG = 274
TRUNCATED = "the file is truncated"

# Warning filters, loggers and Pillow's settings belong to the whole process.
_library_settings = threading.RLock()


class UnreadableError(ValueError):
    """It names the file and the cause."""


class UndescribedError(ValueError):
    """The file alone does not tell which values are meant, and an argument must."""


class ImageFile(AbstractContextManager["ImageFile"]):
    """A picture on disk, of which only the header has been read. Use it in a `with` block.

    `shape` and the windows are those of the upright picture. `channel_axis` is -1 where the last
    axis holds measurements, none of which is alpha. `decode_bytes` is the memory that a read
    takes beyond its window. Each of the `masks` is 0 on missing pixels, and is named by its cause.
    """

    declared = Declared()
    channel_axis: int | None = None
    decode_bytes = 0

    def __init__(
        self, path: Path, stored_shape: tuple[int, ...], dtype: np.dtype[Any], orientation: int = 1
    ) -> None:
        self.path = path
        self.dtype = dtype.newbyteorder("=")
        self.masks: dict[str, ImageFile] = {}
        self.resources = ExitStack()
        self._transposed, self._flipped = _turning(orientation)
        self.shape = stored_shape[1::-1] + stored_shape[2:] if self._transposed else stored_shape
        self._has_decoded = False

    @property
    def array(self) -> Array | None:
        """The read-only memory map of an .npy file; None for the other formats."""
        return None

    def read(self, rows: slice = slice(None), columns: slice = slice(None)) -> Array:
        """A new array that equals `picture[rows, columns]`, in native byte order."""
        spans = [
            range(size)[::-1][part] if flipped else range(size)[part]
            for size, part, flipped in zip(self.shape, (rows, columns), self._flipped, strict=False)
        ]
        if not all(spans):
            return np.empty((*map(len, spans), *self.shape[2:]), self.dtype)
        if self._transposed:
            spans.reverse()
        box = [slice(min(span[0], span[-1]), max(span[0], span[-1]) + 1) for span in spans]
        with decoding(self.path):
            self._require_room(math.prod([*map(len, spans), *self.shape[2:]]))
            stored = self._read_stored(*box)
            self._has_decoded = True
            window = stored[tuple(slice(None, None, span.step) for span in spans)]
            return np.array(
                window.swapaxes(0, 1) if self._transposed else window, self.dtype, order="C"
            )

    def _require_room(self, samples: int) -> None:
        # Twice: as it is stored, and upright.
        needed = 2 * samples * self.dtype.itemsize + (0 if self._has_decoded else self.decode_bytes)
        if needed > (room := process_memory()):
            raise ValueError(
                f"its {format_shape(self.shape)} values need about {format_bytes(needed)} "
                f"of memory to decode, and {format_bytes(room)} is available"
            )

    @abstractmethod
    def _read_stored(self, rows: slice, columns: slice, /) -> Array:
        """A window, not empty, of the picture before it is turned upright."""

    def close(self) -> None:
        """Let go of the file and of whatever was decoded."""
        for mask in self.masks.values():
            mask.close()
        self.resources.close()

    def __exit__(self, *exception: object) -> None:
        self.close()


class WholeImageFile(ImageFile):
    """A format that cannot be read in part: it is decoded once, and kept until closed."""

    _picture: Array | None = None

    @abstractmethod
    def _decode(self) -> Array:
        """The picture before it is turned upright."""

    def _read_stored(self, rows: slice, columns: slice, /) -> Array:
        if self._picture is None:
            self._picture = self._decode()
        return self._picture[rows, columns]

    def close(self) -> None:
        self._picture = None
        super().close()


def _turning(orientation: int) -> tuple[bool, tuple[bool, bool]]:
    """The eight EXIF orientations are a transposition or none, and then flips of the two axes."""
    return orientation in (5, 6, 7, 8), (orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7))


def to_stored(stored_size: tuple[int, int], orientation: int) -> Floats:
    """The matrix from (column, row, 1) in the upright picture to the same in the stored one."""
    (transposed, flipped), matrix = _turning(orientation), np.eye(3)
    size = stored_size[::-1] if transposed else stored_size
    for axis in np.flatnonzero(flipped).tolist():
        matrix[1 - axis, [1 - axis, 2]] = -1, size[axis] - 1
    return matrix[[1, 0, 2]] if transposed else matrix


def picture_shape(rows: int, columns: int, channels: int) -> tuple[int, ...]:
    return (rows, columns) if channels == 1 else (rows, columns, channels)


def to_eight_bits(samples: Array, white: int) -> Array:
    """Stretch 0..`white`, which is at most 255, to 0..255."""
    levels: Array = np.rint(np.linspace(0, 255, white + 1)).astype(np.uint8)
    return levels.take(samples, mode="clip")


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Silence the libraries, and turn their failures into one line that names the file."""
    damage = []

    def intercept(record: logging.LogRecord) -> bool:
        # tifffile logs damage and carries on. A tag of unknown type is one to be skipped.
        if record.levelno >= logging.ERROR and "invalid data type" not in record.getMessage():
            damage.append(record.getMessage())
        return False

    with _library_settings, warnings.catch_warnings(action="ignore"), ExitStack() as restore:
        for logger in map(logging.getLogger, ("tifffile", "imagecodecs")):
            restore.callback(logger.setLevel, logger.level)
            restore.callback(logger.removeFilter, intercept)
            logger.setLevel(logging.ERROR)
            logger.addFilter(intercept)
        quiet = logging.getLogger("pydicom")  # It would quote the values of elements.
        restore.callback(quiet.setLevel, quiet.level)
        quiet.setLevel(logging.CRITICAL + 1)
        try:
            yield
            if damage:
                raise ValueError(f"{TRUNCATED} or corrupt ({damage[0]})")
        except UnreadableError:  # It names a part of this file.
            raise
        except Exception as error:
            name = str(path) if str(path).isprintable() else repr(str(path))
            raise UnreadableError(f"cannot read {name}: {_cause(error)}") from error


def _cause(error: Exception) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, MemoryError):
        return "there is not enough memory to decode it"
    if type(error) in (ValueError, UndescribedError, ImportError) or getattr(error, "errno", None):
        return text
    return f"{TRUNCATED}, corrupt or of an unsupported kind ({text or type(error).__name__})"
