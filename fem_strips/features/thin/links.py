"""The links by which a path may go on from each valley point, and the reward for each.

A point earns the logarithm of its clarity, while gaps and turns cost. Lengths are in cell sizes.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.features.thin.valleys import Valleys
from fem_strips.geometry.strips import tangents
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import inline, kernel
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes

# The clarity from which a point earns. Fitted by benchmarks/tune.py.
BREAK_EVEN_CLARITY = 3.2
# Along an unbroken valley, points follow within this distance. It is about a cell's diagonal.
POINT_SPACING = 1.4
# The longest link, to which one blur is added. Fitted by benchmarks/tune.py.
MAX_GAP = 5.0
# What a cell of gap costs. Fitted by benchmarks/tune.py.
GAP_COST = 0.3
# What a turn costs, for each cell and each squared sine. Fitted by benchmarks/tune.py.
TURN_COST = 0.2
# What lies so far along a path counts 1/e as much. Fitted by benchmarks/tune.py.
HORIZON = 35.0
# On a clear line a right angle adds about so much to that distance, so that paths run straight
# through crossings. Fitted by benchmarks/tune.py.
CORNER_LENGTH = 10.0
# The least cosine between any two of a link and its points' tangents. Fitted by benchmarks/tune.py.
MIN_TURN_COSINE = 0.5
# No link skips a point that earns, if it passes so close to it. Fitted by benchmarks/tune.py.
SKIPPING_DISTANCE = 0.4
# That holds only if the cosine between the link and the point's tangent is above this. A line that
# crosses may be skipped. Fitted by benchmarks/tune.py.
SKIPPING_COSINE = 0.9


class Links(NamedTuple):
    """Links between the ends of points. Point i has the end 2i behind it, and 2i + 1 ahead.

    Attributes:
        start: An end of one of this rank's points.
        goal: The end at which the link arrives. Its point may be in the halo.
        reward: What the link itself adds to the worth of a path.
        discount: The factor on the worth of the path beyond the link.
    """

    start: Ints
    goal: Ints
    reward: Floats
    discount: Floats

    def only(self, index: Ints | Bools) -> "Links":
        """Return the links with these indices, or those that a mask marks."""
        return Links._make(values[index] for values in self)


def possible_links(comm: MPI.Comm, valleys: Valleys) -> tuple[Links, Halo]:
    """List the links from this rank's points, with the halo into which they lead. Collective."""
    reach = MAX_GAP * valleys.size + valleys.blur
    _, longest_reach = extremes(comm, reach)
    halo = Halo(comm, valleys.centre, longest_reach)
    gain = np.log(valleys.clarity / BREAK_EVEN_CLARITY)
    gain *= np.sqrt(valleys.size / valleys.blur)  # At a coarse scale, neighbours repeat each other.
    links = _list_links(
        owned_count=len(valleys.cell),
        bins=sort_into_bins(halo.extend(valleys.centre)),
        tangent=halo.extend(tangents(valleys.heading)),
        size=halo.extend(valleys.size),
        reach=halo.extend(reach),
        gain=halo.extend(gain),
    )
    return links, halo


@kernel
def _list_links(
    owned_count: int, bins: Bins, tangent: Floats, size: Floats, reach: Floats, gain: Floats
) -> Links:
    """Link each own point to all that continue it smoothly, within the `reach` of both.

    The arrays have a row for each point in the `bins`, of which the first `owned_count` are this
    rank's. The `gain` is what a point earns for each cell of a path's length.
    """
    points = bins.points
    nearby = np.empty(len(size), np.int32)
    # Numba needs an element to tell the type of an empty list.
    start = [0][:0]
    goal = [0][:0]
    reward = [0.0][:0]
    discount = [0.0][:0]
    for i in range(owned_count):
        neighbours = nearby[: near(bins, points[i, 0], points[i, 1], reach[i], nearby)]
        for j in neighbours:
            dx = points[j, 0] - points[i, 0]
            dy = points[j, 1] - points[i, 1]
            distance = np.sqrt(dx * dx + dy * dy)
            if not 0 < distance <= min(reach[i], reach[j]):
                continue
            start_cosine = (dx * tangent[i, 0] + dy * tangent[i, 1]) / distance
            goal_cosine = (dx * tangent[j, 0] + dy * tangent[j, 1]) / distance
            mutual_cosine = tangent[i, 0] * tangent[j, 0] + tangent[i, 1] * tangent[j, 1]
            if min(abs(start_cosine), abs(goal_cosine), abs(mutual_cosine)) < MIN_TURN_COSINE:
                continue
            if _skips_a_point(points, tangent, gain, neighbours, i, j, SKIPPING_DISTANCE * size[i]):
                continue

            length = 2 * distance / (size[i] + size[j])
            turn = 2 - start_cosine**2 - goal_cosine**2
            cost = GAP_COST * max(length - POINT_SPACING, 0)
            cost += TURN_COST * (1 + length) * turn
            detour = CORNER_LENGTH * max(gain[i], gain[j], 0.0) * turn
            start.append(2 * i + (start_cosine > 0))
            goal.append(2 * j + (goal_cosine < 0))
            reward.append((gain[i] + gain[j]) / 2 * min(length, POINT_SPACING) - cost)
            discount.append(np.exp(-(length + detour) / HORIZON))
    return Links(np.array(start), np.array(goal), np.array(reward), np.array(discount))


@inline
def _skips_a_point(
    points: Floats, tangent: Floats, gain: Floats, neighbours: Ints, i: int, j: int, margin: float
) -> bool:
    """Tell whether the link from i to j passes within `margin` of a point that it could take."""
    # Dividing by a complex number gives a vector's components along it and across it.
    chord = complex(points[j, 0] - points[i, 0], points[j, 1] - points[i, 1])
    length = abs(chord)
    for k in neighbours:
        offset = complex(points[k, 0] - points[i, 0], points[k, 1] - points[i, 1])
        place = offset * length / chord  # Along the link, and across it.
        cosine = (tangent[k, 0] * chord.real + tangent[k, 1] * chord.imag) / length
        is_between = k != j and 0 < place.real < length and abs(place.imag) < margin
        if is_between and gain[k] > 0 and abs(cosine) > SKIPPING_COSINE:
            return True
    return False
