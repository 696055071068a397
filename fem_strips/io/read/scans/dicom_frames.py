"""The frames of one DICOM file, through pydicom. No element that tells of a patient is parsed."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from fem_strips.io.read.image_file import TRUNCATED
from fem_strips.io.read.scans.scan import import_extra
from fem_strips.runtime.arrays import Array, Floats

_PIXELS = "PixelData", "FloatPixelData", "DoubleFloatPixelData"
_ELEMENTS = """
    SOPClassUID SOPInstanceUID SeriesInstanceUID SeriesNumber InstanceNumber Modality ImageType
    Rows Columns NumberOfFrames SamplesPerPixel PhotometricInterpretation PlanarConfiguration
    BitsAllocated BitsStored PixelRepresentation PixelPaddingValue PixelPaddingRangeLimit
    RescaleSlope RescaleIntercept ModalityLUTSequence DoseGridScaling
    ImagePositionPatient ImageOrientationPatient PixelSpacing ImagerPixelSpacing SliceThickness
    SpacingBetweenSlices GridFrameOffsetVector DetectorInformationSequence
    SharedFunctionalGroupsSequence PerFrameFunctionalGroupsSequence
    EchoNumbers TemporalPositionIdentifier AcquisitionNumber SliceLocation
    ExtendedOffsetTable ExtendedOffsetTableLengths
""".split()  # noqa: SIM905
_GROUPS: tuple[str, ...] = (
    "PlanePosition",
    "PlaneOrientation",
    "PixelMeasures",
    "PixelValueTransformation",
)
_GROUPS += ("SegmentIdentification",)
# What tells frames at one place apart. The last also changes within the stacks of some scanners.
_PARTS = {"ReferencedSegmentNumber": "segment", "EchoNumbers": "echo"}
_PARTS |= {"TemporalPositionIdentifier": "time", "AcquisitionNumber": "acquisition"}
_UNDEFINED = 0xFFFFFFFF  # The length of compressed values.


class Frame(NamedTuple):
    path: Path
    page: int
    series: str  # It is compared, and never shown.
    identity: tuple[str, int]  # Likewise. Copies of a file share it.
    words: str
    number: int | None
    size: tuple[int, int]
    pixel_size: Floats | None  # The width and the height.
    directions: Floats | None  # (2, 3): along a row, and down a column.
    position: Floats | None  # Of the first pixel's centre.
    step: float | None  # To the next slice, as stated.
    location: float | None  # Along the stack. It serves where there is no position.
    parts: tuple[str, ...]  # Its segment, echo, time and acquisition, in words.
    is_sparse: bool  # Whether slices that are left out are empty, as in a segmentation.
    is_padded: bool
    fault: str | None  # Why it is no slice of a volume.


class DicomFile:
    """Its header. Raises a ValueError if it should have pixels and lacks some."""

    def __init__(self, path: Path) -> None:
        pydicom = import_extra("pydicom")
        self._path = path
        self._header = header = pydicom.dcmread(path, 1024, False, True, [*_ELEMENTS, *_PIXELS])
        self._keyword = next((name for name in _PIXELS if name in header), None)
        kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
        if self._keyword is None:
            if _should_have_pixels(kind, header):
                raise ValueError(f"{TRUNCATED}, or has no pixels")
            return
        is_implicit, is_little = header.original_encoding
        self._syntax = header.file_meta.get("TransferSyntaxUID") or (
            pydicom.uid.ImplicitVRLittleEndian
            if is_implicit
            else (pydicom.uid.ExplicitVRBigEndian, pydicom.uid.ExplicitVRLittleEndian)[is_little]
        )
        self._pixels = pixels = header.get_item(self._keyword, keep_deferred=True)
        is_plain = pixels.length != _UNDEFINED and not self._syntax.is_deflated
        if is_plain and pixels.value_tell + pixels.length > path.stat().st_size:
            raise ValueError(TRUNCATED)

    def frames(self) -> list[Frame]:
        """None for a report, a plan or an index of other files."""
        count = int(self._header.get("NumberOfFrames") or 1) if self._keyword else 0
        if count > self._path.stat().st_size:
            raise ValueError(f"{TRUNCATED}: it should have {count} frames")
        return [self._frame(page, count) for page in range(count)]

    def _frame(self, page: int, count: int) -> Frame:
        header, value = self._header, self._values(page)

        def numbers(length: int, *names: str) -> Floats | None:
            found = np.ravel(next((x for x in map(value, names) if x is not None), []))
            try:
                return found.astype(float) if len(found) == length else None
            except ValueError:
                raise ValueError(f"its {names[0]} is not made of numbers") from None

        pixel = numbers(2, "PixelSpacing", "ImagerPixelSpacing")
        directions = numbers(6, "ImageOrientationPatient")
        position = numbers(3, "ImagePositionPatient")
        step = float(value("SpacingBetweenSlices") or value("SliceThickness") or 0) or None
        location = numbers(1, "SliceLocation") if position is None else position[2:]
        parts = ((word, numbers(1, name)) for name, word in _PARTS.items())
        if directions is None or not np.cross(*directions.reshape(2, 3)).any():
            directions = position = None
        elif (
            position is not None and count > 1 and "PerFrameFunctionalGroupsSequence" not in header
        ):
            offsets = numbers(count, "GridFrameOffsetVector")
            offset = (step and page * step) if offsets is None else offsets[page] - offsets[0]
            normal = np.cross(*directions.reshape(2, 3))
            position = None if offset is None else position + offset * normal
        fault = None
        if not header.get("PhotometricInterpretation", "MONO").startswith("MONO"):
            fault = "it is in colour, and a scan has one value a voxel"
        elif "MOSAIC" in (header.get("ImageType") or ()):
            fault = "it has its slices side by side in a mosaic; convert it to NIfTI"
        number, series = header.get("InstanceNumber"), header.get("SeriesNumber")
        kind = f"{header.get('Modality') or 'DICOM':.8}"
        return Frame(
            self._path,
            page,
            str(header.get("SeriesInstanceUID")),
            (str(header.get("SOPInstanceUID") or self._path), page),
            kind if series is None else f"{kind} series {int(series)}",
            None if number is None else int(number),
            (int(header.Rows), int(header.Columns)),
            None if pixel is None else pixel[::-1],
            None if directions is None else directions.reshape(2, 3),
            position,
            step,
            None if location is None or count > 1 else float(location[0]),
            tuple("" if x is None else f"{word} {x[0]:g}" for word, x in parts),
            kind == "SEG",
            "PixelPaddingValue" in header,
            fault,
        )

    def _values(self, page: int) -> Callable[[str], Any]:
        """Enhanced files state for each frame, or for all in a group, what others state on top."""
        header = self._header
        own = (header.get("PerFrameFunctionalGroupsSequence") or [])[page : page + 1]
        groups = [*own, *(header.get("SharedFunctionalGroupsSequence") or [])]
        places = [
            x for each in groups for name in _GROUPS for x in each.get(f"{name}Sequence") or []
        ]
        places += [header, *(header.get("DetectorInformationSequence") or [])]
        return lambda name: next((x for p in places if (x := p.get(name)) not in (None, "")), None)

    def decoded(self, page: int) -> Floats:
        """In the scanner's units, with NaN for padding."""
        stored, header, value = self._stored(page), self._header, self._values(page)
        if header.get("ModalityLUTSequence"):
            values = import_extra("pydicom.pixels").apply_modality_lut(stored, header).astype(float)
        else:
            slope = value("RescaleSlope") or value("DoseGridScaling") or 1
            values = stored.astype(float) * float(slope) + float(value("RescaleIntercept") or 0)
        if (padding := value("PixelPaddingValue")) is not None:
            limit = value("PixelPaddingRangeLimit")
            # Some writers store the code of signed values as unsigned.
            ends = np.array([padding, padding if limit is None else limit]).astype(stored.dtype)
            values[_are_padding(stored, int(ends.min()), int(ends.max()))] = np.nan
        return np.asarray(values)

    def _stored(self, page: int) -> Array:
        from fem_strips.io.read.scans.dicom_codecs import decoder_for

        options = import_extra("pydicom.pixels").as_pixel_options(self._header)
        options |= {"pixel_keyword": self._keyword, "pixel_vr": self._pixels.VR}
        is_deflated = self._syntax.is_deflated
        with (
            io.BytesIO(self._header[self._keyword].value)
            if is_deflated
            else open(self._path, "rb") as file
        ):
            file.seek(0 if is_deflated else self._pixels.value_tell)
            is_packed = self._pixels.length != _UNDEFINED and self._syntax.is_little_endian
            if is_packed and self._header.BitsAllocated == 1:
                return _bits(file, page, self._header.Rows, self._header.Columns)
            return np.asarray(decoder_for(self._syntax).as_array(file, index=page, **options)[0])


