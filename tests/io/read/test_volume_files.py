"""Volumes from stacks, folders of slices and plain arrays on disk."""

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from fem_strips.io.read.source import open_source

VOLUME = np.random.default_rng(0).integers(4000, size=(12, 7, 9), dtype=np.uint16)
IMAGEJ = {
    "imagej": True,
    "resolution": (4, 2),
    "metadata": {"axes": "ZYX", "spacing": 1.5, "unit": "um"},
}
SIZES = {
    "PhysicalSizeX": 0.25,
    "PhysicalSizeY": 500,
    "PhysicalSizeYUnit": "nm",
    "PhysicalSizeZ": 1500,
    "PhysicalSizeZUnit": "nm",
}
WHOLE = np.s_[0:12, 0:7, 0:9]
PART = np.s_[3:8, 2:7, 1:4]


def open_volume(path, spacing=None):
    with open_source(path, spacing=spacing, dimension=3) as source:
        return source


def nifti(path, volume=VOLUME):
    nibabel.save(nibabel.Nifti1Image(volume.T, np.diag([0.25, 0.5, 1.5, 1])), path)


def slices(folder, numbers=range(1, 13)):
    folder.mkdir()
    for number, layer in zip(numbers, VOLUME, strict=True):
        Image.fromarray(layer).save(folder / f"scan2_z{number}.png")
    (folder / "log.txt").write_text("80 kV")


@pytest.mark.parametrize(
    ("name", "write", "has_spacing"),
    [
        ("a.npy", lambda path: np.save(path, VOLUME), False),
        ("a.tif", lambda path: tifffile.imwrite(path, VOLUME, compression="zlib"), False),
        ("a.tif", lambda path: tifffile.imwrite(path, VOLUME, **IMAGEJ), True),
        ("a.tif", lambda path: tifffile.imwrite(path, VOLUME, **IMAGEJ, truncate=True), True),
        (
            "a.ome.tif",
            lambda path: tifffile.imwrite(path, VOLUME, metadata={"axes": "ZYX", **SIZES}),
            True,
        ),
        ("a.nii", nifti, True),
        ("a.nii.gz", lambda path: nifti(path, VOLUME[None]), True),
        ("folder", slices, False),
    ],
)
def test_each_kind_gives_its_voxels_and_spacing(tmp_path, name, write, has_spacing):
    path = tmp_path / name
    write(path)
    volume = open_volume(path)
    assert volume.layout.shape == VOLUME.shape and not volume.declared.warnings
    assert volume.spacing == pytest.approx((1.5, 0.5, 0.25) if has_spacing else (1, 1, 1))
    for box in WHOLE, PART:
        np.testing.assert_array_equal(volume.read(*box)[..., 0], VOLUME[box])
    assert open_volume(path, (3, 2, 1)).spacing == (3, 2, 1)


def test_a_gap_in_the_numbers_is_warned_of(tmp_path):
    slices(tmp_path / "a", [*range(9), *range(10, 13)])
    assert "1 gap, the first after scan2_z8.png" in open_volume(tmp_path / "a").declared.warnings[0]


def test_what_is_no_volume_is_refused_by_name(tmp_path):
    slices(tmp_path / "unequal")
    Image.fromarray(VOLUME[0, 1:]).save(tmp_path / "unequal/scan2_z5.png")
    slices(tmp_path / "mixed")
    Image.fromarray(VOLUME[0]).save(tmp_path / "mixed/scan3_z1.png")
    (tmp_path / "empty").mkdir()
    tifffile.imwrite(tmp_path / "one.tif", VOLUME[0])
    tifffile.imwrite(tmp_path / "two.tif", VOLUME.reshape(6, 2, 7, 9), imagej=True)
    tifffile.imwrite(tmp_path / "rgb.tif", VOLUME.reshape(4, 7, 9, 3), photometric="rgb")
    nifti(tmp_path / "times.nii", VOLUME.reshape(2, 6, 7, 9))
    nifti(tmp_path / "cut.nii")
    (tmp_path / "cut.nii").write_bytes((tmp_path / "cut.nii").read_bytes()[:-200])
    for name, words in {
        "unequal": "unequal size.*scan2_z5.png",
        "mixed": "just one number",
        "empty": "no numbered slices",
        "one.tif": "single page",
        "two.tif": "2 channels",
        "rgb.tif": "in colour",
        "times.nii": "3 axes",
        "cut.nii": "cut.nii",
    }.items():
        with pytest.raises(ValueError, match=words):
            open_volume(tmp_path / name).read()
