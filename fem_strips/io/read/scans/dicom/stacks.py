"""The sorting of DICOM frames into stacks, each of which holds the slices of one volume.

Frames are first grouped by their series and their geometry. Each group is then split along the
axes that its files name, such as echo or time, until no two frames of a stack lie at one place.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_strips.io.read.scans.dicom.axes import FILE, Axis, Coordinate, Separates
from fem_strips.io.read.scans.dicom.frames import Frame
from fem_strips.runtime.arrays import Floats

# Frames whose heights differ by less than this fraction of a pixel lie at one place.
SAME_PLACE = 0.05
# The directions and the pixel sizes of one stack may differ by this fraction.
GEOMETRY_TOLERANCE = 1e-3

# The word for frames at one place that nothing but their order tells apart.
UNNAMED_AXIS = "part"

_ORDER_UNCLEAR = "its files state no positions or numbers, so their order is unclear"
_VOLUMES_UNCLEAR = (
    "several of its frames lie at one place, and nothing tells which belong together; "
    "check that no file is missing"
)
_ONLY_BY_ORDER = (
    "several of its frames lie at one place, and only their order tells which belong together"
)


@dataclass(frozen=True)
class Stack:
    """The frames of one volume.

    Attributes:
        frames: The frames, from the lowest to the highest.
        heights: The height in millimetres of these frames, and of all that they were split from.
            It is None if the files state no places.
        labels: The name and the value of each axis that tells it from the rest of its series.
        warnings: Warnings for a user who opens it.
        fault: Why it cannot be opened, if so.
    """

    frames: list[Frame]
    heights: dict[Frame, float] | None
    labels: tuple[tuple[str, str], ...] = ()
    warnings: tuple[str, ...] = ()
    fault: str | None = None

    @property
    def name(self) -> str:
        """The words that tell it from the others, such as "MR series 4 echo 2"."""
        labels = [f"{axis} {value}" for axis, value in self.labels if value]
        return " ".join([self.frames[0].series_name, *labels])

    def part(self, frames: list[Frame], axis: str, value: str) -> "Stack":
        """Return the stack of some of its frames, which have this value along an axis."""
        return replace(self, frames=frames, labels=(*self.labels, (axis, value)))

    def places(self) -> list[list[Frame]]:
        """Group its frames by their place, from the lowest. Without heights, numbers serve."""
        if self.heights is None:
            steps = np.diff([frame.slice_number for frame in self.frames])
            is_new_place = steps > 0
        else:
            steps = np.diff([self.heights[frame] for frame in self.frames])
            is_new_place = steps > same_place_distance(self.frames[0])

        places = [[self.frames[0]]]
        for frame, is_new in zip(self.frames[1:], is_new_place, strict=True):
            if is_new:
                places.append([])
            places[-1].append(frame)
        return places


def stacks_of(frames: list[Frame]) -> list[Stack]:
    """Sort frames into stacks. A frame that fits no other makes a stack of its own."""
    stacks: list[Stack] = []
    for group in _alike_groups(_without_copies(frames)):
        parts = [_in_rising_order(group)]
        for axis in _axes_of(group):
            parts = [smaller for part in parts for smaller in _split_along(axis, part)]
        for part in parts:
            stacks += _split_repeated_places(part)

    def order_in_list(stack: Stack) -> tuple[bool, int, str]:
        series_name = stack.frames[0].series_name
        return bool(stack.labels), len(series_name), series_name  # 9 comes before 10.

    return sorted(stacks, key=order_in_list)


def same_place_distance(frame: Frame) -> float:
    """Return the distance in millimetres within which another frame lies at this one's place."""
    pixel_width = 1.0 if frame.pixel_size is None else float(frame.pixel_size[0])
    return SAME_PLACE * pixel_width


def _without_copies(frames: list[Frame]) -> list[Frame]:
    """Drop the frames of copied files. Some anonymisers give all files the same identifier."""
    distinct = {}
    for frame in frames:
        identity = (frame.series_uid, frame.instance_uid, frame.instance_number, frame.page)
        position = None if frame.position is None else tuple(frame.position)
        coordinates = [value for axis, value in frame.coordinates.items() if axis != FILE]
        place = (position, frame.location, frame.time, *coordinates)
        distinct[identity, place] = frame
    return list(distinct.values())


def _alike_groups(frames: list[Frame]) -> list[list[Frame]]:
    """Group the frames that are of one series, are parallel, and have the same pixels."""
    groups_by_key: dict[object, list[list[Frame]]] = defaultdict(list)
    for frame in frames:
        is_in_scanner = frame.position is not None and frame.directions is not None
        # The number of a whole file cannot be compared with that of a frame within a file.
        is_numbered_by_file = frame.has_own_file and not is_in_scanner
        groups = groups_by_key[frame.series_uid, frame.size, is_in_scanner, is_numbered_by_file]
        for group in groups:
            is_parallel = _agree(group[0].directions, frame.directions)
            if is_parallel and _agree(group[0].pixel_size, frame.pixel_size):
                group.append(frame)
                break
        else:
            groups.append([frame])
    return [group for groups in groups_by_key.values() for group in groups]


def _agree(one: Floats | None, other: Floats | None) -> bool:
    """Tell whether two arrays are nearly equal, or are both missing."""
    if one is None or other is None:
        return one is other
    return bool(np.abs(one - other).max() <= GEOMETRY_TOLERANCE * np.abs(one).max())


