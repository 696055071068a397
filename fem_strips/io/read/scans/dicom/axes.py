"""The axes other than space along which DICOM frames may differ, such as time or echo.

A file names them in three ways: by an element of each frame, by the `DimensionIndexValues` of an
enhanced file, or by a vector with an entry for each frame, as `FrameIncrementPointer` says.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from fem_strips.io.read.scans.dicom.file import DicomElements, DicomFile
from fem_strips.io.read.scans.scan import import_extra
from fem_strips.runtime.arrays import Floats


class Separates(Enum):
    """When frames that differ along an axis belong to different volumes."""

    ALWAYS = auto()
    # Some scanners count such an axis up from each slice to the next.
    UNLESS_EACH_SLICE_DIFFERS = auto()
    # Such a value may change anywhere within a volume.
    IF_PLACES_REPEAT = auto()


class Axis(NamedTuple):
    """An axis other than space. Its name appears in the list of a file's series."""

    name: str
    separates: Separates = Separates.UNLESS_EACH_SLICE_DIFFERS
    is_free_text: bool = False  # Such values might name a patient, so they are only counted.
    jitter: float = 0  # Within one volume, its values may vary by this fraction.


type Coordinate = tuple[float | str, ...]
type Coordinates = dict[Axis, Coordinate]

# The axes that are stated by an element of each frame, with the keywords in order of preference.
_KEYWORDS_OF_AXIS = {
    Axis("segment", Separates.ALWAYS): ["ReferencedSegmentNumber"],
    Axis("stack", is_free_text=True): ["StackID"],
    Axis("echo", jitter=0.01): ["EchoNumbers", "EffectiveEchoTime", "EchoTime"],
    Axis("time"): ["TemporalPositionIndex", "TemporalPositionIdentifier"],
    Axis("b-value", Separates.IF_PLACES_REPEAT): ["DiffusionBValue"],
    Axis("echo time", Separates.IF_PLACES_REPEAT): ["EffectiveEchoTime", "EchoTime"],
    Axis("type", Separates.IF_PLACES_REPEAT): ["FrameType", "ImageType"],
    Axis("acquisition", Separates.IF_PLACES_REPEAT): ["AcquisitionNumber"],
}

# Files of many frames are volumes of their own, unless they continue one another.
FILE = Axis("file", Separates.IF_PLACES_REPEAT)

# The kinds of picture that never share a volume, by their codes in the type of a frame.
_KIND = Axis("kind", Separates.ALWAYS)
_CODES_OF_KIND = {
    "localiser": {"LOCALIZER"},
    "magnitude": {"M", "MAGNITUDE"},
    "phase": {"P", "PHASE"},
    "real": {"R", "REAL"},
    "imaginary": {"I", "IMAGINARY"},
}

# The elements to which a `FrameIncrementPointer` points if the frames are not just slices.
_AXIS_OF_VECTOR = {
    "EnergyWindowVector": Axis("energy window"),
    "DetectorVector": Axis("detector"),
    "PhaseVector": Axis("phase"),
    "RotationVector": Axis("rotation"),
    "RRIntervalVector": Axis("R-R interval"),
    "TimeSlotVector": Axis("time slot"),
    "TimeSliceVector": Axis("time"),
    "AngularViewVector": Axis("angle"),
    "FramePrimaryAngleVector": Axis("angle"),
    "FrameSecondaryAngleVector": Axis("second angle"),
    "FrameTime": Axis("time"),
    "FrameTimeVector": Axis("time"),
}
# These two hold the intervals between the frames of a cine loop, and not their times.
_INTERVALS = ("FrameTime", "FrameTimeVector")

# The elements to which a dimension points if it counts the slices.
_SLICE_DIMENSIONS = (
    "InStackPositionNumber",
    "ImagePositionPatient",
    "ImagePositionVolume",
    "PlanePositionSequence",
    "PlanePositionVolumeSequence",
)


