"""The volumes that the frames of DICOM files make up."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fem_strips.grid.declared import Declared
from fem_strips.grid.layout import Layout
from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.image_file import decoding
from fem_strips.io.read.scans.dicom_frames import DicomFile, Frame
from fem_strips.io.read.scans.scan import with_lengths, with_transform
from fem_strips.io.read.scans.series import SeriesChoice, VolumeInFile, open_chosen
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.boxes import format_shape, shape_of

SAME_PLACE = 0.05  # Of a pixel.
EVEN = 0.1  # Of a step: so far a slice may lie from its place in an even stack.
WIDEST_GAP = 3.5  # Times the steps beside it. Two missing slices are filled in, but no more.
RUN = 3  # So many wide steps in a row are thick slices, and not gaps.


def open_dicom(path: Path, series: SeriesChoice, files: list[Path] | None = None) -> Source:
    """One file, or these `files` of a folder."""
    frames: dict[object, Frame] = {}
    for file in files or [path]:
        with decoding(file):
            frames |= {(f.series, f.identity, str(f.position)): f for f in DicomFile(file).frames()}
    stacks = [stack for alike in _alike(list(frames.values())) for stack in _stacks(alike)]
    whole = [stack for stack in stacks if len(stack) > 1] or stacks
    whole.sort(key=lambda stack: (len(stack[0].words), stack[0].words))
    if len(whole[0]) == 1 < len(whole) and series is None:
        raise ValueError(
            f"its {len(whole)} frames form no stack: any two lie at one place, or differ in their "
            "series, their size or their orientation"
        )
    held = [
        VolumeInFile(
            f"{stack[0].words}, {format_shape([len(stack), *stack[0].size])}", partial(_scan, stack)
        )
        for stack in whole
    ]
    scan = open_chosen(held, series, f"{len(held)} DICOM series")
    if lone := [stack[0] for stack in stacks if len(stack) == 1 < len(whole[0])]:
        others = f" and {len(lone) - 1} more" * (len(lone) > 1)
        return scan.with_warnings(f"left out for belonging to no stack: {_named(lone[0])}{others}")
    return scan


def _alike(frames: list[Frame]) -> list[list[Frame]]:
    """Those of one series that are parallel and have the same pixels."""

    def agree(one: Floats | None, other: Floats | None, tolerance: float) -> bool:
        if one is None or other is None:
            return one is other
        return bool(np.abs(one - other).max() <= tolerance * np.abs(one).max())

    groups: dict[object, list[list[Frame]]] = defaultdict(list)
    for frame in frames:
        known = groups[frame.series, frame.size, frame.position is None]
        for group in known:
            first = group[0]
            if agree(first.directions, frame.directions, 1e-3) and agree(
                first.pixel_size, frame.pixel_size, 1e-3
            ):
                group.append(frame)
                break
        else:
            known.append([frame])
    return [group for known in groups.values() for group in known]


def _stacks(frames: list[Frame]) -> list[list[Frame]]:
    """In rising order. Frames at one place, as of several times or echoes, go to several stacks."""
    frames = sorted(frames, key=lambda frame: (frame.number or 0, frame.path, frame.page))
    if frames[0].position is None:
        if None not in (locations := {frame.location for frame in frames}) and len(
            locations
        ) == len(frames):
            frames.sort(key=lambda frame: frame.location or 0)
        return [frames]
    for count in range(len(frames[0].parts) + 1):
        groups = defaultdict(list)
        for frame in frames:
            groups[frame.parts[:count]].append(frame)
        places = {parts: _places(group) for parts, group in groups.items()}
        if all(len(place) == 1 for each in places.values() for place in each):
            return [_called([x for (x,) in places[parts]], *parts[-1:]) for parts in places]
    at = _places(frames)
    stacks = [[each[k] for each in at if len(each) > k] for k in range(max(map(len, at)))]
    # Their order tells them apart, but not once one is lost. A single spare one is a repeat.
    if any(1 < len(stack) < len(at) for stack in stacks) or any(
        len({(frame.number, frame.page) for frame in each}) < len(each) for each in at
    ):
        fault = (
            "several of its frames lie at one place, and nothing tells which belong together; "
            "check that no file is missing"
        )
        return [[frame._replace(fault=fault) for frame in stack] for stack in stacks]
    return [_called(stack, f"part {k + 1}") for k, stack in enumerate(stacks)]


def _places(frames: list[Frame]) -> list[list[Frame]]:
    """The frames at each, from the lowest."""
    heights, pixel = _heights(frames), frames[0].pixel_size
    order, least = heights.argsort(kind="stable"), SAME_PLACE * (1 if pixel is None else pixel[0])
    places = np.split(order, 1 + np.flatnonzero(np.diff(heights[order]) > least))
    return [[frames[k] for k in np.sort(place)] for place in places]


def _called(stack: list[Frame], part: str = "") -> list[Frame]:
    return [frame._replace(words=f"{frame.words} {part}".strip()) for frame in stack]


def _normal(frame: Frame) -> Floats:
    assert frame.directions is not None
    normal: Floats = np.cross(*frame.directions)
    return normal / float(np.linalg.norm(normal))


def _heights(frames: list[Frame]) -> Floats:
    heights: Floats = np.array([frame.position for frame in frames]) @ _normal(frames[0])
    return heights


def _scan(stack: list[Frame]) -> Source:
    first, count = stack[0], len(stack)
    if first.fault:
        raise ValueError(first.fault)
    transform = None
    if first.position is None or count == 1:
        places, (step, reader_warnings) = np.arange(count, dtype=float), _unplaced_step(stack)
    else:
        places, reader_warnings = _even_places(stack)
        transform = _transform(stack, len(places))
        step = float(f"{transform[:, 2] @ _normal(first):.10g}")
    layout = Layout((len(places), *first.size), None, False)
    source = Source(layout, _reader(stack, places), decode_bytes=32 * first.size[0] * first.size[1])
    source = replace(
        source,
        declared=Declared(
            missing_by=("padding",) * first.is_padded, reader_warnings=reader_warnings
        ),
    )
    if first.pixel_size is not None:
        source = with_lengths(source, "DICOM", Lengths.of([*first.pixel_size, step], ["mm"] * 3))
    return source if transform is None else with_transform(source, transform, "LPS")


def _unplaced_step(stack: list[Frame]) -> tuple[float | None, tuple[str, ...]]:
    """Of frames that state too little for a transform, with any cautions."""
    steps = np.diff(np.array([frame.location for frame in stack], float))
    if len(steps) and (steps > 0).all():
        uneven = "its slices are uneven or some are missing, and are taken as evenly spaced"
        return float(f"{steps.mean():.7g}"), (uneven,) * bool(np.ptp(steps) > EVEN * steps.mean())
    return stack[0].step, _on_numbers(stack)


def _on_numbers(stack: list[Frame]) -> tuple[str, ...]:
    """Of frames that have no position, and so are in the order of their files' numbers."""
    files = [frame for frame in stack if frame.page == 0]
    steps = np.diff([frame.number or 0 for frame in files])
    if (steps == 0).any():
        raise ValueError("its files state no positions or numbers, so their order is unclear")
    if len(gaps := np.flatnonzero(steps > steps.min(initial=1 << 30))):
        return (f"slices seem to be missing after {_named(files[gaps[0]])}, and are left out",)
    return ()


