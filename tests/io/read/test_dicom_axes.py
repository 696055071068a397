"""The frames of DICOM files are slices only if the files say so, and no step is borrowed."""

import shutil

import numpy as np
import pydicom
import pytest
from drawn import shared
from instruments import VOLUME, dataset, dicom, dicom_series, opened, save, voxels
from pydicom.data import get_testdata_file
from pydicom.tag import Tag

import fem_strips

FIRST = VOLUME[:4]
SECOND = VOLUME[4:]
ORIGIN = [10, 20, 30]
# The (volume, slice) of eight frames, in an order that tells neither.
SHUFFLED = [(1, 2), (0, 0), (0, 3), (1, 0), (0, 2), (1, 1), (1, 3), (0, 1)]
SHUFFLED_FRAMES = VOLUME[[4 * volume + k for volume, k in SHUFFLED]]


def at_height(height, **groups):
    """Make the functional groups of a frame. Each further group is a dict of its elements."""
    groups["PlanePositionSequence"] = {"ImagePositionPatient": [10, 20, 30 + height]}
    return dataset(**{name: [dataset(**elements)] for name, elements in groups.items()})


def enhanced(path, frames, groups, **elements):
    return save(path, dicom(frames, PerFrameFunctionalGroupsSequence=groups, **elements))


def segmentation(path, heights_of_segments, **elements):
    groups = [
        at_height(height, SegmentIdentificationSequence={"ReferencedSegmentNumber": segment})
        for segment, heights in enumerate(heights_of_segments, start=1)
        for height in heights
    ]
    return enhanced(path, np.ones_like(VOLUME[: len(groups)]), groups, Modality="SEG", **elements)


def shuffled_files(folder, elements_of, height_of=lambda volume, k: 2 * k):
    """Save FIRST and SECOND as one series, with `elements_of(volume, slice)` in each file."""
    for number, (volume, k) in enumerate(SHUFFLED):
        position = [10, 20, 30 + height_of(volume, k)]
        data = dicom(SHUFFLED_FRAMES[number], ImagePositionPatient=position, InstanceNumber=number)
        data.update(elements_of(volume, k))
        save(folder / f"IM{number}", data)
    return folder


def assert_two_volumes(path, second_name, step=2):
    with pytest.raises(ValueError, match=f"2 DICOM series.*; 1: CT series 1 {second_name}, 4 ×"):
        opened(path)
    for series, volume in enumerate([FIRST, SECOND]):
        scan = opened(path, series)
        np.testing.assert_array_equal(voxels(scan), volume)
        assert scan.declared.slice_step == step
        assert len(scan.declared.warnings) == (step is None)


@pytest.mark.parametrize(
    ("keyword", "values", "name"),
    [
        ("EchoNumbers", (1, 2), "echo 2"),
        ("EchoTime", (9, 80), "echo 80"),
        ("TemporalPositionIdentifier", (1, 2), "time 2"),
        ("ImageType", (r"ORIGINAL\PRIMARY\M", r"ORIGINAL\PRIMARY\P"), "kind phase"),
        ("ImageType", (r"ORIGINAL\PRIMARY\AXIAL", r"ORIGINAL\PRIMARY\LOCALIZER"), "kind localiser"),
    ],
)
@pytest.mark.parametrize("shift", [0, 1, 8], ids=["coinciding", "interleaved", "end to end"])
def test_a_named_axis_separates_the_files_of_a_folder(tmp_path, keyword, values, name, shift):
    shuffled_files(
        tmp_path,
        elements_of=lambda volume, k: {keyword: values[volume]},
        height_of=lambda volume, k: 2 * k + shift * volume,
    )
    assert_two_volumes(tmp_path, name)