def _should_have_pixels(kind: Any, header: Any) -> bool:
    """Makers put private files beside a series. The class of a cut file looks private too."""
    if not kind or "Image Storage" in kind.name:
        return True
    is_cut = not kind.keyword and "SeriesInstanceUID" not in header
    return is_cut or ("Rows" in header and "Spectroscopy" not in kind.name)


def _bits(file: BinaryIO, page: int, rows: int, columns: int) -> Array:
    """Frames of one bit a pixel follow one another within a byte, which pydicom gets wrong."""
    start, skipped = divmod(page * rows * columns, 8)
    file.seek(start, io.SEEK_CUR)
    packed = np.frombuffer(file.read((skipped + rows * columns + 7) // 8), np.uint8)
    bits = np.unpackbits(packed, bitorder="little")
    return bits[skipped : skipped + rows * columns].reshape(rows, columns)


def _are_padding(stored: Array, low: int, high: int) -> Array:
    """Some scanners clip their noise at the code. It is then padding only from the rim on."""
    from scipy import ndimage  # It is slow to load, and every reader imports this module.

    has_code = (stored >= low) & (stored <= high)
    if not ((stored == low - 1) | (stored == high + 1)).any():
        return has_code
    pieces = ndimage.label(np.pad(has_code, 1, constant_values=True))[0]
    outside = ndimage.binary_opening(pieces == pieces[0, 0], np.ones((2, 2)))
    return np.asarray(outside[1:-1, 1:-1])