def _even_places(stack: list[Frame]) -> tuple[Floats, tuple[str, ...]]:
    """Where evenly spaced slices lie, counted in the frames of the stack. Empty ones are NaN."""
    heights, numbers = _heights(stack), np.arange(len(stack), dtype=float)
    steps, ends = np.diff(heights), (float(heights[0]), float(heights[-1]))
    if stack[0].is_sparse and (slots := _slots(steps, stack[0].step)) is not None:
        places = np.full(slots[-1] + 1, np.nan)
        places[slots] = numbers
        return places, ()
    if np.abs(heights - np.linspace(*ends, len(stack))).max() <= EVEN * steps.mean():
        return numbers, ()
    run = min(RUN, len(steps))
    least = sliding_window_view(steps, run).min(axis=1)
    excess = steps / sliding_window_view(np.pad(least, run - 1), run).max(axis=1)
    worst = int(excess.argmax() if excess.max() > 1.5 else steps.argmax())
    gap = f"{_named(stack[worst])} and {_named(stack[worst + 1])} are {steps[worst]:.4g} mm apart"
    if excess[worst] > WIDEST_GAP:
        raise ValueError(f"slices are missing: {gap}, and others {np.median(steps):.4g} mm")
    count = round(np.ptp(ends) / np.quantile(steps, 0.25, method="lower")) + 1
    caution = (
        f"its slices are uneven or some are missing, since {gap}; they are interpolated at steps "
        f"of {np.ptp(ends) / (count - 1):.4g} mm"
    )
    return np.interp(np.linspace(*ends, count), heights, numbers).round(3), (caution,)


def _slots(steps: Floats, stated: float | None) -> Ints | None:
    """The numbers of frames in an even stack that omits some; or None if they fit no such stack."""
    shortest = float(steps[steps < 1.5 * steps.min()].mean())  # Positions are often rounded.
    for step in stated or shortest, shortest:
        counts = (steps / step).round()
        if counts.all() and (np.abs(steps / step - counts) <= EVEN * counts**0.5).all():
            return np.append(0, counts.cumsum()).astype(int)
    return None


def _transform(stack: list[Frame], count: int) -> Floats:
    """A tilted gantry shifts each slice within its plane, and so shears the stack."""
    first, heights = stack[0], _heights(stack)
    assert first.directions is not None
    positions = np.array([frame.position for frame in stack])
    pixel_size = np.ones(2) if first.pixel_size is None else first.pixel_size
    way, shares = positions[-1] - positions[0], (heights - heights[0]) / np.ptp(heights)
    strays = np.linalg.norm(positions - positions[0] - shares[:, None] * way, axis=1)
    if strays.max() > pixel_size.min():
        raise ValueError(f"{_named(stack[strays.argmax()])} is not in line with the other slices")
    return np.column_stack([first.directions.T * pixel_size, way / (count - 1), positions[0]])


def _reader(stack: list[Frame], places: Floats) -> Callable[..., Array]:
    """A frame is decoded only by the ranks that read it."""
    opened = lru_cache(maxsize=1)(DicomFile)

    @lru_cache(maxsize=2)
    def decoded(number: int) -> Floats:
        with decoding(stack[number].path):
            return opened(stack[number].path).decoded(stack[number].page)

    def window(*box: slice) -> Array:
        values = np.zeros(shape_of(box))
        for layer, place in zip(values, places[box[0]], strict=True):
            if np.isnan(place):
                continue
            layer[:] = decoded(int(place))[box[1:]]
            if share := place % 1:
                layer += share * (decoded(int(place) + 1)[box[1:]] - layer)
        return values

    return window


def _named(frame: Frame) -> str:
    return f"frame {frame.page} of {frame.path.name}" if frame.page else frame.path.name
