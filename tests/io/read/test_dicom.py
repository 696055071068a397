"""DICOM files and folders of one volume: their encodings, their geometry and their faults."""

from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from instruments import VOLUME, dataset, dicom, dicom_series, opened, save, voxels
from PIL import Image
from pydicom import uid
from pydicom.encaps import encapsulate
from pydicom.pixels import pack_bits

import fem_strips

TRANSFORM = [[0.25, 0, 0, 10], [0, 0.5, 0, 20], [0, 0, 1.5, 30]]


def test_a_series_is_ordered_by_position_and_rescaled(tmp_path):
    dicom_series(tmp_path / "disc/study/a", RescaleSlope=2, RescaleIntercept=-1024)
    (tmp_path / "disc/README").write_text("a viewer")
    scan = opened(tmp_path / "disc")
    np.testing.assert_array_equal(voxels(scan), 2.0 * VOLUME - 1024)
    assert scan.spacing == (1.5, 0.5, 0.25)
    assert not scan.declared.warnings
    assert scan.declared.facts() == {"unit": "mm", "transform": TRANSFORM, "axes": "LPS"}


@pytest.mark.parametrize(
    "syntax",
    [uid.ImplicitVRLittleEndian, uid.ExplicitVRBigEndian, uid.DeflatedExplicitVRLittleEndian],
)
def test_signed_values_in_each_plain_syntax(tmp_path, syntax):
    dicom_series(tmp_path, syntax=syntax)
    np.testing.assert_array_equal(voxels(opened(tmp_path)), VOLUME)


@pytest.mark.parametrize("volume", [VOLUME, (VOLUME + 900).astype(np.uint16)])
@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.RLELossless, None),
        (uid.JPEGLSLossless, lambda x: imagecodecs.jpegls_encode(x.view(np.uint16))),
        (uid.JPEGLosslessSV1, lambda x: imagecodecs.ljpeg_encode(x.view(np.uint16))),
        (uid.JPEG2000Lossless, lambda x: imagecodecs.jpeg2k_encode(x, codecformat="j2k")),
    ],
)
def test_compressed_slices(tmp_path, volume, syntax, encode):
    def compress(data):
        if encode is None:
            data.compress(syntax, encoding_plugin="pydicom")
        else:
            data.add_new("PixelData", "OB", encapsulate([bytes(encode(data.pixel_array))]))
            data.file_meta.TransferSyntaxUID = syntax

    dicom_series(tmp_path, volume, change=compress)
    np.testing.assert_array_equal(voxels(opened(tmp_path)), volume)


def test_many_frames_in_one_file(tmp_path):
    frames = [
        dataset(
            PlanePositionSequence=[dataset(ImagePositionPatient=[10, 20, 30 + 1.5 * k])],
            PixelValueTransformationSequence=[dataset(RescaleSlope=1, RescaleIntercept=k)],
        )
        for k in reversed(range(len(VOLUME)))
    ]
    data = dicom(VOLUME[::-1], PerFrameFunctionalGroupsSequence=frames)
    scan = opened(save(tmp_path / "a", data))
    np.testing.assert_array_equal(voxels(scan), VOLUME + np.arange(8)[:, None, None])
    assert scan.declared.transform.tolist() == TRANSFORM


def test_two_series_are_listed_and_can_be_chosen(tmp_path):
    dicom_series(tmp_path, series=3)
    dicom_series(tmp_path, VOLUME[:5] + 1, series=12)
    listed = r"2 DICOM series.*--series \(0: CT series 3, 8 × 7 × 9; 1: CT series 12, 5 × 7 × 9\)"
    with pytest.raises(ValueError, match=listed):
        opened(tmp_path)
    np.testing.assert_array_equal(voxels(opened(tmp_path, 1)), VOLUME[:5] + 1)
    with pytest.raises(ValueError, match="no series 2"):
        opened(tmp_path, 2)


def test_a_scout_view_is_left_out_with_a_word(tmp_path):
    dicom_series(tmp_path)
    side = {"ImageOrientationPatient": [0, 1, 0, 0, 0, -1], "ImagePositionPatient": [0, 0, 0]}
    save(tmp_path / "scout", dicom(VOLUME[0], **side))
    scan = opened(tmp_path)
    assert scan.layout.size == VOLUME.shape
    assert "scout" in scan.declared.warnings[0]


