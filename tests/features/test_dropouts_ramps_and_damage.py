"""What a search makes of scattered missing data, of ramps beside jumps, and of fading cracks."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from fields import QUAD, field, length, measure, unit_square
from scipy import ndimage

import fem_strips

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD

CONTACT = 0.6855
SHOCK = 0.8504


def round_body(shape, radius, noise, missing):
    """A disc or a ball, and a mask that leaves out the fraction `missing` at random."""
    random = np.random.default_rng(0)
    distance = np.linalg.norm(np.indices(shape) - shape[0] / 2 + 0.3, axis=0)
    data = 60 + 100 * (distance < radius) + noise * random.normal(size=shape)
    return data, random.random(shape) > missing


@pytest.mark.parametrize(("noise", "missing"), [(0, 0.25), (8, 0.25), (3, 0.4)])
def test_a_disc_with_dropouts_has_one_closed_curve(noise, missing):
    image, keep = round_body((64, 64), 20, noise, missing)
    result = fem_strips.detect(image, mask=keep)
    (ring,) = result.polylines
    assert (ring[0] == ring[-1]).all() and length(ring) == pytest.approx(40 * np.pi, rel=0.03)
    assert result.regions.max() == 2
    assert np.array_equal(result.regions > 0, keep)
    assert np.array_equal(np.isfinite(result.smooth), keep)


def test_a_ball_with_dropouts_has_one_closed_surface_and_a_whole_mesh():
    volume, keep = round_body((26, 26, 26), 8, noise=5, missing=0.25)
    result = fem_strips.detect_volume(volume, mask=keep)
    assert result.surfaces.n_open_edges == 0 and result.regions.max() == 2
    assert result.surfaces.area == pytest.approx(4 * np.pi * 8**2, rel=0.03)
    assert np.array_equal(result.regions > 0, keep)
    assert np.array_equal(np.isfinite(result.image), keep)
    assert measure(result.to_mesh(4), "dx") == pytest.approx(26**3, rel=0.01)


def test_a_slit_in_a_mask_is_not_bridged():
    image, keep = round_body((64, 64), 20, noise=3, missing=0)
    keep[:, 30:32] = False
    result = fem_strips.detect(image, mask=keep)
    assert "bridged" not in result.reading and result.regions.max() == 4


def sod_density(x):
    """The exact solution of Sod's problem at the time 0.2."""
    fan = (5 / 6 - (x - 0.5) / 0.2 / 6 / 1.4**0.5) ** 5
    parts = [x < 0.2634, x < 0.4859, x < CONTACT, x < SHOCK]
    return np.select(parts, [1, fan, 0.4263, 0.2656], 0.125)


def smeared_density(n, shock_blur, other_blur):
    """A shock steepens itself, so a scheme blurs it over fewer cells than the rest."""
    fine = np.linspace(0, 1, 8 * n)
    shock = 0.1406 * (fine > SHOCK)
    values = ndimage.gaussian_filter1d(sod_density(fine) + shock, 8 * other_blur)
    values -= ndimage.gaussian_filter1d(shock, 8 * shock_blur)
    return lambda x: np.interp(x[0], fine, values)


def tube(n):
    return mesh.create_rectangle(comm, [(0, 0), (1, 16 / n)], (n, 16), QUAD)


def places_of_fronts(f):
    return sorted(line[:, 0].mean() for line in fem_strips.detect_function(f).polylines)


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0)])
@pytest.mark.parametrize("n", [50, 200])
def test_a_shock_tube_has_a_contact_and_a_shock(n, element):
    density = field(tube(n), lambda x: sod_density(x[0]), element)
    assert places_of_fronts(density) == pytest.approx([CONTACT, SHOCK], abs=1 / n)


@pytest.mark.parametrize(("n", "blurs"), [(100, (1.2, 2.5)), (200, (1, 5)), (400, (1.2, 8))])
def test_a_smeared_contact_is_a_front_but_the_fan_is_not(n, blurs):
    density = field(tube(n), smeared_density(n, *blurs))
    assert places_of_fronts(density) == pytest.approx([CONTACT, SHOCK], abs=1 / n)


def test_a_shock_tube_in_space():
    box = mesh.create_box(comm, [(0, 0, 0), (1, 0.1, 0.1)], (80, 8, 8), mesh.CellType.hexahedron)
    found = fem_strips.detect_function(field(box, lambda x: sod_density(x[0])))
    assert found.region_properties["volume"] / 0.01 == pytest.approx([0.69, 0.16, 0.15], abs=0.03)


@pytest.mark.parametrize(
    ("step", "jump", "places"),
    [
        (lambda x: np.clip(x / 0.1, -0.5, 0.5), 0.3, [0.705]),
        (lambda x: np.clip(x / 0.1, -0.5, 0.5), 0, [0.3]),
        (lambda x: np.tanh(x / 0.05) / 2, 0.3, [0.3, 0.705]),
    ],
    ids=["ramp and jump", "ramp alone", "diffuse interface and jump"],
)
def test_only_a_ramp_gives_way_to_a_jump(step, jump, places):
    f = field(tube(100), lambda x: step(x[0] - 0.3) + jump * (x[0] > 0.705))
    assert places_of_fronts(f) == pytest.approx(places, abs=0.005)


def crack(n, crest, power=1):
    """Damage along y = 0.5, which lies between two rows of nodes if n is odd."""
    return field(unit_square(n), lambda x: crest(x[0]) * np.exp(-(abs(x[1] * 30 - 15) ** power)))


def opened_length(damage, feature="bright", **options):
    found = fem_strips.detect_function(damage, feature=feature, **options)
    return measure(found.to_mesh(0.1, split=True), "ds", 2) / 2


@pytest.mark.parametrize(("n", "power"), [(60, 1), (61, 1), (81, 2)])
def test_a_fading_crack_opens_only_where_it_is_broken(n, power):
    assert 0.14 < opened_length(crack(n, lambda x: 1 - x, power)) < 0.201


def test_a_dark_crack_and_another_range_open_alike():
    intact = crack(60, lambda x: 1 - x)
    intact.x.array[:] = 100 * (1 - intact.x.array)
    assert 0.17 < opened_length(intact, "dark") < 0.201


def test_a_broken_crack_between_the_nodes_opens_all_along():
    damage = crack(61, lambda x: 1.0 * (x < 0.6))
    assert comm.allreduce(damage.x.array.max(), MPI.MAX) < 0.8
    assert opened_length(damage, value_range=(0, 1)) == pytest.approx(0.6, abs=0.03)


def test_a_band_of_damage_does_not_break_the_body_in_two():
    found = fem_strips.detect_function(crack(60, lambda x: 1 - x / 2), feature="bright")
    data = found.to_mesh(0.1, split=True)
    assert len(found.region_properties) == 2 and data.loose_pieces == 0
    assert measure(data, "dS", 1) == pytest.approx(0.6, abs=0.02)


def test_half_damaged_material_stays_shut():
    damage = crack(60, lambda x: 0.5 * (x < 0.6))
    with pytest.warns(UserWarning, match="the damage stays below 0.8"):
        assert opened_length(damage) == 0
    assert opened_length(damage, value_range=(0, 0.5)) == pytest.approx(0.6, abs=0.03)


def test_a_fading_crack_in_a_picture_opens_all_along():
    y, x = np.indices((40, 90))
    image = 200 - (120 - x) * (x < 60) * np.exp(-((y - 20) ** 2) / 3)
    found = fem_strips.detect_function(fem_strips.image_to_function(image), feature="dark")
    assert measure(found.to_mesh(split=True), "ds", 2) / 2 == pytest.approx(60, abs=3)
