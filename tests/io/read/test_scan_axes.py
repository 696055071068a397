"""No axis, step or unit of an array in a file is guessed in silence, and no value is made up."""

import json

import h5py
import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import zarr
from instruments import BALL, VOLUME, opened, voxels

import fem_strips

TWO = np.stack([VOLUME, VOLUME + 1])


def write_pyramid(path, units="µm µm µm", version="0.4", paths=("0", "1"), zarr_format=2):
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    axes = [{"name": name, "type": "space"} for name in "zyx"]
    for axis, unit in zip(axes, units.split(), strict=True):
        if unit != "-":
            axis["unit"] = unit
    levels = []
    for k, name in enumerate(paths, start=1):
        group.create_array(name, data=VOLUME[::k, ::k, ::k])
        scale = {"type": "scale", "scale": [1.5 * k, 0.5 * k, 0.25 * k]}
        levels.append({"path": name, "coordinateTransformations": [scale]})
    pyramid = {"axes": axes, "datasets": levels}
    if zarr_format == 2:
        group.attrs["multiscales"] = [pyramid | {"version": version}]
    else:
        group.attrs["ome"] = {"version": version, "multiscales": [pyramid]}
    return path


def write_dataset(path, values=VOLUME, **attributes):
    with h5py.File(path, "w") as file:
        file["data"] = values
        file["data"].attrs.update(attributes)
    return path


def axistags(keys, resolutions=(0, 0, 0, 0)):
    tags = [{"key": key, "resolution": step} for key, step in zip(keys, resolutions, strict=False)]
    return json.dumps({"axes": tags})


def write_nrrd(path, values, **header):
    nrrd.write(str(path), values, header, index_order="C")
    return path


def test_an_axis_without_a_unit_borrows_none(tmp_path):
    from_zarr = write_pyramid(tmp_path / "a.zarr", "- µm µm")
    from_nrrd = write_nrrd(
        tmp_path / "a.nrrd", VOLUME, spacings=[0.25, 0.5, 1.5], units=["mm", "mm", ""]
    )
    for path in from_zarr, from_nrrd:
        scan = opened(path)
        assert scan.spacing == (0.25, 0.5, 0.25)
        assert scan.spacing_source.endswith("but assumed between slices")
        assert "step of 1.5 along z has no unit" in scan.declared.warnings[0]

    assert opened(write_pyramid(tmp_path / "b.zarr", "µm - -")).spacing_source == "assumed"
    without_any = opened(write_pyramid(tmp_path / "c.zarr", "- - -"))
    assert without_any.spacing == (1.5, 0.5, 0.25)
    assert not without_any.declared.warnings


def test_levels_at_nested_paths_are_listed_once(tmp_path):
    path = write_pyramid(tmp_path / "a.zarr", paths=("scale0/image", "scale1/image"))
    assert opened(path, "scale1/image").spacing == (3, 1, 0.5)
    with pytest.raises(ValueError, match=r"\(0: scale0/image of [^;]*; 1: scale1/image of [^;]*\)"):
        opened(path, 2)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_unknown_version_is_refused_by_its_number(tmp_path, zarr_format):
    draft = write_pyramid(tmp_path / "a.zarr", version="0.4-dev", zarr_format=zarr_format)
    assert opened(draft).spacing == (1.5, 0.5, 0.25)
    for version in "0.6", "0.10", "2.0":
        path = write_pyramid(tmp_path / "a.zarr", version=version, zarr_format=zarr_format)
        with pytest.raises(ValueError, match=f"of the version {version},"):
            opened(path)


def test_a_step_that_is_assumed_is_in_the_warnings_and_the_reading(tmp_path):
    path = write_dataset(tmp_path / "a.h5", BALL, element_size_um=[0.5, 0.25])
    with pytest.warns(UserWarning, match="no step between its slices, so 0.25 is assumed"):
        result = fem_strips.detect_volume(path, level=120)
    assert result.spacing == (0.25, 0.5, 0.25)
    assert "no step between its slices" in result.reading["assumed"][0]

    given = opened(path, spacing=(2, 1, 1))
    assert not given.declared.warnings
    assert "assumed" not in given.declared.facts()


