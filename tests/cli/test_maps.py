"""The format `geo`, as GDAL writes its input and reads its output."""

import json

import numpy as np
import pytest
import tifffile
from support import command, only_error, square, succeeded

rasterio = pytest.importorskip("rasterio")
Affine = rasterio.Affine

IMAGE = square().repeat(2, 0).repeat(2, 1)
CORNERS = (24, 20), (70, 20), (70, 60), (24, 60)  # Of the square, counted from the image's corner.
NORTH_UP = Affine(10, 0, 500_000, 0, -10, 4_100_000)
GRIDS = {
    "area": (NORTH_UP, "EPSG:32633", "Area"),
    "point": (NORTH_UP, "EPSG:32633", "Point"),
    "turned": (Affine(8, 3, 500_000, 6, -4, 4_100_000), "EPSG:25832", "Area"),
    "turned_point": (Affine(8, 6, 500_000, 6, -8, 4_100_000), "EPSG:25832", "Point"),
    "south_up": (Affine(10, 0, 500_000, 0, 10, 4_100_000), "EPSG:32633", "Area"),
    "degrees": (Affine(0.01, 0, 12, 0, -0.01, 48), "EPSG:4326", "Area"),
    "own": (NORTH_UP, "+proj=laea +lat_0=47 +lon_0=11.3 +ellps=GRS80 +units=m", "Area"),
}


@pytest.mark.parametrize(("ranks", "scale"), [(1, 1), (2, 0.5)])
def test_edges_and_lines_land_where_the_input_lies(tmp_path, ranks, scale):
    for name, (transform, crs, kind) in GRIDS.items():
        grid = {"transform": transform, "crs": crs, "height": 80, "width": 100}
        with rasterio.open(tmp_path / f"{name}.tif", "w", count=1, dtype="uint8", **grid) as file:
            file.update_tags(AREA_OR_POINT=kind)
            file.write(IMAGE, 1)
    flags = ["--formats", "geo,geojson,regions", "--scale", scale]
    run = succeeded(command("detect", ".", *flags, cwd=tmp_path, ranks=ranks))
    assert run.stderr.count("no EPSG code") == 1

    for name, (transform, crs, _) in GRIDS.items():
        stem = tmp_path / "out" / name
        with rasterio.open(tmp_path / f"{name}.tif") as given:
            for ending in "edges", "regions":
                with rasterio.open(f"{stem}.{ending}.tif") as file:
                    assert file.crs == given.crs and file.shape == IMAGE.shape
                    assert tuple(file.transform) == pytest.approx(tuple(transform), abs=1e-7)
            size = json.loads(stem.with_suffix(".json").read_text())["reading"]["pixel_size"]
            assert size == pytest.approx(given.res)
        assert tifffile.imread(f"{stem}.edges.tif")[40].sum() == 2 * 255

        on_map, in_pixels = (
            json.loads(stem.with_suffix(end).read_text()) for end in (".map.geojson", ".geojson")
        )
        system = on_map.get("crs", {}).get("properties", {}).get("name")
        assert (system and rasterio.CRS.from_user_input(system).to_string()) == {
            "own": None,
            "degrees": "OGC:CRS84",
        }.get(name, crs)
        back = np.linalg.inv(np.reshape(transform, (3, 3)))
        for lines, matrix in (on_map, back), (in_pixels, [[1, 0, 0.5], [0, 1, 0.5]]):
            ends = [
                (matrix @ np.append(end, 1))[:2]
                for line in lines["features"]
                if line["properties"]["kind"] == "segment"
                for end in line["geometry"]["coordinates"]
            ]
            distance = np.linalg.norm(np.array(ends)[:, None] - CORNERS, axis=2)
            assert max(distance.min(axis=0).max(), distance.min(axis=1).max()) < 0.1


def test_gdals_own_mask_and_overviews(tmp_path):
    grid = {"transform": NORTH_UP, "crs": "EPSG:32633", "height": 80, "width": 100}
    keep = np.indices(IMAGE.shape)[1] < 85
    with rasterio.open(tmp_path / "a.tif", "w", count=1, dtype="uint8", tiled=True, **grid) as file:
        file.write(IMAGE * keep, 1)
        file.write_mask(keep)
        file.build_overviews([2, 4])
    succeeded(command("detect", ".", "--formats", "geo", cwd=tmp_path))
    assert json.loads((tmp_path / "out/a.json").read_text())["reading"]["missing"] == 80 * 15
    assert not tifffile.imread(tmp_path / "out/a.edges.tif")[:, 75:].any()


def test_a_picture_that_lies_on_no_map_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", IMAGE)
    assert "GeoTIFF" in only_error(command("detect", "a.tif", "--formats", "geo", cwd=tmp_path))


def test_gdals_other_ways_to_mark_missing_data(tmp_path):
    grid = {"transform": NORTH_UP, "crs": "EPSG:32633", "height": 80, "width": 100}
    keep = np.indices(IMAGE.shape)[1] < 85
    lerc = {"count": 1, "dtype": "float32", "compress": "lerc_zstd", "nodata": np.nan}
    with rasterio.open(tmp_path / "lerc.tif", "w", **lerc, **grid) as file:
        file.write(np.where(keep, IMAGE, np.nan), 1)
    with rasterio.open(tmp_path / "colour.tif", "w", count=3, dtype="uint8", **grid) as file:
        file.write(np.where(keep, IMAGE, np.uint8([1, 2, 3])[:, None, None]))
        file.update_tags(NODATA_VALUES="1 2 3")
    (tmp_path / "lerc.tif.aux.xml").write_text("<PAMDataset><SRS>EPSG:3857</SRS></PAMDataset>")
    assert "lerc.tif.aux.xml" in succeeded(command("detect", ".", cwd=tmp_path)).stderr
    for name in "lerc", "colour":
        record = json.loads((tmp_path / f"out/{name}.json").read_text())
        assert record["reading"]["missing"] == 80 * 15
