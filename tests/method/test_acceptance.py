from mpi4py import MPI

import numpy as np
import pytest

from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.geometry.strips import SCALED_STRIP, records
from fem_strips.method.acceptance import polarization, strip_saving
from fem_strips.method.options import checked, complete
from fem_strips.method.selection.cuts import cut_by


def measured_saving(alpha, epsilon, kappa, angle):
    """The fall in J when one strip cuts a ramp of slope 1."""
    grid = PixelGrid(MPI.COMM_SELF, (90, 90))
    smoother = Smoother(grid)
    y, x = np.indices(grid.shape)
    ramp = y * np.cos(angle) - x * np.sin(angle)
    channels = smoother.load(grid.to_dofs(ramp[..., None]), {"ksp_rtol": 1e-12})
    smoother.reset(alpha, 1, 1)
    cut = cut_by(
        grid.cells(), records(SCALED_STRIP, np.array([[44.5, 44.5]]), angle=angle), epsilon
    )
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


def test_a_thin_strip_has_the_papers_polarization():
    assert polarization(8, 3, 0.1, 1e-9) == pytest.approx(10)


def test_the_asymptotic_rule_is_the_papers_formula():
    threshold = complete({"rule": "asymptotic"}).threshold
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
        complete(checked(options))
