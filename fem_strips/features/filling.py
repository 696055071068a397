"""The filling of data where their weight is low, before anything is looked for in them.

The paper's equation with v = 1 would fill a gap with a blur, in which no search finds an edge. So v
is lowered where u is steep, and the equation is solved again, several times. This is a lagged
diffusivity iteration for Perona and Malik's v. By it, an edge grows sharp all through a gap.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.fem.data_weight import DataWeight
from fem_strips.fem.smoother import Channel, Smoother
from fem_strips.fem.solver import PetscOptions
from fem_strips.method.steepness import gradient_norm_on
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.statistics import extremes, mean

# So many solves carry an edge through a gap of about twenty cells.
FILL_SOLVES = 10
# The least v. The solver's coarse levels are those of v = 1, so a lesser one costs more iterations.
MIN_FILL_DIFFUSIVITY = 1e-3


class FilledData(NamedTuple):
    """Two forms of the data without gaps, each shaped (channels, dofs).

    Attributes:
        blended: The mean of f and the filling, by f's weight as a fraction of the greatest. It can
            be searched or partitioned as if all of it counted alike.
        to_weigh: The f for the weighted equation. It is replaced only as far as a dof has less
            weight than the cells round it.
    """

    blended: Floats
    to_weigh: Floats


def fill(
    smoother: Smoother, cells: Cells, f: Floats, weight: DataWeight, petsc_options: PetscOptions
) -> FilledData:
    """Replace as much of f as does not count by what the data round it give. Collective.

    Args:
        smoother: A smoother for the space of f. What was loaded into it is lost.
        cells: This rank's cells.
        f: The (channels, dofs) data. A value that is not finite stays so unless its weight is 0.
        weight: How much they count.
        petsc_options: The user's options for the solver.

    Raises:
        ValueError: If no data count.
    """
    counted_weights = weight.of_dofs[np.isfinite(f).all(axis=0) & ~weight.is_gap]
    _, greatest_weight = extremes(cells.comm, counted_weights)
    if greatest_weight == 0:
        raise ValueError("the weight is 0 wherever there are data, so nothing can be filled in")

    cells = cells.with_scale()
    trust = weight.trust()
    measured = _first_guess(cells, f, weight)
    to_weigh = measured
    last_channels: list[Channel] = []
    for _ in range(FILL_SOLVES):
        channels = smoother.load(to_weigh, petsc_options, cells.scale, weight.of_cells)
        if last_channels:
            for channel, last in zip(channels, last_channels, strict=True):
                channel.u = last.u + (last.mean - channel.mean)
            smoother.operator.set_diffusivity(_diffusivity(smoother, cells, channels))
        else:  # The data that count most are smoothed over one cell.
            size = cells.typical_size
            smoother.reset(greatest_weight * size**2, smallest=size, largest=size)
        smoother.solve(channels)
        u = np.array([smoother.in_data_space(channel.u + channel.mean) for channel in channels])
        to_weigh = _mix(measured, u, trust)
        last_channels = channels
    return FilledData(_mix(measured, u, weight.of_dofs / greatest_weight), to_weigh)


def _mix(f: Floats, u: Floats, fraction_of_f: Floats) -> Floats:
    return fraction_of_f * f + (1 - fraction_of_f) * u


def _first_guess(cells: Cells, f: Floats, weight: DataWeight) -> Floats:
    """Put local means into the gaps of f, and deeper in the mean of all else. Collective."""
    owned_count = weight.space.dofmap.index_map.size_local
    guess = f.copy()
    for channel in guess:
        local_mean = weight.local_mean(channel)
        owned = local_mean[:owned_count]
        overall_mean = mean(cells.comm, owned[np.isfinite(owned)])
        np.copyto(channel, np.nan_to_num(local_mean, nan=overall_mean), where=weight.is_gap)
    return guess


def _diffusivity(smoother: Smoother, cells: Cells, channels: list[Channel]) -> Floats:
    """Return a v that is small where u changes far more in a cell than on average. Collective."""
    change = gradient_norm_on(smoother.midpoints, [channel.u for channel in channels]) * cells.size
    mean_change = mean(cells.comm, change[smoother.has_data]) or 1.0
    v = 1 / (1 + (change / mean_change) ** 2)
    return np.maximum(v, MIN_FILL_DIFFUSIVITY)
