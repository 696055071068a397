"""The frames of a DICOM file, each with what the file says about its place."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_strips.io.read.scans.dicom.axes import (
    Coordinates,
    Separates,
    coordinates_of_frames,
    frame_vector,
    stated_slice_number,
)
from fem_strips.io.read.scans.dicom.file import DicomElements, DicomFile
from fem_strips.runtime.arrays import Floats

# In millimetres. A position and a location that differ by less are the same, but for rounding.
_ROUNDING = 0.01


@dataclass(eq=False)
class Frame:
    """One picture in a DICOM file. Lengths are in millimetres, and what is not stated is None.

    Attributes:
        page: Its index in its file, from 0.
        has_own_file: Whether it is the only frame of its file.
        series_uid: The identifier of its series, which is compared but never shown.
        instance_uid: The identifier of its file, likewise.
        series_name: Words for its series, such as "CT series 3".
        instance_number: The number of its file within the series, or 0.
        size: Its numbers of rows and of columns.
        pixel_size: The width and the height of its pixels.
        directions: (2, 3): the unit vectors along a row and down a column.
        position: The centre of its first pixel in the scanner.
        location: Its distance along the stack from an unknown origin.
        slice_number: Its number along the stack. It orders frames that have no stated place.
        step: The distance between slices. A negative one runs against the normal.
        thickness: The thickness of the slice, which need not be the step.
        coordinates: Where it lies along the axes other than space.
        time: Its time in milliseconds, as from a heartbeat. That may differ within a volume.
        is_segmentation: Whether slices that the file leaves out are empty.
        is_padded: Whether a value marks pixels outside the scanned field.
        fault: Why it cannot be a slice of a volume, if so.
    """

    path: Path
    page: int
    has_own_file: bool
    series_uid: str
    instance_uid: str
    series_name: str
    instance_number: float
    size: tuple[int, int]
    pixel_size: Floats | None
    directions: Floats | None
    position: Floats | None
    location: float | None
    slice_number: float
    step: float | None
    thickness: float | None
    coordinates: Coordinates
    time: float | None
    is_segmentation: bool
    is_padded: bool
    fault: str | None

    @property
    def name(self) -> str:
        """The words that name it in a message."""
        return self.path.name if self.has_own_file else f"frame {self.page} of {self.path.name}"

    @property
    def normal(self) -> Floats | None:
        """The unit vector across it, if its directions are stated."""
        if self.directions is None:
            return None
        normal: Floats = np.cross(*self.directions)
        return normal / float(np.linalg.norm(normal))


def frames_in(path: Path) -> list[Frame]:
    """Read the frames from a file's header. A report, a plan or an index of files has none."""
    file = DicomFile(path)
    if file.frame_count == 0:
        return []
    if "Rows" not in file.elements or "Columns" not in file.elements:
        raise ValueError("it has pixels, but does not state their rows and columns")

    all_elements = [file.elements_of(page) for page in range(file.frame_count)]
    all_coordinates = coordinates_of_frames(file, all_elements)
    slice_numbers = _slice_numbers(file, all_elements, all_coordinates)
    frames = [
        _frame(file, page, elements, all_coordinates[page], slice_numbers[page])
        for page, elements in enumerate(all_elements)
    ]
    is_enhanced = "PerFrameFunctionalGroupsSequence" in file.elements
    has_own_positions = is_enhanced and any(frame.position is not None for frame in frames)
    if len(frames) > 1 and not has_own_positions:
        _spread_from_first(frames, file)
    return frames


def _frame(
    file: DicomFile,
    page: int,
    elements: DicomElements,
    coordinates: Coordinates,
    slice_number: float,
) -> Frame:
    """Describe a frame by the elements that hold for it."""
    row_and_column_steps = elements.numbers("PixelSpacing", "ImagerPixelSpacing", count=2)
    return Frame(
        path=file.path,
        page=page,
        has_own_file=file.frame_count == 1,
        series_uid=str(elements.get("SeriesInstanceUID")),
        instance_uid=str(elements.get("SOPInstanceUID", file.path)),
        series_name=_series_name(elements),
        instance_number=elements.number("InstanceNumber") or 0,
        size=(elements["Rows"], elements["Columns"]),
        pixel_size=None if row_and_column_steps is None else row_and_column_steps[::-1],
        directions=_directions(elements),
        position=elements.numbers("ImagePositionPatient", count=3),
        location=_own_location(file, elements),
        slice_number=slice_number,
        step=elements.number("SpacingBetweenSlices") or None,
        thickness=elements.number("SliceThickness") or None,
        coordinates=coordinates,
        time=elements.number("NominalCardiacTriggerDelayTime", "TriggerTime", "FrameReferenceTime"),
        is_segmentation=elements.get("Modality") == "SEG",
        is_padded="PixelPaddingValue" in elements,
        fault=_why_no_slice(elements),
    )


