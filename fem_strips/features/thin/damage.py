"""Where the material is broken along the lines of a damage field, so that a mesh may open there.

A line is traced as far as it can be seen, which is far into the zone where damage only begins.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fem_strips.features.task import Profiles
from fem_strips.geometry.strips import normals
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.statistics import extremes, quantiles

# The material is broken where the damage reaches this.
BROKEN_DAMAGE = 0.8
# A solver without bounds may leave damage so far below 0 or above 1.
MAX_OVERSHOOT = 0.1
# A quarter of a damage field lies below this. Before it localises, the AT2 model reaches 0.25.
MAX_BACKGROUND_DAMAGE = 0.3
# A mesh cannot resolve a ligament of fewer points than this. They are about a cell apart.
MIN_LIGAMENT = 4
# A profile has so many samples to either side of its line, half a cell apart.
PROFILE_REACH = 5

# Marks those of (n, 2) points on the lines at which the material is broken.
type BreakTest = Callable[[Floats], Bools]


def as_damage(
    comm: MPI.Comm, f: Floats, value_range: tuple[float, float] | None, *, is_dark: bool
) -> Floats:
    """Scale f so that intact material has 0 and broken material 1. Collective.

    Args:
        comm: The communicator.
        f: The values at this rank's nodes.
        value_range: The user's range. By default it is from 0 to 1, unless f goes beyond that.
        is_dark: Whether broken material has the low end of the range.
    """
    low, high = value_range or extremes(comm, f)
    if value_range is None and low >= -MAX_OVERSHOOT and high <= 1 + MAX_OVERSHOOT:
        low = 0.0
        high = 1.0
    return (high - f if is_dark else f - low) / (high - low)


def is_damage(comm: MPI.Comm, owned_values: Floats) -> bool:
    """Tell whether `as_damage` has left intact material, unlike in a photograph. Collective."""
    [background] = quantiles(comm, owned_values[np.isfinite(owned_values)], 0.25)
    return bool(background < MAX_BACKGROUND_DAMAGE)


def are_broken(
    comm: MPI.Comm, sample_damage: Profiles, polylines: list[Floats], boundary: Floats
) -> Bools:
    """Mark the points of all `polylines` in turn at which the material is broken. Collective.

    Every rank has all of the lines and the (n, 2, 2) facets of the `boundary`, and gets all marks.
    """
    lines = np.concatenate([_lines_across(polyline) for polyline in polylines])
    own_lines = np.array_split(lines, comm.size)[comm.rank]
    crests = allgather(comm, _crests(sample_damage(own_lines, PROFILE_REACH)))
    stops = np.cumsum([len(polyline) for polyline in polylines])[:-1]
    stretches = map(_broken_stretches, np.split(crests, stops), _are_attached(polylines, boundary))
    return np.concatenate(list(stretches))


def break_test(polylines: list[Floats], is_broken: Bools) -> BreakTest:
    """Make a test that judges a point by the nearest of those that `are_broken` has marked."""

    def is_broken_at(points: Floats) -> Bools:
        from scipy.spatial import KDTree  # Only here, since it is slow to import.

        _, nearest = KDTree(np.concatenate(polylines)).query(points)
        marks: Bools = is_broken[nearest]
        return marks

    return is_broken_at


def _lines_across(polyline: Floats) -> Floats:
    """Lay a profile across each point, in steps of half a cell, as `profiles` takes them."""
    from scipy.ndimage import median_filter

    along_x, along_y = np.gradient(polyline, axis=0).T
    cell_size = median_filter(np.hypot(along_x, along_y), size=7, mode="mirror")
    step = cell_size[:, None] / 2 * normals(np.arctan2(along_y, along_x))
    return np.column_stack([polyline, step, np.ones(len(polyline))])


def _crests(profiles: Floats) -> Floats:
    """Estimate the damage in the middle of each profile, or give NaN.

    Where a crack runs between the nodes, the mesh cuts its crest off. The flanks still lead there.
    """
    behind = profiles[:, PROFILE_REACH - 1 :: -2]
    ahead = profiles[:, PROFILE_REACH + 1 :: 2]
    flank = (np.fmin(behind, ahead) + np.fmax(behind, ahead)) / 2  # Of the sides that have data.
    near, middle, far = flank.T  # At 1/2, 3/2 and 5/2 cells from the line.
    inner_slope = near - middle
    steepening = inner_slope - (middle - far)
    # A parabola would add 3/8 of the steepening, which is too much for a crest that is on nodes.
    cusp = near + inner_slope / 2 + steepening / 4
    dome = near + inner_slope / 8
    crests: Floats = np.fmax(np.where(steepening > 0, cusp, dome), profiles[:, PROFILE_REACH])
    return crests


def _are_attached(polylines: list[Floats], boundary: Floats) -> Bools:
    """Mark those of the (lines, 2) ends that are no tips, but lie at the boundary or a junction."""
    import shapely  # Only here, since it is slow to import.

    ends = np.concatenate([polyline[[0, -1]] for polyline in polylines])
    _, place, ends_at_place = np.unique(ends, axis=0, return_inverse=True, return_counts=True)
    is_attached: Bools = ends_at_place[place.ravel()] > 1
    facets = shapely.linestrings(boundary)
    reach = MIN_LIGAMENT / 2 * shapely.length(facets)  # The regions close so narrow a gap.
    _, on_boundary = shapely.STRtree(shapely.points(ends)).query(facets, "dwithin", reach)
    is_attached[on_boundary] = True
    return is_attached.reshape(-1, 2)


def _broken_stretches(crests: Floats, is_end_attached: Bools) -> Bools:
    """Mark the broken points of one line, and those of ligaments too short to hold.

    A ligament lies between two broken stretches, or between one and an end that is attached.
    """
    from scipy.ndimage import binary_closing

    if not (crests >= BROKEN_DAMAGE).any():
        return np.zeros(len(crests), bool)
    measured = np.flatnonzero(np.isfinite(crests))
    crests = np.interp(np.arange(len(crests)), measured, crests[measured])
    is_broken = np.pad(crests >= BROKEN_DAMAGE, MIN_LIGAMENT)
    is_broken[:MIN_LIGAMENT] = is_end_attached[0]
    is_broken[-MIN_LIGAMENT:] = is_end_attached[1]
    closed: Bools = binary_closing(is_broken, np.ones(MIN_LIGAMENT))
    return closed[MIN_LIGAMENT:-MIN_LIGAMENT]
