from mpi4py import MPI

import numpy as np
import pytest

from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.geometry.strips import strips_at
from fem_strips.method.acceptance import plate_saving, polarization, strip_saving
from fem_strips.method.options import checked_options
from fem_strips.method.parameters import complete_parameters
from fem_strips.method.selection.cuts import cells_cut_by


def measured_saving(alpha, epsilon, kappa, angle):
    grid, strip = PixelGrid(MPI.COMM_SELF, (90, 90)), strips_at(np.full((1, 2), 44.5), np.r_[angle])
    y, x = np.indices(grid.shape)
    return fall_in_energy(grid, y * np.cos(angle) - x * np.sin(angle), strip, alpha, epsilon, kappa)


def fall_in_energy(grid, ramp, strip, alpha, epsilon, kappa):
    """When one strip or plate cuts a ramp of slope 1."""
    smoother = Smoother(grid)
    channels = smoother.load(grid.to_dofs(ramp[..., None]), {"ksp_rtol": 1e-12})
    smoother.reset(alpha, 1, 1)
    cut = cells_cut_by(grid.cells(), strip, epsilon)
    energies = []
    for v in np.ones(len(cut)), np.where(cut, kappa, 1):
        smoother.operator.set_diffusivity(v)
        smoother.solve(channels)
        energies.append(smoother.energy(channels))
    smoother.destroy()
    return energies[0] - energies[1]


@pytest.mark.parametrize(
    ("alpha", "epsilon", "kappa"),
    [(8, 3, 0.5), (8, 3, 0.1), (8, 3, 0.01), (2, 3, 0.01), (32, 6, 0.01)],
)
def test_the_finite_rule_predicts_what_a_strip_saves(alpha, epsilon, kappa):
    measured = np.mean([measured_saving(alpha, epsilon, kappa, a) for a in np.radians([0, 20, 45])])
    assert strip_saving(alpha, epsilon, kappa, 1) == pytest.approx(measured, rel=0.25)


def measured_saving_of_plate(alpha, epsilon, kappa, normal):
    grid, normal = PixelGrid(MPI.COMM_SELF, (44,) * 3), np.divide(normal, np.linalg.norm(normal))
    plate = strips_at(np.full((1, 3), 21.5), normal[None])
    return fall_in_energy(
        grid, np.tensordot(normal[::-1], np.indices(grid.shape), 1), plate, alpha, epsilon, kappa
    )


@pytest.mark.parametrize(
    ("alpha", "epsilon", "kappa"),
    [(8, 3, 0.5), (8, 3, 0.1), (8, 3, 0.01), (2, 3, 0.01), (16, 6, 0.01)],
)
def test_the_finite_rule_predicts_what_a_plate_saves(alpha, epsilon, kappa):
    normals = (0, 0, 1), (1, 0, 2), (2, 1, 3)
    measured = np.mean([measured_saving_of_plate(alpha, epsilon, kappa, n) for n in normals])
    assert plate_saving(alpha, epsilon, kappa, 1) == pytest.approx(measured, rel=0.25)


def test_a_thin_plate_saves_what_an_insulating_disc_does():
    assert plate_saving(1e12, 3, 1e-12, 1e-6) == pytest.approx(1e12 / 2 * 8 / 3 * 3**3, rel=1e-4)


def test_a_thin_strip_has_the_papers_polarization():
    assert polarization(8, 3, 0.1, 1e-9) == pytest.approx(10)


def test_the_asymptotic_rule_is_the_papers_formula():
    threshold = complete_parameters({"rule": "asymptotic"}).threshold
    assert threshold**2 == pytest.approx(150 * 0.01 / (8 * 3**2 * 0.99))


@pytest.mark.parametrize(
    "options",
    [
        {"kappa": 0}, {"kappa": 1}, {"alpha": -1}, {"alpha": np.nan}, {"beta": np.inf},
        {"alpha": "8"}, {"delta": 3}, {"epsilon": 0}, {"n_max": 0}, {"n_max": 2.5},
        {"method": "canny"}, {"rule": "exact"}, {"threshold": -1}, {"width": True},
    ],
    ids=str,
)  # fmt: skip
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        complete_parameters(checked_options(options))