def _series_name(elements: DicomElements) -> str:
    """Name a series by its modality and its number. Its description might name the patient."""
    modality = f"{elements.get('Modality', 'DICOM')!s:.8}"
    number = elements.number("SeriesNumber")
    return modality if number is None else f"{modality} series {number:.0f}"


def _directions(elements: DicomElements) -> Floats | None:
    """Return the (2, 3) directions of a frame's rows and columns, if they span a plane."""
    cosines = elements.numbers("ImageOrientationPatient", count=6)
    if cosines is None:
        return None
    directions = cosines.reshape(2, 3)
    return directions if np.cross(*directions).any() else None


def _own_location(file: DicomFile, elements: DicomElements) -> float | None:
    """Return a frame's distance along its stack, if that is stated for this frame alone."""
    position_in_volume = elements.numbers("ImagePositionVolume", count=3)
    if position_in_volume is not None:
        return float(position_in_volume[2])
    return elements.number("SliceLocation") if file.frame_count == 1 else None


def _why_no_slice(elements: DicomElements) -> str | None:
    """Say why a frame cannot be a slice of a volume, or return None if it can."""
    if not elements.get("PhotometricInterpretation", "MONO").startswith("MONO"):
        return "it is in colour, and a scan has one value a voxel"
    if "MOSAIC" in elements.values_of("ImageType"):
        return "it has its slices side by side in a mosaic; convert it to NIfTI"
    is_higher = elements.get("TotalPixelMatrixRows", 0) > elements["Rows"]
    is_wider = elements.get("TotalPixelMatrixColumns", 0) > elements["Columns"]
    if is_higher or is_wider:
        return "its frames are the tiles of a larger picture, and not slices"
    return None


def _slice_numbers(
    file: DicomFile, all_elements: list[DicomElements], all_coordinates: list[Coordinates]
) -> list[float]:
    """Number each frame of a file along its stack."""
    if file.frame_count == 1:
        return [file.elements.number("InstanceNumber") or 0]
    if (vector := frame_vector(file, "SliceVector")) is not None:
        return list(vector)

    # Where no number is stated, the slices are the one axis that the named axes leave over.
    slice_numbers = []
    frames_seen: Counter[object] = Counter()
    for elements, coordinates in zip(all_elements, all_coordinates, strict=True):
        volume = tuple(
            coordinate
            for axis, coordinate in coordinates.items()
            if axis.separates is not Separates.IF_PLACES_REPEAT
        )
        frames_seen[volume] += 1
        stated = stated_slice_number(elements)
        slice_numbers.append(frames_seen[volume] if stated is None else stated)
    return slice_numbers


def _spread_from_first(frames: list[Frame], file: DicomFile) -> None:
    """Give each frame its own place, in a file whose position is only that of the first slice."""
    locations = frame_vector(file, "GridFrameOffsetVector")
    if locations is None:
        locations = frame_vector(file, "SliceLocationVector")
    if locations is not None:
        for frame, location in zip(frames, locations.tolist(), strict=True):
            frame.location = location

    offsets = _offsets_from_first(frames, file, locations)
    for page, frame in enumerate(frames):
        frame.position = None if offsets is None else frame.position + offsets[page]


def _offsets_from_first(
    frames: list[Frame], file: DicomFile, locations: Floats | None
) -> Floats | None:
    """Return the (frames, 3) vectors from a file's first slice to each frame, if they are known."""
    first = frames[0]
    if first.position is None or first.normal is None:
        return None
    if locations is not None:
        # A dose's offsets run along the normal. Other locations may run against it, unless they
        # are the very heights of the frames.
        are_heights = abs(locations[0] - first.position @ first.normal) < _ROUNDING
        if not are_heights and "GridFrameOffsetVector" not in file.elements:
            return None
        return np.outer(locations - locations[0], first.normal)

    slice_numbers = np.array([frame.slice_number for frame in frames])
    slices_from_first = slice_numbers - slice_numbers.min()
    if slices_from_first.any() and first.step is None:
        return None
    return np.outer(slices_from_first * (first.step or 0), first.normal)