@pytest.mark.parametrize(
    ("elements_of", "name"),
    [
        (lambda volume, k: {"DiffusionBValue": 1000.0 * volume}, "b-value 1000"),
        (lambda volume, k: {"EchoNumbers": 1, "EchoTime": 5 + volume}, "echo time 6"),
        (lambda volume, k: {"ImageType": ["DERIVED", "FW"[volume]]}, "type DERIVED/W"),
        (lambda volume, k: {"TriggerTime": 400 * volume + k // 2}, "time 2"),
        (lambda volume, k: {"FrameReferenceTime": 9 * volume, "AcquisitionNumber": k}, "time 2"),
    ],
    ids=["diffusion", "echo times", "fat and water", "heartbeats", "dynamic PET"],
)
def test_files_at_one_place_are_told_apart_by_what_they_state(tmp_path, elements_of, name):
    assert_two_volumes(shuffled_files(tmp_path, elements_of), name)


@pytest.mark.parametrize(
    "elements_of",
    [
        lambda k: {"AcquisitionNumber": k % 2},
        lambda k: {"AcquisitionNumber": k // 4},
        lambda k: {"TemporalPositionIdentifier": k},
        lambda k: {"TriggerTime": 50 * (k % 3)},
        lambda k: {"EchoNumbers": 1, "EchoTime": 90 + k % 2},
    ],
)
def test_values_that_change_within_a_volume_do_not_split_it(tmp_path, elements_of):
    slice_numbers = iter(range(len(VOLUME)))
    dicom_series(tmp_path, change=lambda data: data.update(elements_of(next(slice_numbers))))
    scan = opened(tmp_path)
    np.testing.assert_array_equal(voxels(scan), VOLUME)
    assert not scan.declared.warnings


def test_echoes_are_not_taken_for_copies_if_all_files_have_one_identifier(tmp_path):
    same = {"SOPInstanceUID": "1.2.3", "InstanceNumber": 1}
    shuffled_files(tmp_path, lambda volume, k: {"EchoNumbers": volume + 1, **same})
    assert_two_volumes(tmp_path, "echo 2")


def test_an_echo_time_that_jitters_does_not_split_a_volume(tmp_path):
    shuffled_files(
        tmp_path,
        lambda volume, k: {"EchoTime": 4.6 + 0.01 * (k % 2)},
        height_of=lambda volume, k: 4 * volume + k,
    )
    np.testing.assert_array_equal(voxels(opened(tmp_path)), VOLUME)


def test_close_echo_times_at_the_same_places_are_two_volumes(tmp_path):
    shuffled_files(tmp_path, lambda volume, k: {"EchoTime": 4.6 + 0.01 * volume})
    assert_two_volumes(tmp_path, "echo time 4.61")


def test_volumes_that_only_their_order_tells_apart_get_a_warning(tmp_path):
    shuffled_files(tmp_path, lambda volume, k: {"InstanceNumber": 2 * k + volume})
    scan = opened(tmp_path, 1)
    np.testing.assert_array_equal(voxels(scan), SECOND)
    assert "only their order tells" in scan.declared.warnings[0]


@pytest.mark.parametrize(
    ("pointer", "name"),
    [
        ("TemporalPositionIndex", "Temporal Position Index no. 2"),
        ("NominalPercentageOfCardiacPhase", "Nominal Percentage of Cardiac Phase no. 2"),
        (0x20051413, "dimension 2 no. 2"),
    ],
)
@pytest.mark.parametrize("is_placed", [True, False])
def test_an_enhanced_file_is_sorted_by_its_dimensions(tmp_path, pointer, name, is_placed):
    groups = []
    for volume, k in SHUFFLED:
        content = {"DimensionIndexValues": [k + 1, volume + 1]}
        groups.append(at_height(2 * k, FrameContentSequence=content))
        if not is_placed:
            del groups[-1].PlanePositionSequence
    pointers = [Tag("InStackPositionNumber"), Tag(pointer)]
    dimensions = [dataset(DimensionIndexPointer=tag) for tag in pointers]
    path = enhanced(tmp_path / "a", SHUFFLED_FRAMES, groups, DimensionIndexSequence=dimensions)
    assert_two_volumes(path, name, step=2 if is_placed else None)


@pytest.mark.parametrize(
    ("group", "keyword", "values", "name"),
    [
        ("FrameContentSequence", "StackID", ("Secret 1", "Secret 2"), "stack 2"),
        ("FrameContentSequence", "TemporalPositionIndex", (1, 2), "time 2"),
        ("MREchoSequence", "EffectiveEchoTime", (2.5, 5), "echo 5"),
        ("MRDiffusionSequence", "DiffusionBValue", (0, 800), "b-value 800"),
        ("MRImageFrameTypeSequence", "ComplexImageComponent", ("MAGNITUDE", "PHASE"), "kind phase"),
        ("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime", (0, 40), "time 2"),
    ],
)
def test_an_enhanced_file_is_sorted_by_its_groups(tmp_path, group, keyword, values, name):
    groups = [at_height(2 * k, **{group: {keyword: values[volume]}}) for volume, k in SHUFFLED]
    assert_two_volumes(enhanced(tmp_path / "a", SHUFFLED_FRAMES, groups), name)


@pytest.mark.parametrize(
    ("vector", "name"),
    [("TimeSlotVector", "time slot 2"), ("EnergyWindowVector", "energy window 2")],
)
@pytest.mark.parametrize("position", [ORIGIN, None])
def test_nuclear_medicine_is_sorted_by_its_vectors(tmp_path, vector, name, position):
    data = dicom(SHUFFLED_FRAMES, SpacingBetweenSlices=2, ImagePositionPatient=position)
    data.FrameIncrementPointer = [Tag(vector), Tag("SliceVector")]
    data.SliceVector = [k + 1 for _, k in SHUFFLED]
    data.update({vector: [volume + 1 for volume, _ in SHUFFLED]})
    path = save(tmp_path / "a", data)
    assert_two_volumes(path, name)
    if position:
        assert opened(path, 1).declared.transform[:, 3].tolist() == ORIGIN


@pytest.mark.parametrize(
    ("pointer", "elements", "cause"),
    [
        ("FrameTime", {"FrameTime": 40}, "not slices, but differ in their time"),
        (None, {"FrameTime": 40}, "differ in their time"),
        ("FrameTimeVector", {"FrameTimeVector": [0, 40, 40, 40]}, "differ in their time"),
        ("AngularViewVector", {"AngularViewVector": [1, 2, 3, 4]}, "differ in their angle"),
        ("TimeSlotVector", {}, "ordered by a TimeSlotVector, which it lacks"),
        ("TimeSlotVector", {"TimeSlotVector": [1, 1, 2]}, "3 entries for 4 frames"),
        (None, {"TotalPixelMatrixColumns": 36}, "tiles of a larger picture"),
    ],
)
@pytest.mark.parametrize("place", [{}, {"ImagePositionPatient": ORIGIN, "SpacingBetweenSlices": 2}])
def test_frames_that_are_not_slices_are_refused(tmp_path, pointer, elements, cause, place):
    data = dicom(FIRST, FrameIncrementPointer=pointer and Tag(pointer), **elements, **place)
    with pytest.raises(ValueError, match=cause):
        opened(save(tmp_path / "a", data))


def test_a_cine_loop_for_each_slice_gives_a_volume_for_each_time(tmp_path):
    for k in range(4):
        loop = dicom(VOLUME[[k, 4 + k]], FrameTime=40, FrameIncrementPointer=Tag("FrameTime"))
        loop.ImagePositionPatient = [10, 20, 30 + 2 * k]
        save(tmp_path / f"loop{k}", loop)
    assert_two_volumes(tmp_path, "time 2")


def test_cine_loops_without_places_make_no_volume(tmp_path):
    for k in range(3):
        save(tmp_path / f"loop{k}", dicom(FIRST, FrameTime=40, InstanceNumber=k))
    with pytest.raises(ValueError, match="not slices, but differ in their time and file"):
        opened(tmp_path)


@pytest.mark.parametrize("position", [ORIGIN, None])
def test_files_that_each_hold_a_volume_are_not_glued_together(tmp_path, position):
    for name, volume in ("a", FIRST), ("b", SECOND):
        save(tmp_path / name, dicom(volume, ImagePositionPatient=position, SpacingBetweenSlices=2))
    shutil.copy(tmp_path / "a", tmp_path / "a copy")
    assert_two_volumes(tmp_path, "file b")


def test_files_that_continue_one_another_make_one_volume(tmp_path):
    for name, volume, height in ("a", SECOND, 8), ("b", FIRST, 0):
        data = dicom(volume, ImagePositionPatient=[0, 0, height], SpacingBetweenSlices=2)
        save(tmp_path / name, data)
    np.testing.assert_array_equal(voxels(opened(tmp_path)), VOLUME)


@pytest.mark.parametrize(
    ("keyword", "vector", "lowest"),
    [
        ("GridFrameOffsetVector", [0, -3, -6, -9], 21),
        ("GridFrameOffsetVector", [30, 27, 24, 21], 21),
        ("SliceLocationVector", [30, 27, 24, 21], 21),
        ("SliceLocationVector", [-30, -33, -36, -39], None),
    ],
)
def test_a_vector_of_places_gives_the_order_and_the_step(tmp_path, keyword, vector, lowest):
    data = dicom(FIRST, ImagePositionPatient=ORIGIN, SliceThickness=1, **{keyword: vector})
    scan = opened(save(tmp_path / "a", data))
    np.testing.assert_array_equal(voxels(scan), FIRST[::-1])
    assert scan.spacing == (3, 0.5, 0.25)
    if lowest is None:
        assert scan.declared.transform is None
    else:
        assert scan.declared.transform[2].tolist() == [0, 0, 3, lowest]


def test_uneven_locations_are_interpolated(tmp_path):
    locations = np.array([0, 1, 2, 4, 5, 6, 7, 8], np.int16)
    ramp = np.broadcast_to(locations[:, None, None], VOLUME.shape)
    scan = opened(save(tmp_path / "a", dicom(ramp, SliceLocationVector=locations.tolist())))
    assert voxels(scan)[:, 0, 0].tolist() == list(range(9))


def test_positions_without_an_orientation_give_the_step_in_any_direction(tmp_path):
    for k, layer in enumerate(FIRST):
        place = {"ImagePositionPatient": [4 * k, 0, 3 * k], "ImageOrientationPatient": None}
        save(tmp_path / f"IM{k}", dicom(layer, **place))
    assert opened(tmp_path).spacing[0] == 5


@pytest.mark.parametrize("position", [ORIGIN, None])
def test_one_unnamed_axis_is_slices_but_their_thickness_is_only_assumed_as_the_step(
    tmp_path, position
):
    data = dicom(VOLUME, SliceThickness=3, ImagePositionPatient=position)
    scan = opened(save(tmp_path / "a", data))
    np.testing.assert_array_equal(voxels(scan), VOLUME)
    assert scan.declared.slice_step is None
    assert scan.declared.transform is None
    assert scan.spacing_source == "DICOM, but assumed between slices"
    (warning,) = scan.declared.warnings
    assert "no step between its slices, so 3 is assumed" in warning


@pytest.mark.parametrize(
    ("heights", "stated", "filled", "step"),
    [
        ([0, 2, 4], {"SliceThickness": 1}, [1, 1, 1], 2),
        ([0, 2, 4], {"SpacingBetweenSlices": 1}, [1, 0, 1, 0, 1], 1),
        ([0, 4, 10], {"SpacingBetweenSlices": 2, "SliceThickness": 1}, [1, 0, 1, 0, 0, 1], 2),
    ],
)
def test_only_a_stated_step_adds_slices_to_a_segmentation(tmp_path, heights, stated, filled, step):
    scan = opened(segmentation(tmp_path / "a", [heights], **stated))
    assert voxels(scan)[:, 0, 0].tolist() == filled
    assert scan.spacing[0] == step
    assert not scan.declared.warnings


def test_the_other_segments_show_which_slices_one_omits(tmp_path):
    scan = opened(segmentation(tmp_path / "a", [[0, 2, 4], [0, 1, 2]]), 0)
    assert voxels(scan)[:, 0, 0].tolist() == [1, 0, 1, 0, 1]
    assert "shortest distance between them is taken, 1 mm" in scan.declared.warnings[0]


@pytest.mark.parametrize(
    ("heights", "cause"),
    [
        ([[0, 2, 5]], "states no step that fits"),
        ([[0], [1], [2]], "differ in their segment"),
        ([[0, 1], [2, 3]], "0: SEG series 1 segment 1, 2 ×.*1: SEG series 1 segment 2, 2 ×"),
    ],
)
def test_segments_are_neither_merged_nor_interpolated(tmp_path, heights, cause):
    with pytest.raises(ValueError, match=cause):
        opened(segmentation(tmp_path / "a", heights, SliceThickness=1))


@pytest.mark.parametrize(
    ("stored", "elements", "shown"),
    [
        (np.uint16([0, 95, 4095]), {}, [4095, 4000, 0]),
        (np.int16([-2048, 0, 2047]), {}, [2047, -1, -2048]),
        (np.uint16([0, 95, 4095]), {"RescaleSlope": 2, "RescaleIntercept": 10}, [8200, 8010, 10]),
    ],
)
def test_a_film_is_inverted_within_the_range_of_its_bits(tmp_path, stored, elements, shown):
    film = {"PhotometricInterpretation": "MONOCHROME1", "BitsStored": 12, "HighBit": 11}
    path = save(tmp_path / "a", dicom(np.tile(stored, (3, 1)), **film, **elements))
    assert fem_strips.read_image(path)[0].tolist() == shown


def test_the_samples_of_pydicom():
    dose = get_testdata_file("rtdose.dcm", download=False)
    scan = opened(dose)
    reference = pydicom.dcmread(dose)
    np.testing.assert_allclose(voxels(scan), reference.pixel_array * reference.DoseGridScaling)
    assert scan.spacing == (5, 10, 10)
    with pytest.raises(ValueError, match="DICOM without an image"):
        opened(get_testdata_file("rtplan.dcm", download=False))


@pytest.mark.parametrize(
    ("name", "series", "step", "highest"),
    [
        ("thin_slices.seg.dcm", None, 2, 1),
        ("two_segments.seg.dcm", 0, 1, 1),
        ("two_segments.seg.dcm", 1, 1, 1),
        ("two_times.dcm", 0, 1, 100),
        ("two_times.dcm", 1, 1, 200),
        ("gated.dcm", 0, 4, 100),
        ("gated.dcm", 1, 4, 200),
        ("locations.dcm", None, 3, 1),
    ],
)
def test_shared_volumes_of_six_slices(name, series, step, highest):
    (path,) = shared(f"axes/{name}")
    scan = opened(path, series)
    assert voxels(scan).max(axis=(1, 2)).tolist() == [highest] * 6
    assert scan.spacing[0] == step


def test_the_shared_film():
    (path,) = shared("axes/film.dcm")
    stored = pydicom.dcmread(path).pixel_array
    np.testing.assert_array_equal(fem_strips.read_image(path), 255 - stored)
