"""The header of one DICOM file, read through pydicom.

Only the elements that are listed here are parsed. None of them describes a patient, so nothing of
that kind can reach a message or a result.
"""

from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.io.read.image_file import TRUNCATED
from fem_strips.io.read.scans.scan import import_extra
from fem_strips.runtime.arrays import Floats

_PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")

# The elements that hold for a whole file.
_FILE_KEYWORDS = """
    SOPClassUID SOPInstanceUID SeriesInstanceUID SeriesNumber InstanceNumber Modality ImageType

    Rows Columns NumberOfFrames TotalPixelMatrixRows TotalPixelMatrixColumns
    SamplesPerPixel PhotometricInterpretation PlanarConfiguration
    BitsAllocated BitsStored PixelRepresentation ExtendedOffsetTable ExtendedOffsetTableLengths
    PixelPaddingValue PixelPaddingRangeLimit ModalityLUTSequence DoseGridScaling

    ImagerPixelSpacing SliceLocation SliceLocationVector SliceVector GridFrameOffsetVector

    EchoNumbers EchoTime TemporalPositionIdentifier AcquisitionNumber TriggerTime FrameReferenceTime
    FrameIncrementPointer FrameTime FrameTimeVector TimeSliceVector TimeSlotVector RRIntervalVector
    PhaseVector EnergyWindowVector DetectorVector RotationVector AngularViewVector
    FramePrimaryAngleVector FrameSecondaryAngleVector

    DimensionIndexSequence DetectorInformationSequence
    SharedFunctionalGroupsSequence PerFrameFunctionalGroupsSequence
""".split()  # noqa: SIM905

# The elements that an enhanced file may state for each frame, by the sequence that holds them.
# Other files state them at the top level.
_FRAME_KEYWORDS = {
    "PlanePositionSequence": ["ImagePositionPatient"],
    "PlanePositionVolumeSequence": ["ImagePositionVolume"],
    "PlaneOrientationSequence": ["ImageOrientationPatient"],
    "PixelMeasuresSequence": ["PixelSpacing", "SpacingBetweenSlices", "SliceThickness"],
    "PixelValueTransformationSequence": ["RescaleSlope", "RescaleIntercept"],
    "SegmentIdentificationSequence": ["ReferencedSegmentNumber"],
    "FrameContentSequence": [
        "DimensionIndexValues",
        "StackID",
        "InStackPositionNumber",
        "TemporalPositionIndex",
    ],
    "CardiacSynchronizationSequence": ["NominalCardiacTriggerDelayTime"],
    "MREchoSequence": ["EffectiveEchoTime"],
    "MRImageFrameTypeSequence": ["FrameType", "ComplexImageComponent"],
    "MRDiffusionSequence": ["DiffusionBValue"],
}
_KEYWORDS = _FILE_KEYWORDS + [keyword for group in _FRAME_KEYWORDS.values() for keyword in group]

# Longer values, such as the pixels, stay on the disk until they are needed.
_MAX_EAGER_BYTES = 1024


class DicomElements(dict[str, Any]):
    """The values of the DICOM elements that hold for a frame, by keyword. None of them is empty."""

    def first(self, *keywords: str) -> Any:
        """Return the value of the first of these elements that is stated, or None."""
        return next((self[keyword] for keyword in keywords if keyword in self), None)

    def values_of(self, *keywords: str) -> list[Any]:
        """Return the one or more values of the first stated element as a list, or an empty list."""
        value = self.first(*keywords)
        return [] if value is None else np.ravel(value).tolist()

    def numbers(self, *keywords: str, count: int | None = None) -> Floats | None:
        """Return the numbers of the first stated element, or None unless it has `count` of them."""
        values = self.values_of(*keywords)
        if not values or count not in (None, len(values)):
            return None
        try:
            return np.array(values, float)
        except ValueError:
            raise ValueError(f"its {keywords[0]} is not made of numbers") from None

    def number(self, *keywords: str) -> float | None:
        """Return the single number of the first stated element, or None."""
        numbers = self.numbers(*keywords, count=1)
        return None if numbers is None else float(numbers[0])


