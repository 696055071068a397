"""Averages along the curves that ridge points form, across ranks."""

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.links import FREE, link
from fem_strips.method.refined.ridges import RidgePoints
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.halo import Halo
from fem_strips.runtime.kernels import kernel

LINK_REACH = 2.3  # In edge widths.


class Chains:
    """Links all ranks' ridge points, up to `reach` edge widths from this rank's. Collective."""

    def __init__(self, comm: MPI.Comm, ridges: RidgePoints, reach: float) -> None:
        self._owned, self._reach = len(ridges.cell), reach
        widest = comm.allreduce(ridges.width.max(initial=0), MPI.MAX)
        self._halo = Halo(comm, ridges.centre, (reach + 3 * LINK_REACH) * widest)
        centre, angle, self._width = map(
            self._halo.extend, (ridges.centre, ridges.angle, ridges.width)
        )
        self._partner = link(centre, angle, LINK_REACH * self._width)
        here, there = np.arange(len(self._partner)) // 2, self._partner // 2
        is_linked = self._partner != FREE
        self._length = np.linalg.norm(centre[there] - centre[here], axis=1) * is_linked
        self._turn = np.sin(angle[there] - angle[here]) ** 2 / np.where(is_linked, self._length, 1)

    @property
    def longest_link(self) -> Floats:
        """For each own point, the distance to the further of its two neighbours."""
        longest: Floats = np.maximum(self._length[::2], self._length[1::2])[: self._owned]
        return longest

    def average(self, values: Floats, bending: float) -> tuple[Floats, Floats]:
        """The weighted means of (n, k) `values` along each own point's curve, and its support.

        Weights fall to 0 at `reach`, and sooner, by `bending`, where the curve turns. Support is
        their sum: 1 in the middle of a long straight curve, and near 0 for a lone point.
        """
        values = np.ascontiguousarray(self._halo.extend(values))
        width = self._width.repeat(2)
        span = self._length / width
        cost = span + bending * self._turn * width
        return _average(self._partner, span, cost / self._reach, values, self._owned, self._reach)


@kernel
def _average(
    partner: Ints, span: Floats, cost: Floats, values: Floats, owned: int, reach: float
) -> tuple[Floats, Floats]:
    means, support = values[:owned].copy(), np.ones(owned)
    for i in range(owned):
        for end in (2 * i, 2 * i + 1):
            weight = 1.0
            while partner[end] != FREE and weight > cost[end]:
                weight -= cost[end]
                share, end = weight * span[end], partner[end] ^ 1
                support[i] += share
                for k in range(values.shape[1]):
                    means[i, k] += share * values[end // 2, k]
        means[i] /= support[i]
    return means, support / reach