def _in_rising_order(frames: list[Frame]) -> Stack:
    """Order alike frames by their heights, or by their numbers if they state no places."""
    heights = _heights(frames)
    if heights is None:
        return Stack(sorted(frames, key=lambda frame: frame.slice_number), None)
    height_of = dict(zip(frames, heights.tolist(), strict=True))
    return Stack(sorted(frames, key=lambda frame: height_of[frame]), height_of)


def _heights(frames: list[Frame]) -> Floats | None:
    """Return how far along their stack some parallel frames lie, or None if that is not stated."""
    if all(frame.position is not None for frame in frames):
        positions = np.array([frame.position for frame in frames])
        if (normal := frames[0].normal) is not None:
            return np.asarray(positions @ normal)
        if np.ptp(positions, axis=0).any():
            # Without an orientation, the stack runs from one outermost position to the other.
            along_main_axis = positions[:, np.ptp(positions, axis=0).argmax()]
            extent = positions[along_main_axis.argmax()] - positions[along_main_axis.argmin()]
            return np.asarray(positions @ extent / np.linalg.norm(extent))

    # Converters that know no location write the same one into every file.
    locations = [frame.location for frame in frames]
    if None in locations or len(set(locations)) == 1:
        return None
    return np.array(locations)


def _axes_of(frames: list[Frame]) -> list[Axis]:
    """List the axes that any of the frames name, from the surest to the least sure."""
    axes = dict.fromkeys(axis for frame in frames for axis in frame.coordinates)
    return sorted(axes, key=lambda axis: axis.separates.value)


def _split_along(axis: Axis, stack: Stack) -> list[Stack]:
    """Split a stack by its frames' coordinates along an axis, if that axis separates volumes."""
    frames_at: dict[Coordinate, list[Frame]] = defaultdict(list)
    for frame in stack.frames:
        frames_at[frame.coordinates.get(axis, ())].append(frame)
    if len(frames_at) == 1 or _differ_by_jitter(axis, list(frames_at)):
        return [stack]

    parts = []
    for number, coordinate in enumerate(sorted(frames_at, key=_numbers_before_text), start=1):
        value = str(number) if axis.is_free_text else _in_words(coordinate)
        parts.append(stack.part(frames_at[coordinate], axis.name, value))
    return parts if _separates_volumes(axis, stack, parts) else [stack]


def _differ_by_jitter(axis: Axis, coordinates: list[Coordinate]) -> bool:
    """Tell whether coordinates are single numbers that are as close as those of one volume."""
    if not all(len(each) == 1 and not isinstance(each[0], str) for each in coordinates):
        return False
    numbers = np.array(coordinates, float)
    return bool(np.ptp(numbers) < axis.jitter * np.abs(numbers).max())


def _separates_volumes(axis: Axis, stack: Stack, parts: list[Stack]) -> bool:
    """Tell whether the parts of a stack along an axis are different volumes."""
    if axis.separates is Separates.ALWAYS:
        return True
    places = stack.places()
    places_of_parts = [part.places() for part in parts]
    each_slice_differs = len(places) > 1 and all(len(each) == 1 for each in places_of_parts)
    if axis.separates is Separates.UNLESS_EACH_SLICE_DIFFERS:
        # Only stated places can show that the frames are slices all the same.
        return stack.heights is None or not each_slice_differs

    repeats_before = max(len(place) for place in places)
    repeats_after = max(len(place) for each in places_of_parts for place in each)
    return repeats_after < repeats_before and not each_slice_differs


def _split_repeated_places(stack: Stack) -> Iterator[Stack]:
    """Split a stack that still has several frames at a place: the kth of each go together."""
    places = stack.places()
    repeats = max(len(place) for place in places)
    if repeats == 1:
        yield stack
        return
    if stack.heights is None:
        yield replace(stack, fault=_ORDER_UNCLEAR)
        return

    places = [sorted(place, key=_order_at_place) for place in places]
    layers = [[place[k] for place in places if k < len(place)] for k in range(repeats)]
    # Once a frame is lost, those after it count wrongly. A single spare one is a repeated slice.
    has_lost_frames = any(1 < len(layer) < len(places) for layer in layers)
    has_ties = any(len(set(map(_order_at_place, place))) < len(place) for place in places)
    if len(places) > 1 and (has_lost_frames or has_ties):
        yield replace(stack, fault=_VOLUMES_UNCLEAR)
        return

    is_timed = all(len({frame.time for frame in place}) == len(place) for place in places)
    if not is_timed:
        stack = replace(stack, warnings=(_ONLY_BY_ORDER,))
    for number, layer in enumerate(layers, start=1):
        yield stack.part(layer, "time" if is_timed else UNNAMED_AXIS, str(number))


def _order_at_place(frame: Frame) -> tuple[float, float, int]:
    """Return the key that orders the frames at one place."""
    return frame.time or 0, frame.instance_number, frame.page


def _numbers_before_text(coordinate: Coordinate) -> list[tuple[bool, float | str]]:
    """Return a key by which any two coordinates can be compared."""
    return [(isinstance(value, str), value) for value in coordinate]


def _in_words(coordinate: Coordinate) -> str:
    return "/".join(value if isinstance(value, str) else f"{value:g}" for value in coordinate)