def test_a_nifti_side_of_zero_is_no_step_of_one(tmp_path):
    image = nibabel.Nifti1Image(VOLUME.T, None)
    image.header["pixdim"][1:4] = 0.25, 0.5, 0
    nibabel.save(image, tmp_path / "a.nii.gz")
    assert opened(tmp_path / "a.nii.gz").spacing_source == "NIfTI, but assumed between slices"


def test_ilastik_states_a_step_and_a_unit_for_each_axis(tmp_path):
    tags = axistags("zcyx", [1500, 0, 0.5, 0.25])
    units = json.dumps({"x": "µm", "y": "µm", "z": "nm"})
    path = write_dataset(tmp_path / "a.h5", TWO.swapaxes(0, 1), axistags=tags, axis_units=units)
    scan = opened(path, 1)
    np.testing.assert_array_equal(voxels(scan), VOLUME + 1)
    assert scan.spacing == (1.5, 0.5, 0.25)
    assert not scan.declared.warnings


@pytest.mark.parametrize("name", ["a.h5", "a.zarr", "a.nrrd"])
def test_an_index_chooses_among_axes_without_names(tmp_path, name):
    path = tmp_path / name
    values = np.ascontiguousarray(TWO.swapaxes(0, 1))
    prefix = ""
    if name == "a.h5":
        write_dataset(path, values)
        prefix = "data"
    elif name == "a.zarr":
        zarr.create_array(path, data=values, chunks=(3, 1, 4, 4))
    else:
        write_nrrd(path, values)

    chosen = opened(path, f"{prefix}[:, 1, :, :]")
    np.testing.assert_array_equal(voxels(chosen), VOLUME + 1)
    assert not chosen.declared.warnings

    by_number = opened(path, 3)
    np.testing.assert_array_equal(voxels(by_number), values[3])
    assert "[3, :, :, :] is read" in by_number.declared.facts()["assumed"][0]

    with pytest.raises(ValueError, match="does not say which axes lie in space"):
        opened(path)
    for index in "[:, 2, :, :]", "[:, :, :]", "[0, 1, :, :]":
        with pytest.raises(ValueError, match="it has no series"):
            opened(path, prefix + index)


def test_times_are_no_slices(tmp_path):
    with h5py.File(tmp_path / "labelled.h5", "w") as file:
        file["data"] = VOLUME
        file["data"].dims[0].label = "time"
    write_dataset(tmp_path / "tagged.h5", axistags=axistags("tyx"))
    zarr.create_array(tmp_path / "a.zarr", data=VOLUME, dimension_names=["t", "y", "x"])
    write_nrrd(tmp_path / "kinds.nrrd", VOLUME, kinds=["domain", "domain", "time"])
    write_nrrd(tmp_path / "labels.nrrd", VOLUME, labels=["x", "y", "t"])
    nibabel.save(nibabel.Nifti1Image(VOLUME[:, None].T, np.eye(4)), tmp_path / "a.nii")
    with h5py.File(tmp_path / "netcdf.h5", "w") as file:
        file["data"] = VOLUME
        file["time"] = np.arange(8)
        file["time"].make_scale()
        file["data"].dims[0].attach_scale(file["time"])
    for path in tmp_path.iterdir():
        for series in None, 1:
            with pytest.raises(ValueError, match=r"8 separate pictures.*if they are slices"):
                opened(path, series)


