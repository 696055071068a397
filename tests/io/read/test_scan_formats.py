"""NRRD, MetaImage, MRC, HDF5, Zarr and raw values."""

import json
import sys
import zlib

import h5py
import mrcfile
import nrrd
import numpy as np
import pytest
import zarr
from instruments import VOLUME, dicom_series, opened, voxels

import fem_strips

TURNED = np.array([[0, -0.5, 0, 10], [0.25, 0, 0, 20], [0, 0, 1.5, 30]])
UPRIGHT = np.array([[0.25, 0, 0, 10], [0, 0.5, 0, 20], [0, 0, 1.5, 30]])


def write_nrrd(path, volume=VOLUME, encoding="raw"):
    header = {"space": "left-posterior-superior", "encoding": encoding}
    header |= {"space directions": TURNED[:, :3].T, "space origin": TURNED[:, 3]}
    nrrd.write(str(path), volume, header, index_order="C")


def write_metaimage(path, volume=VOLUME, compressed=False, size="9 7 8"):
    values = zlib.compress(volume.tobytes()) if compressed else volume.tobytes()
    part = path.with_suffix(".raw")
    header = (
        f"NDims = 3\nDimSize = {size}\nElementSpacing = 0.25 0.5 1.5\nOffset = 10 20 30\n"
        f"TransformMatrix = 0 1 0 -1 0 0 0 0 1\nCompressedData = {compressed}\n"
        f"BinaryDataByteOrderMSB = {volume.dtype.byteorder == '>'}\nElementType = MET_SHORT\n"
        f"ElementDataFile = {'LOCAL' if path.suffix == '.mha' else part.name}\n"
    )
    path.write_bytes(header.encode() + values * (path.suffix == ".mha"))
    part.write_bytes(values)


def write_mrc(path, volume=VOLUME, compression=None):
    with mrcfile.new(path, volume, compression) as file:
        file.voxel_size, file.header.origin = (0.25, 0.5, 1.5), (10, 20, 30)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["angles"], file["dark"] = np.arange(5), VOLUME[0]
        data = file.create_dataset("entry/data", data=VOLUME, chunks=(3, 4, 4), compression="gzip")
        data.attrs["element_size_um"] = 1.5, 0.5, 0.25


