"""The warning of open sheets, which both ways from a scan to its tetrahedra must give alike."""

import warnings

import numpy as np
import pytest

import fem_strips

pytestmark = pytest.mark.collective


@pytest.mark.parametrize("has_sheet", [False, True])
def test_open_sheets_are_warned_of_only_if_some_were_found(has_sheet):
    volume = np.full((24, 24, 24), 200.0)
    if has_sheet:
        volume[11:13, :, :16] = 40
    for make in (
        lambda: fem_strips.mesh_volume(volume, feature="dark"),
        lambda: fem_strips.detect_volume(volume, feature="dark").to_mesh(),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            make()
        assert any("a sheet that is open" in str(each.message) for each in caught) == has_sheet