def test_dimension_scales_that_were_left_in_another_file_name_no_axis(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file, h5py.File(tmp_path / "b.h5", "w") as copy:
        file["data"] = VOLUME
        file["z"] = np.arange(8)
        file["data"].dims[0].attach_scale(file["z"])
        file.copy("data", copy)
    np.testing.assert_array_equal(voxels(opened(tmp_path / "b.h5")), VOLUME)


def test_nrrd_tells_its_axes_by_their_spacings_or_directions(tmp_path):
    values = np.ascontiguousarray(np.moveaxis(TWO, 0, -1))
    directions = np.array([[0, 0, 0, 7], [0.25, 0, 0, 0], [0, 0.5, 0, 0], [0, 0, 1.5, 0]])
    for header in (
        {"spacings": [np.nan, 0.25, 0.5, 1.5]},
        {"space": "RAST", "space directions": directions},
    ):
        scan = opened(write_nrrd(tmp_path / "a.nrrd", values, **header), 1)
        np.testing.assert_array_equal(voxels(scan), VOLUME + 1)
        assert scan.spacing == (1.5, 0.5, 0.25)
        assert not scan.declared.warnings


def test_a_stack_of_images_in_mrc_is_warned_of(tmp_path):
    with mrcfile.new(tmp_path / "a.mrcs", VOLUME) as file:
        file.set_image_stack()
    assert (
        "a stack of separate images" in opened(tmp_path / "a.mrcs").declared.facts()["assumed"][0]
    )


def test_an_external_file_that_is_cut_short_is_refused(tmp_path):
    first = tmp_path / "first.raw"
    second = tmp_path / "second.raw"
    first.write_bytes(b"header" + VOLUME[:3].tobytes())
    second.write_bytes(VOLUME[3:].tobytes())
    external = [(first, 6, VOLUME[:3].nbytes), (second, 0, h5py.h5f.UNLIMITED)]
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", VOLUME.shape, VOLUME.dtype, external=external)
    np.testing.assert_array_equal(voxels(opened(path)), VOLUME)

    for part in second, first:
        part.write_bytes(part.read_bytes()[:-1])
        with pytest.raises(ValueError, match=f"{part.name} is truncated"):
            opened(path)


@pytest.mark.parametrize("slices", [None, slice(0, 8), slice(0, h5py.h5s.UNLIMITED)])
def test_a_virtual_source_that_is_cut_short_is_refused(tmp_path, slices):
    layout = h5py.VirtualLayout((8, 14, 9), VOLUME.dtype, maxshape=(None, 14, 9))
    for name, rows in ("upper.h5", slice(0, 7)), ("lower.h5", slice(7, 14)):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("data", data=VOLUME, maxshape=(None, 7, 9))
        source = h5py.VirtualSource(name, "data", VOLUME.shape, maxshape=(None, 7, 9))
        layout[slices or slice(None), rows] = source if slices is None else source[slices]
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    np.testing.assert_array_equal(voxels(opened(path)), np.tile(VOLUME, (2, 1)))
    assert not opened(path).declared.warnings

    with h5py.File(tmp_path / "lower.h5", "a") as file:
        file["data"].resize(5, axis=0)
    with pytest.raises(ValueError, match=r"lower\.h5 is truncated.* 315 of 504 values"):
        opened(path)


def test_values_that_were_never_written_are_warned_of(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("blank", VOLUME.shape, VOLUME.dtype)
        layout = h5py.VirtualLayout((9, 7, 9), VOLUME.dtype)
        layout[:8] = h5py.VirtualSource(".", "blank", VOLUME.shape)
        file.create_virtual_dataset("virtual", layout)
    of_source, of_gap = opened(path, "virtual").declared.warnings
    assert "never written" in of_source
    assert "63 of its 567 values have no source" in of_gap


def write_scaled(path, values, dtype):
    image = nibabel.Nifti1Image(values.T.astype(float), np.eye(4))
    image.set_data_dtype(dtype)
    nibabel.save(image, path)
    return nibabel.load(path).get_fdata().T


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4"])
def test_labels_survive_the_slope_of_a_nifti(tmp_path, dtype):
    labels = np.array([0, 1, 2, 12])[np.indices((8, 8, 16))[2] // 4]
    spoiled = write_scaled(path := tmp_path / "a.nii.gz", labels, dtype)
    assert (spoiled != labels).any()
    for options in {}, {"feature": "labels"}:
        result = fem_strips.detect_volume(path, **options)
        assert result.phase_properties["value"].tolist() == [0, 1, 2, 12]


@pytest.mark.parametrize("slope", [0.8, 2 / 3])
def test_values_of_a_nifti_that_rounding_would_merge_are_kept(tmp_path, slope):
    image = nibabel.Nifti1Image(VOLUME.T, np.eye(4))
    image.header.set_slope_inter(slope, 0)
    nibabel.save(image, path := tmp_path / "a.nii")
    np.testing.assert_allclose(voxels(opened(path)), slope * VOLUME, rtol=1e-6)


def test_true_fractions_in_a_nifti_are_kept_in_every_block(tmp_path):
    values = np.ones((3, 512, 512))
    values[:, :9] = 12
    values[0, 0, 0] = 0
    values[-1, -1, -1] = 2.5
    scaled = write_scaled(path := tmp_path / "a.nii", values, "u1")
    np.testing.assert_array_equal(opened(path).read(slice(0, 1))[..., 0], scaled[:1])
