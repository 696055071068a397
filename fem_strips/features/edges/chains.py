"""The curves that ridge points form when they are linked, and averages along those curves.

Each rank links its own ridge points together with a halo of the other ranks' points, so a chain
goes on across the ranks. As in `geometry/curves/links.py`, point i has the ends 2i and 2i + 1. So
`end // 2` is the point, `end ^ 1` is its other end, and `partner[end]` is the end it is linked to.
"""

from mpi4py import MPI

import numpy as np

from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.geometry.curves.links import FREE, link, walk_links
from fem_strips.geometry.strips import normals
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import bare_kernel
from fem_strips.runtime.mpi.halo import Halo

LINK_REACH = 2.3  # In edge widths: how far a point looks for its continuation.
# In edge widths: how far an average reaches to either side. Fitted by benchmarks/tune.py.
CHAIN_REACH = 60.0

# In the fit of a parabola, a neighbour counts by this power of the cosine between the two tangents.
# A parabola would swing out before a corner, so points beyond one must count little.
ALIGNMENT_POWER = 16
# It pulls the parabola's slope and curvature towards 0, which matters if few points settle them.
REGULARISATION = 1e-3


class Chains:
    """The links between the ridge points of this rank and those nearby.

    Making it is collective, and so are its methods, but not its properties. The arrays that they
    take and return have a row for each of this rank's points.
    """

    def __init__(self, comm: MPI.Comm, points: RidgePoints) -> None:
        self._owned_count = len(points.cell)
        widest = comm.allreduce(points.width.max(initial=0), MPI.MAX)
        # A link depends on the points round both of its ends, so the halo reaches a little further.
        self._halo = Halo(comm, points.centre, (CHAIN_REACH + 3 * LINK_REACH) * widest)

        # These have an entry for each own point, and then for each of the halo.
        centre = self._halo.extend(points.centre)
        self._angle = self._halo.extend(points.heading)
        self._width = self._halo.extend(points.width)

        # These have an entry for each end of those points.
        self._partner = link(centre, self._angle, LINK_REACH * self._width)
        is_linked = self._partner != FREE
        point = np.arange(len(self._partner)) // 2
        neighbour = self._partner // 2
        dx, dy = (centre.take(neighbour, axis=0) - centre.take(point, axis=0)).T
        self._link_length = np.sqrt(dx**2 + dy**2) * is_linked
        squared_turn = np.sin(self._angle[neighbour] - self._angle[point]) ** 2
        self._bending_energy = squared_turn / np.where(is_linked, self._link_length, 1)

        # Successive points of a chain have almost the same neighbours, which so stay in the cache.
        along_chains = walk_links(self._partner).entries // 2
        self._visiting_order = along_chains[along_chains < self._owned_count]

    @property
    def longest_link(self) -> Floats:
        """The distance from each point to the further of its two neighbours, or 0 without any."""
        longest: Floats = np.maximum(self._link_length[0::2], self._link_length[1::2])
        return longest[: self._owned_count]

    @property
    def is_end(self) -> Bools:
        """Whether each point lacks a neighbour on at least one side."""
        is_end: Bools = (self._own_partners == FREE).any(axis=1)
        return is_end

    @property
    def _own_partners(self) -> Ints:
        """The partners of the two ends of each own point, shaped (n, 2)."""
        return self._partner.reshape(-1, 2)[: self._owned_count]

    def average(
        self, values: Floats, bending_cost: float = 0, wanted: Bools | None = None
    ) -> tuple[Floats, Floats]:
        """Average along the chain round each point, with weights that fall linearly with distance.

        Args:
            values: The points' values, shaped (n, k).
            bending_cost: How much the chain's bending energy ∫ curvature² ds adds to the distance,
                with all lengths in edge widths. The weights reach 0 at `CHAIN_REACH`.
            wanted: Whether each point needs its mean. The others are treated as lone points, but
                still count in their neighbours' means. By default all are wanted.

        Returns:
            The (n, k) means, and each point's support. That is the sum of the weights, scaled to be
            1 in the middle of a long, straight chain. For a lone point it is near 0.
        """
        values = np.ascontiguousarray(self._halo.extend(values))
        width = self._width.repeat(2)
        length = self._link_length / width
        cost = length + bending_cost * self._bending_energy * width

        sums = values[: self._owned_count].copy()
        weights = np.ones(self._owned_count)
        cost /= CHAIN_REACH
        order = self._visiting_order
        if wanted is not None:
            order = order[wanted[order]]
        _add_neighbours(order, self._partner, length, cost, values, sums, weights)
        return sums / weights[:, None], weights / CHAIN_REACH

    def mean(self, values: Floats, bending_cost: float = 0) -> Floats:
        """Return the `average` of a single value for each point, without the support."""
        means, _ = self.average(values[:, None], bending_cost)
        return means[:, 0]

    def any_nearby(self, is_marked: Bools) -> Bools:
        """Tell for each point whether its chain has a marked point within `CHAIN_REACH` of it."""
        return self.mean(is_marked.astype(np.float64)) > 0

    def smoothed(self, centres: Floats, reach: float, wanted: Bools) -> Floats:
        """Move the `wanted` of the (n, 2) `centres` along their normals, onto parabolas.

        Each is a weighted least-squares fit to the chain's centres within `reach` edge widths.
        """
        centres = np.ascontiguousarray(self._halo.extend(centres))
        length = self._link_length / self._width.repeat(2)
        smoothed = centres[: self._owned_count].copy()
        _move_onto_parabolas(
            np.flatnonzero(wanted),
            self._partner,
            length / reach,
            centres,
            np.cos(self._angle),
            np.sin(self._angle),
            reach * self._width,
            smoothed,
        )
        return smoothed

    def chord_corrected(self, centres: Floats) -> Floats:
        """Move the (n, 2) `centres` outwards, to regain the area that chords cut off a curve."""
        neighbours = self._halo.extend(centres)[self._own_partners // 2]
        bulge = (centres - neighbours.mean(axis=1)) * ~self.is_end[:, None]
        normal = normals(self._angle[: self._owned_count])
        bulge_height = (bulge * normal).sum(axis=1, keepdims=True)
        # On a circle, the mean gap between a chord and its arc is a sixth of that height.
        moved: Floats = centres + normal * bulge_height / 6
        return moved


@bare_kernel
def _add_neighbours(
    points: Ints,
    partner: Ints,
    length: Floats,
    cost: Floats,
    values: Floats,
    sums: Floats,
    weights: Floats,
) -> None:
    """Walk both ways from each of the `points`, and add the weighted `values` met to its `sums`.

    A taper starts at 1, and falls by the `cost` of each link. A point's weight is the taper times
    the `length` of the link that leads to it, and is added to `weights`.
    """
    for i in points:
        for start in range(2 * i, 2 * i + 2):
            taper = 1.0
            end = np.uint64(start)  # Unsigned indices need no test for a wrap-around.
            while partner[end] != FREE and taper > cost[end]:
                taper -= cost[end]
                weight = taper * length[end]
                neighbour = np.uint64(partner[end] >> 1)
                end = np.uint64(partner[end] ^ 1)
                weights[i] += weight
                for k in range(values.shape[1]):
                    sums[i, k] += weight * values[neighbour, k]


@bare_kernel
def _move_onto_parabolas(
    points: Ints,
    partner: Ints,
    length: Floats,
    centres: Floats,
    cosines: Floats,
    sines: Floats,
    reach: Floats,
    moved: Floats,
) -> None:
    """Fit n = a + bt + ct² round each of some points, and move the point by a along its normal.

    The coordinates t and n run along the point's tangent and its normal.

    Args:
        points: The own points that are moved.
        partner: The links.
        length: The length of each end's link, as a fraction of the reach.
        centres: The positions of all points.
        cosines: The x of each point's unit tangent.
        sines: The y of that tangent.
        reach: The distance along the chain at which the weights of each point's fit reach 0.
        moved: The positions of the own points, into which the new ones are written.
    """
    for i in points:
        cos = cosines[i]
        sin = sines[i]
        # The weighted sums of tᵏ and of n tᵏ. The point itself has t = n = 0, and the weight 1.
        t0 = 1.0
        t1 = t2 = t3 = t4 = 0.0
        nt0 = nt1 = nt2 = 0.0

        for end in range(2 * i, 2 * i + 2):
            distance = 0.0
            while partner[end] != FREE and distance + length[end] < 1:
                distance += length[end]
                end = partner[end] ^ 1
                j = end // 2
                dx = centres[j, 0] - centres[i, 0]
                dy = centres[j, 1] - centres[i, 1]
                t = (dx * cos + dy * sin) / reach[i]
                n = dy * cos - dx * sin
                alignment = cos * cosines[j] + sin * sines[j]
                weight = (1 - distance**2) * alignment**ALIGNMENT_POWER
                t0 += weight
                t1 += weight * t
                t2 += weight * t * t
                t3 += weight * t * t * t
                t4 += weight * t * t * t * t
                nt0 += weight * n
                nt1 += weight * n * t
                nt2 += weight * n * t * t

        # Solve the normal equations for a, by Cramer's rule.
        diagonal_b = t2 + REGULARISATION
        diagonal_c = t4 + REGULARISATION
        cofactor_0 = diagonal_b * diagonal_c - t3 * t3
        cofactor_1 = t2 * t3 - t1 * diagonal_c
        cofactor_2 = t1 * t3 - t2 * diagonal_b
        a = cofactor_0 * nt0 + cofactor_1 * nt1 + cofactor_2 * nt2
        a /= cofactor_0 * t0 + cofactor_1 * t1 + cofactor_2 * t2
        moved[i, 0] = centres[i, 0] - a * sin
        moved[i, 1] = centres[i, 1] + a * cos