def write_ome_zarr(path, version=3):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    axes = [{"name": "c", "type": "channel"}, {"name": "z", "type": "space", "unit": "nanometer"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    levels = []
    for k in 1, 2:
        group.create_array(f"s{k}", data=VOLUME[None, ::k, ::k, ::k], chunks=(1, 3, 4, 4))
        steps = [{"type": "scale", "scale": [1, 1500 * k, 0.5 * k, 0.25 * k]}]
        steps += [{"type": "translation", "translation": [0, 30000, 20, 10]}]
        levels.append({"path": f"s{k}", "coordinateTransformations": steps})
    pyramid = {"multiscales": [{"axes": axes, "datasets": levels}]}
    group.attrs.update({"ome": pyramid} if version == 3 else pyramid)


BIG = VOLUME.astype(">i2")


@pytest.mark.parametrize(
    ("name", "write", "transform", "unit"),
    [
        ("a.nrrd", write_nrrd, TURNED, None),
        ("a.nrrd", lambda path: write_nrrd(path, BIG, "gzip"), TURNED, None),
        ("a.nhdr", lambda path: write_nrrd(path, BIG), TURNED, None),
        ("a.mhd", write_metaimage, TURNED, None),
        ("a.mha", lambda path: write_metaimage(path, BIG), TURNED, None),
        ("a.mha", lambda path: write_metaimage(path, compressed=True), TURNED, None),
        ("a.mrc", write_mrc, UPRIGHT, "Å"),
        ("a.rec", lambda path: write_mrc(path, BIG), UPRIGHT, "Å"),
        ("a.mrc.gz", lambda path: write_mrc(path, compression="gzip"), UPRIGHT, "Å"),
        ("a.h5", write_hdf5, None, "µm"),
        ("a.zarr", write_ome_zarr, UPRIGHT, "micrometer"),
        ("a.zarr", lambda path: write_ome_zarr(path, 2), UPRIGHT, "micrometer"),
    ],
)
def test_each_gives_its_voxels_and_its_place(tmp_path, name, write, transform, unit):
    write(path := tmp_path / name)
    scan = opened(path)
    assert scan.spacing == (1.5, 0.5, 0.25) and scan.declared.unit == unit
    assert not scan.declared.warnings and "assumed" not in scan.spacing_source
    np.testing.assert_array_equal(scan.declared.transform, transform)
    np.testing.assert_array_equal(voxels(scan), VOLUME)
    box = np.s_[2:7, 2:7, 1:4]
    np.testing.assert_array_equal(scan.read(*box)[..., 0], VOLUME[box])


def test_a_data_set_is_chosen_by_its_name_or_number(tmp_path):
    write_hdf5(path := tmp_path / "a.h5")
    with h5py.File(path, "a") as file:
        file["flat"] = VOLUME + 1
    with pytest.raises(ValueError, match=r"0: entry/data of 8 × 7 × 9; 1: flat of"):
        opened(path)
    for choice in "/flat", 1:
        np.testing.assert_array_equal(voxels(opened(path, choice)), VOLUME + 1)
    assert opened(path, "flat").spacing_source == "assumed"


def test_a_coarser_level_and_a_plain_zarr_array(tmp_path):
    write_ome_zarr(tmp_path / "a")
    assert opened(tmp_path / "a", "s2").spacing == (3, 1, 0.5)
    zarr.create_array(tmp_path / "b", data=VOLUME, chunks=(2, 4, 4), shards=(4, 8, 8))
    np.testing.assert_array_equal(voxels(opened(tmp_path / "b")), VOLUME)


def test_a_block_needs_only_its_own_chunks(tmp_path):
    write_ome_zarr(tmp_path / "a")
    (tmp_path / "a/s1/c/0/2/0/0").write_bytes(b"cut")
    scan = opened(tmp_path / "a")
    np.testing.assert_array_equal(scan.read(slice(0, 6))[..., 0], VOLUME[:6])
    with pytest.raises(ValueError, match="s1/c/0/2/0/0 is truncated"):
        voxels(scan)


def test_raw_values(tmp_path):
    (path := tmp_path / "a.vol").write_bytes(b"header" + BIG.tobytes())
    np.testing.assert_array_equal(voxels(opened(path, shape=BIG.shape, dtype=">i2", offset=6)), BIG)
    for given, words in (
        ({}, "for raw values, give their shape and dtype"),
        ({"shape": BIG.shape}, "both its shape and its dtype"),
        ({"shape": BIG.shape, "dtype": "short int"}, "dtype must be"),
        ({"shape": BIG.shape, "dtype": "i2"}, "1014 bytes.*take 1008.*offset=6"),
    ):
        with pytest.raises(ValueError, match=words):
            opened(path, **given)


@pytest.mark.parametrize(
    ("name", "write", "part"),
    [
        ("a.nrrd", write_nrrd, "a.nrrd"),
        ("a.nhdr", write_nrrd, "a.raw"),
        ("a.nhdr", lambda path: write_nrrd(path, encoding="gzip"), "a.raw.gz"),
        ("a.mhd", write_metaimage, "a.raw"),
        ("a.mhd", lambda path: write_metaimage(path, compressed=True), "a.raw"),
        ("a.mrc", write_mrc, "a.mrc"),
        ("a.h5", write_hdf5, "a.h5"),
    ],
)
def test_a_truncated_or_missing_part_is_refused_by_its_name(tmp_path, name, write, part):
    write(tmp_path / name)
    (tmp_path / part).write_bytes((tmp_path / part).read_bytes()[:-100])
    with pytest.raises(ValueError, match=f"{part}.*truncated"):
        voxels(opened(tmp_path / name))
    (tmp_path / part).unlink()
    with pytest.raises((ValueError, FileNotFoundError), match=part):
        opened(tmp_path / name)


def test_a_header_that_promises_too_much_is_refused_before_decoding(tmp_path):
    write_metaimage(tmp_path / "a.mha", compressed=True, size="9000 9000 9000")
    zarr.create_array(tmp_path / "a.zarr", shape=(9000,) * 3, dtype="u1", chunks=(64,) * 3)
    for name in "a.mha", "a.zarr":
        with pytest.raises((ValueError, MemoryError), match="memory"):
            fem_strips.detect_volume(tmp_path / name)


@pytest.mark.parametrize(
    ("module", "write"),
    [
        ("pydicom", dicom_series),
        ("nrrd", write_nrrd),
        ("mrcfile", write_mrc),
        ("zarr", write_ome_zarr),
    ],
)
def test_without_its_library_the_error_names_the_extra(tmp_path, monkeypatch, module, write):
    write(tmp_path / "a")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"{module}.*\[scans\]"):
        opened(tmp_path / "a")


def test_a_lost_chunk_and_a_part_that_is_too_long_are_warned_of(tmp_path):
    write_ome_zarr(tmp_path / "a")
    (tmp_path / "a/s1/c/0/2/0/0").unlink()
    assert "1 of its 18 chunks are blank or missing" in opened(tmp_path / "a").declared.warnings[0]
    write_metaimage(tmp_path / "a.mhd", size="8 7 8")
    assert "a.raw has 112 bytes more" in opened(tmp_path / "a.mhd").declared.warnings[0]


@pytest.mark.parametrize("charset", ["utf-8", "latin-1"])
def test_a_nrrd_header_in_any_spelling(tmp_path, charset):
    header = (
        "NRRD0004\r\nType: Short\r\ndimension: 3\r\nsizes: 9 7 8\r\nendian: BIG\r\n"
        "encoding: RAW\r\nspace: RightAnteriorSuperior\r\nSpace Origin: (10, 20, 30)\r\n"
        "spacedirections: (0, 0.25, 0) (-0.5, 0, 0) (0, 0, 1.5)\r\n"
        'type:=CT\r\nspace units: "µm" "µm" "µm"\r\n\r\n'
    )
    (tmp_path / "a.nrrd").write_bytes(header.encode(charset) + BIG.tobytes())
    scan = opened(tmp_path / "a.nrrd")
    assert scan.declared.facts() == {"unit": "µm", "transform": TURNED.tolist(), "axes": "RAS"}
    np.testing.assert_array_equal(voxels(scan), VOLUME)


def test_the_axes_of_a_data_set_may_have_any_order(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["tagged"], file["channels"] = VOLUME.T, np.stack([VOLUME, VOLUME + 1], axis=-1)
        file["tagged"].attrs["element_size_um"] = 1.5, 0.5, 0.25
        file["tagged"].attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "xyz"]})
    np.testing.assert_array_equal(voxels(opened(path, 1)), VOLUME + 1)
    assert (opened(path, "tagged").declared.transform @ [1, 2, 3, 1]).tolist() == [0.75, 1, 1.5]


def test_a_lost_source_of_a_virtual_data_set_is_refused(tmp_path):
    write_hdf5(tmp_path / "a.h5")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        for name in "data", "gone":
            layout = h5py.VirtualLayout(VOLUME.shape, VOLUME.dtype)
            layout[:] = h5py.VirtualSource("a.h5", f"entry/{name}", VOLUME.shape)
            file.create_virtual_dataset(name, layout)
    np.testing.assert_array_equal(voxels(opened(tmp_path / "b.h5", "data")), VOLUME)
    with pytest.raises(ValueError, match=r"a\.h5 lacks the data set entry/gone"):
        opened(tmp_path / "b.h5", "gone")