@pytest.mark.parametrize("heights", [[0, 1, 2, 4, 5, 6, 7, 8], [0, 1, 2, 3, 4, 6, 8, 10]])
def test_uneven_slices_are_put_in_their_places(tmp_path, heights):
    ramp = np.broadcast_to(10 * np.array(heights, np.int16)[:, None, None], VOLUME.shape)
    dicom_series(tmp_path, ramp, heights)
    scan = opened(tmp_path)
    assert voxels(scan)[:, 0, 0] == pytest.approx(10 * np.arange(heights[-1] + 1))
    assert scan.spacing[0] == 1
    assert "uneven or some are missing" in scan.declared.warnings[0]


def test_a_wide_gap_is_refused_with_the_files_beside_it(tmp_path):
    files = dicom_series(tmp_path, heights=[0, 1, 2, 3, 9, 10, 11, 12])
    with pytest.raises(ValueError, match=f"missing: {files[3].name} and {files[4].name} are 6 mm"):
        opened(tmp_path)


def test_a_tilted_gantry_shears_the_transform(tmp_path):
    dicom_series(tmp_path, ImageOrientationPatient=[1, 0, 0, 0, 0.96, -0.28])
    scan = opened(tmp_path)
    assert scan.spacing == pytest.approx((1.5 * 0.96, 0.5, 0.25))
    expected = [[0.25, 0, 0, 10], [0, 0.48, 0, 20], [0, -0.14, 1.5, 30]]
    np.testing.assert_allclose(scan.declared.transform, expected)
    assert "sheared by 16.3°" in scan.declared.warnings[0]


@pytest.mark.parametrize("kept", [0, 100, 140, 400, -20])
def test_a_truncated_slice_is_refused_by_its_name(tmp_path, kept):
    last = dicom_series(tmp_path)[-1]
    last.write_bytes(last.read_bytes()[:kept])
    with pytest.raises(ValueError, match=last.name):
        voxels(opened(tmp_path))


def test_declared_padding_is_missing(tmp_path):
    padded = VOLUME.copy()
    padded[:, :2, :3] = -2000
    dicom_series(tmp_path, padded, change=lambda x: x.add_new("PixelPaddingValue", "SS", -2000))
    np.testing.assert_array_equal(np.isnan(voxels(opened(tmp_path))), padded == -2000)


def test_only_the_slices_that_are_read_are_decoded(tmp_path):
    files = dicom_series(tmp_path)
    scan = opened(tmp_path)
    files[0].unlink()
    np.testing.assert_array_equal(scan.read(*np.s_[2:8, 1:4, 0:9])[..., 0], VOLUME[2:, 1:4])


def test_one_slice_is_a_picture(tmp_path):
    file = dicom_series(tmp_path)[2]
    np.testing.assert_array_equal(fem_strips.read_image(file), VOLUME[2])
    with pytest.raises(ValueError, match="single slice; give the folder"):
        opened(file)


@pytest.mark.parametrize("name", ["EchoNumbers", "TemporalPositionIdentifier", "AcquisitionNumber"])
def test_frames_at_one_place_are_told_apart_by_their_echo_or_time(tmp_path, name):
    for k, folder in enumerate("ba"):
        files = dicom_series(tmp_path / folder, VOLUME + k, **{name: k + 1})
    files[-1].unlink()
    with pytest.raises(ValueError, match=r"0: CT series 1 \w+ 1, 8 ×.*1: CT series 1 \w+ 2, 7 ×"):
        opened(tmp_path)
    np.testing.assert_array_equal(voxels(opened(tmp_path, 0)), VOLUME)


def test_the_step_comes_from_the_places_before_the_thickness(tmp_path):
    dicom_series(tmp_path, SliceThickness=3, ImageOrientationPatient=None)
    scan = opened(tmp_path)
    assert scan.spacing[0] == 1.5
    assert scan.declared.transform is None
    np.testing.assert_array_equal(voxels(scan), VOLUME)


def test_a_preamble_with_the_remains_of_a_tiff_is_passed_over():
    path = Path(pydicom.__file__).parent / "data/test_files/CT_small.dcm"
    expected = pydicom.dcmread(path).pixel_array - 1024
    np.testing.assert_array_equal(fem_strips.read_image(path), expected)


def test_files_without_places_are_in_the_order_of_their_numbers(tmp_path):
    for name, number in zip("cab", (1, 2, 4), strict=True):
        save(tmp_path / name, dicom(VOLUME[number], InstanceNumber=number, SliceLocation=0))
    scan = opened(tmp_path)
    np.testing.assert_array_equal(voxels(scan), VOLUME[[1, 2, 4]])
    assert scan.declared.warnings[0] == "slices seem to be missing after a, and are left out"

    save(tmp_path / "d", dicom(VOLUME[0], InstanceNumber=2))
    with pytest.raises(ValueError, match="their order is unclear"):
        opened(tmp_path)