class DicomFile:
    """A DICOM file whose header has been read. Raises a ValueError if it lacks some of its pixels.

    Attributes:
        header: The pydicom `Dataset`.
        pixel_keyword: The keyword of the element with the pixels. A report or a plan has none.
        elements: The elements that hold for all frames.
        frame_count: The number of frames, which is 0 in a file without pixels.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.header = import_extra("pydicom").dcmread(
            path,
            defer_size=_MAX_EAGER_BYTES,
            force=True,  # Old files have no preamble.
            specific_tags=[*_KEYWORDS, *_PIXEL_KEYWORDS],
        )
        self.pixel_keyword = next((name for name in _PIXEL_KEYWORDS if name in self.header), None)
        self.elements = _common_elements(self.header)
        self.frame_count = 0
        if self.pixel_keyword is not None:
            self.frame_count = int(self.elements.number("NumberOfFrames") or 1)
            self._require_all_pixels()
        elif _should_have_pixels(self.header):
            raise ValueError(f"{TRUNCATED}, or has no pixels")

    def elements_of(self, page: int) -> DicomElements:
        """Return the elements that hold for one frame, counted from 0."""
        own_groups = self.elements.get("PerFrameFunctionalGroupsSequence", [])[page : page + 1]
        return DicomElements(self.elements | _stated_in_groups(own_groups))

    @property
    def pixel_element(self) -> Any:
        """The element with the pixels, whose value is not loaded."""
        return self.header.get_item(self.pixel_keyword, keep_deferred=True)

    @property
    def syntax(self) -> Any:
        """The transfer syntax. For a file that names none, it is the encoding of the header."""
        if stated := self.header.file_meta.get("TransferSyntaxUID"):
            return stated
        uid = import_extra("pydicom.uid")
        is_implicit, is_little_endian = self.header.original_encoding
        if is_implicit:
            return uid.ImplicitVRLittleEndian
        return uid.ExplicitVRLittleEndian if is_little_endian else uid.ExplicitVRBigEndian

    @property
    def is_encapsulated(self) -> bool:
        """Whether the frames are compressed one by one. Their total length is then undefined."""
        return bool(self.pixel_element.length == 0xFFFFFFFF)

    def _require_all_pixels(self) -> None:
        """Raise a ValueError if the file is too short for the pixels that it promises."""
        file_size = self.path.stat().st_size
        if not self.is_encapsulated and not self.syntax.is_deflated:
            end_of_pixels = self.pixel_element.value_tell + self.pixel_element.length
            if end_of_pixels > file_size:
                raise ValueError(TRUNCATED)
        if not 0 < self.frame_count <= file_size:
            raise ValueError(f"{TRUNCATED}: it should have {self.frame_count} frames")


def _common_elements(header: Any) -> DicomElements:
    """Collect the elements that hold for all frames. Of two statements, the later one here wins."""
    elements = DicomElements()
    # Nuclear medicine states the place of its frames with the detector.
    for detector in header.get("DetectorInformationSequence", [])[:1]:
        elements |= _stated(detector, ["ImagePositionPatient", "ImageOrientationPatient"])
    elements |= _stated(header, _KEYWORDS)
    elements |= _stated_in_groups(elements.get("SharedFunctionalGroupsSequence", []))
    return elements


def _stated_in_groups(functional_groups: Any) -> dict[str, Any]:
    """Collect the values that some items of a sequence of functional groups state."""
    values: dict[str, Any] = {}
    for groups in functional_groups:
        for sequence, keywords in _FRAME_KEYWORDS.items():
            for item in groups.get(sequence) or []:
                values |= _stated(item, keywords)
    return values


def _stated(dataset: Any, keywords: list[str]) -> dict[str, Any]:
    """Return the values of those of these elements that a dataset has, and that are not empty."""
    elements = (dataset[keyword] for keyword in keywords if keyword in dataset)
    return {element.keyword: element.value for element in elements if not element.is_empty}


def _should_have_pixels(header: Any) -> bool:
    """Tell a damaged image from a report, a plan or a maker's private file beside a series."""
    sop_class = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
    if not sop_class or "Image Storage" in sop_class.name:
        return True
    # A class that is cut short looks like a private one, but then the later elements are lost too.
    if not sop_class.keyword and "SeriesInstanceUID" not in header:
        return True
    return "Rows" in header and "Spectroscopy" not in sop_class.name
