"""The values of one DICOM frame, in the scanner's units."""

import io
from typing import BinaryIO

import numpy as np

from fem_strips.io.read.scans.dicom.file import DicomElements, DicomFile
from fem_strips.io.read.scans.scan import import_extra
from fem_strips.runtime.arrays import Array, Bools, Floats


def read_frame(file: DicomFile, page: int) -> Floats:
    """Decode a frame into (rows, columns) values that rise with brightness. Padding is NaN."""
    elements = file.elements_of(page)
    stored = _stored_values(file, page)
    values = _rescaled(stored, file, elements)

    if elements.get("PhotometricInterpretation") == "MONOCHROME1":
        # The lowest value is white, as on a film. All frames are mirrored within the same range.
        white, black = _rescaled(_stored_range(stored.dtype, elements), file, elements)
        values = white + black - values
    if "PixelPaddingValue" in elements:
        values[_is_padding(stored, elements)] = np.nan
    return values


def _stored_values(file: DicomFile, page: int) -> Array:
    """Decode a frame as it is stored, without loading the file's other frames."""
    from fem_strips.io.read.scans.dicom.codecs import decoder_for  # It needs the optional pydicom.

    with _open_at_pixels(file) as stream:
        has_packed_bits = file.header.BitsAllocated == 1 and not file.is_encapsulated
        if has_packed_bits and file.syntax.is_little_endian:
            return _unpack_frame(stream, page, file.header.Rows, file.header.Columns)

        options = import_extra("pydicom.pixels").as_pixel_options(
            file.header, pixel_keyword=file.pixel_keyword, pixel_vr=file.pixel_element.VR
        )
        stored, _ = decoder_for(file.syntax).as_array(stream, index=page, **options)
    return np.asarray(stored)


def _open_at_pixels(file: DicomFile) -> BinaryIO:
    """Open a stream that stands at the first byte of a file's pixels."""
    if file.syntax.is_deflated:
        return io.BytesIO(file.header[file.pixel_keyword].value)
    stream = file.path.open("rb")
    stream.seek(file.pixel_element.value_tell)
    return stream


def _unpack_frame(stream: BinaryIO, page: int, rows: int, columns: int) -> Array:
    """Read a frame of one bit a pixel. pydicom 3.0 fails on some that begin within a byte."""
    bit_count = rows * columns
    first_byte, first_bit = divmod(page * bit_count, 8)
    stream.seek(first_byte, io.SEEK_CUR)
    packed = stream.read((first_bit + bit_count + 7) // 8)
    bits: Array = import_extra("pydicom.pixels").unpack_bits(packed)
    return bits[first_bit : first_bit + bit_count].reshape(rows, columns)


def _rescaled(stored: Array, file: DicomFile, elements: DicomElements) -> Floats:
    """Convert stored values to the scanner's units, such as Hounsfield's or grays."""
    if "ModalityLUTSequence" in elements:
        looked_up = import_extra("pydicom.pixels").apply_modality_lut(stored, file.header)
        return np.asarray(looked_up, float)
    # pydicom would apply neither a frame's own slope nor that of a dose.
    slope = elements.number("RescaleSlope") or elements.number("DoseGridScaling") or 1
    intercept = elements.number("RescaleIntercept") or 0
    return np.asarray(stored.astype(float) * slope + intercept)


def _stored_range(dtype: np.dtype[np.generic], elements: DicomElements) -> Array:
    """Return the lowest and the highest value that a frame's bits can store."""
    level_count = 2 ** elements.first("BitsStored", "BitsAllocated")
    lowest = 0 if dtype.kind == "u" else -level_count // 2
    return np.array([lowest, lowest + level_count - 1])


def _is_padding(stored: Array, elements: DicomElements) -> Bools:
    """Find the pixels that the file declares to lie outside the scanned field."""
    from scipy import ndimage  # It is slow to load, and every reader imports this module.

    code = elements["PixelPaddingValue"]
    limit = elements.get("PixelPaddingRangeLimit", code)
    # The cast mends codes of signed values that were written as unsigned.
    low, high = sorted(np.array([code, limit]).astype(stored.dtype).tolist())
    has_code: Bools = (stored >= low) & (stored <= high)
    is_next_to_code = (stored == low - 1) | (stored == high + 1)
    if not is_next_to_code.any():
        return has_code

    # The scanner has clipped its noise at the code, so only the area along the edge is padding.
    components, _ = ndimage.label(np.pad(has_code, 1, constant_values=True))
    is_outside = components == components[0, 0]
    is_outside = ndimage.binary_opening(is_outside, np.ones((2, 2)))
    return np.asarray(is_outside[1:-1, 1:-1])