def test_a_table_of_values_is_applied(tmp_path):
    table = dataset()
    table.add_new("LUTDescriptor", "US", [3, 0, 16])
    table.add_new("LUTData", "US", [5, 50, 500])
    stored = (VOLUME % 3).astype(np.uint16)
    scan = opened(save(tmp_path / "a", dicom(stored, ModalityLUTSequence=[table])))
    np.testing.assert_array_equal(voxels(scan), 5 * 10**stored)


def test_the_slices_that_a_segmentation_omits_are_empty(tmp_path):
    dicom_series(tmp_path, np.ones_like(VOLUME[:4]), [0, 1, 7, 8], Modality="SEG")
    assert voxels(opened(tmp_path))[:, 0, 0].tolist() == [1, 1, 0, 0, 0, 0, 0, 1, 1]


@pytest.mark.parametrize(
    ("step", "stated"),
    [(0.625, {"SpacingBetweenSlices": 0.625}), (1 / 3, {}), (5, {"SliceThickness": 4})],
)
def test_a_segmentation_with_rounded_positions_loses_no_slice(tmp_path, step, stated):
    slots = np.array([0, 1, 2, 3, 9, 10, 11, 12])
    dicom_series(tmp_path, np.ones_like(VOLUME), (step * slots).round(2), Modality="SEG", **stated)
    scan = opened(tmp_path)
    assert np.flatnonzero(voxels(scan)[:, 0, 0]).tolist() == slots.tolist()
    assert scan.spacing[0] == pytest.approx(step)


def test_frames_of_single_bits_need_not_start_on_a_byte(tmp_path):
    mask = VOLUME[:, :5, :7] > 1000
    data = dicom(np.uint8(mask), BitsAllocated=1, BitsStored=1, HighBit=0)
    data.add_new("PixelData", "OB", pack_bits(mask.ravel()))
    np.testing.assert_array_equal(voxels(opened(save(tmp_path / "a", data))), mask)


def test_twelve_signed_bits_in_a_stream_of_sixteen(tmp_path):
    def compress(data):
        stream = imagecodecs.jpegls_encode(data.pixel_array.view(np.uint16) & 4095)
        data.add_new("PixelData", "OB", encapsulate([bytes(stream)]))
        data.file_meta.TransferSyntaxUID = uid.JPEGLSLossless

    dicom_series(tmp_path, VOLUME // 2, change=compress, BitsStored=12, HighBit=11)
    np.testing.assert_array_equal(voxels(opened(tmp_path)), VOLUME // 2)


def test_a_lost_slice_does_not_mix_two_volumes(tmp_path):
    def renumber(data):
        data.InstanceNumber += 100

    first = dicom_series(tmp_path / "a")
    dicom_series(tmp_path / "b", VOLUME + 1, change=renumber)
    np.testing.assert_array_equal(voxels(opened(tmp_path, 1)), VOLUME + 1)
    first[4].unlink()
    with pytest.raises(ValueError, match="nothing tells which belong together"):
        opened(tmp_path, 0)


def test_two_wide_gaps_do_not_hide_each_other(tmp_path):
    dicom_series(tmp_path, heights=[0, 1, 2, 3, 20, 40, 41, 42])
    with pytest.raises(ValueError, match="slices are missing"):
        opened(tmp_path)


@pytest.mark.parametrize(
    "other",
    [
        {"SOPClassUID": "1.3.12.2.1107.5.9.1"},
        {"SOPClassUID": uid.MRSpectroscopyStorage, "Rows": 1, "Columns": 1},
    ],
    ids=["private", "spectroscopy"],
)
def test_a_makers_files_beside_a_series_are_passed_over(tmp_path, other):
    dicom_series(tmp_path)
    data = dataset(SOPInstanceUID="1.2.3", SeriesInstanceUID="1.2.4", **other)
    data.file_meta = dicom(VOLUME[0]).file_meta
    save(tmp_path / "XX_0001", data)
    np.testing.assert_array_equal(voxels(opened(tmp_path)), VOLUME)


def test_previews_do_not_hide_a_series_in_silence(tmp_path):
    dicom_series(tmp_path / "DICOM")
    for k in range(3):
        Image.new("L", (9, 9)).save(tmp_path / f"preview{k}.png")
    assert "not its DICOM files, such as DICOM/IM" in opened(tmp_path).declared.warnings[0]