def coordinates_of_frames(file: DicomFile, frames: list[DicomElements]) -> list[Coordinates]:
    """Return where each frame of a file lies along all the axes other than space that it names."""
    vectors = _vectors_of_axes(file)
    all_coordinates = []
    for page, elements in enumerate(frames):
        coordinates = _kind_of_picture(elements)
        for axis, keywords in _KEYWORDS_OF_AXIS.items():
            if values := elements.values_of(*keywords):
                coordinates[axis] = tuple(values)
        for axis, vector in vectors.items():
            coordinates[axis] = (vector[page],)
        for dimension in _dimensions(elements):
            if dimension.keyword not in _SLICE_DIMENSIONS:
                coordinates[Axis(f"{dimension.name} no.")] = (dimension.number,)
        if file.frame_count > 1:
            coordinates[FILE] = (file.path.name,)
        all_coordinates.append(coordinates)
    return all_coordinates


def stated_slice_number(elements: DicomElements) -> float | None:
    """Return the number that an enhanced file gives to a frame within its stack, if any."""
    for dimension in _dimensions(elements):
        if dimension.keyword in _SLICE_DIMENSIONS:
            return dimension.number
    return elements.number("InStackPositionNumber")


def frame_vector(file: DicomFile, keyword: str) -> Floats | None:
    """Return an element that has a number for each frame, or None if it is not stated."""
    vector = file.elements.numbers(keyword)
    if vector is None:
        return None
    if file.frame_count == 1 or len(vector) == 1:
        return np.full(file.frame_count, vector[0])
    if len(vector) != file.frame_count:
        raise ValueError(f"its {keyword} has {len(vector)} entries for {file.frame_count} frames")
    return vector


def _kind_of_picture(elements: DicomElements) -> Coordinates:
    """Return a frame's coordinate if it is a localiser or a part of a complex picture."""
    codes = {*elements.values_of("FrameType", "ImageType"), elements.get("ComplexImageComponent")}
    for kind, kind_codes in _CODES_OF_KIND.items():
        if codes & kind_codes:
            return {_KIND: (kind,)}
    return {}


def _vectors_of_axes(file: DicomFile) -> dict[Axis, Floats]:
    """Return the coordinates of all frames along each axis that the file states by a vector."""
    keyword_for_tag = import_extra("pydicom.datadict").keyword_for_tag
    pointers = file.elements.values_of("FrameIncrementPointer")
    # Without a pointer, every vector that the file has counts.
    pointed_at = [keyword_for_tag(tag) for tag in pointers] or list(file.elements)

    vectors = {}
    for keyword, axis in _AXIS_OF_VECTOR.items():
        if keyword not in pointed_at:
            continue
        if keyword in _INTERVALS:
            vector: Floats | None = np.arange(1.0, file.frame_count + 1)
        else:
            vector = frame_vector(file, keyword)
        if vector is not None:
            vectors[axis] = vector
        elif file.frame_count > 1:
            raise ValueError(f"its frames are ordered by a {keyword}, which it lacks")
    return vectors


class _Dimension(NamedTuple):
    """A dimension of an enhanced file, with the number from 1 that one frame has along it."""

    keyword: str
    name: str
    number: int


def _dimensions(elements: DicomElements) -> list[_Dimension]:
    """Pair a frame's `DimensionIndexValues` with the elements that they stand for."""
    dictionary = import_extra("pydicom.datadict")
    items = elements.get("DimensionIndexSequence", [])
    dimensions = []
    for index, number in enumerate(elements.values_of("DimensionIndexValues")):
        tag = items[index].get("DimensionIndexPointer") if index < len(items) else None
        keyword = dictionary.keyword_for_tag(tag) if tag else ""
        if keyword:
            dimensions.append(_Dimension(keyword, dictionary.dictionary_description(tag), number))
        else:
            dimensions.append(_Dimension("", f"dimension {index + 1}", number))
    return dimensions
