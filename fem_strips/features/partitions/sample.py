"""An importance sample of the nodes, and polynomial fits of uneven illumination to its values.

Every rank holds the values of the whole sample, so all ranks work out the same statistics without
further messages. The nodes are drawn by a hash of their position, whatever the number of ranks.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.weighted_statistics import least_squares, weighted_quantile
from fem_strips.regions.graphs.keys import scrambled
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.mpi.collectives import allgather, allreduce, rank_offsets

# About this many nodes are drawn evenly, and at most as many again for their rare values.
SAMPLE_SIZE = 6000
# This many bits of a node's hash serve as its random number.
RANDOM_BITS = 24
# The degree of the polynomial that models uneven illumination.
ILLUMINATION_DEGREE = 3
# The polynomial is evaluated for this many nodes at once, which keeps its monomials small.
POLYNOMIAL_CHUNK = 1 << 14
# The illumination is estimated from the differences between each node and this many near ones.
NEIGHBOUR_COUNT = 2
# A difference that misses that estimate by this many times the median counts as a jump.
JUMP_SIZE = 4.0
# The rounds of reweighted least squares, each of which tells the jumps anew.
REWEIGHTINGS = 3


class _NeighbourPairs(NamedTuple):
    """Pairs of sampled nodes that lie close together, as indices into the sample."""

    first: Ints
    second: Ints
    basis_differences: Floats  # (terms, pairs): how much each monomial rises from first to second.


@dataclass
class Sample:
    """A few thousand weighted nodes that stand for all.

    `take` picks their values from a field, and the statistics expect values that were so picked.

    Attributes:
        field: The nodes that the sample was drawn from.
        nodes: The sampled nodes that this rank owns.
        permutation: Sorts the gathered nodes of all ranks by their position.
        weights: The fraction of the volume that each node of the whole sample stands for.
    """

    field: NodalField
    nodes: Ints
    permutation: Ints
    weights: Floats

    @classmethod
    def draw(cls, field: NodalField, f: Floats) -> "Sample":
        """Draw a sample that favours the nodes at which f is far from its mean. Collective.

        A rare phase is then not missed. The weights make up for the uneven probabilities.
        """
        comm = field.graph.comm
        nodes = np.flatnonzero(field.is_counted)
        volumes = np.ones(len(nodes), np.float32) if field.volumes is None else field.volumes[nodes]

        def mean(values: Array | float) -> np.float32:
            own_sums = [np.sum(volumes * values, dtype=float), np.sum(volumes, dtype=float)]
            integral, volume = allreduce(comm, np.array(own_sums))
            return np.float32(integral / volume)

        # A node's probability grows with its volume, and with its squared distance from the mean.
        squares = sum(np.square(channel[nodes] - mean(channel[nodes])) for channel in f)
        nodes_per_volume = mean(1 / volumes)
        node_count = int(rank_offsets(comm, len(nodes))[-1])
        draws_per_volume = SAMPLE_SIZE * nodes_per_volume / node_count
        variance = mean(squares) or 1
        probabilities = np.minimum((1 + squares / variance) * volumes * draws_per_volume, 1)

        # The random numbers are hashes of the positions, so any number of ranks draws alike.
        position_keys = field.graph.order[nodes]
        drawn = np.flatnonzero(_random_integers(position_keys) < probabilities * 2**RANDOM_BITS)
        permutation = allgather(comm, position_keys[drawn]).argsort(kind="stable")
        weights = allgather(comm, volumes[drawn] / probabilities[drawn])[permutation].astype(float)
        return cls(field, nodes[drawn], permutation, weights / weights.sum())

    def take(self, values: Array) -> Array:
        """Give every rank the sampled values of a field, in double precision. Collective."""
        return self._allgather(values[..., self.nodes].T).T.astype(float)

    def _allgather(self, rows: Array) -> Array:
        """Gather a row for each of every rank's `nodes`, in the sample's order. Collective."""
        return allgather(self.field.graph.comm, np.ascontiguousarray(rows))[self.permutation]

    def mean(self, sampled: Floats) -> float:
        """Estimate the mean of a field from its sampled values."""
        return float(sampled @ self.weights)

    def quantile(self, sampled: Floats, level: float = 0.5) -> float:
        """Estimate a quantile of a field, by default its median, from its sampled values."""
        return weighted_quantile(sampled, self.weights, level)

    @cached_property
    def positions(self) -> Floats:
        """The (n, d) positions of the whole sample.

        The first use is collective. All methods that deal with polynomials make use of it.
        """
        return self._allgather(self.field.positions(self.nodes))

    @cached_property
    def _bounding_box(self) -> tuple[Floats, Floats]:
        return self.positions.min(axis=0), self.positions.max(axis=0)

    def monomials(self, positions: Floats, degree: int = ILLUMINATION_DEGREE) -> Floats:
        """Evaluate all monomials up to this degree, in the shape (terms, n). The first is 1.

        Their coordinates run from −1 to 1 across the sample.
        """
        low, high = self._bounding_box
        scaled = (2 * positions - low - high) / np.maximum(high - low, 1)
        ones = np.ones(len(positions))
        terms = combinations_with_replacement([ones, *scaled.T], degree)
        return np.array([math.prod(factors, start=ones) for factors in terms])

    def polynomial_at_nodes(self, coefficients: Floats) -> Floats:
        """Evaluate a combination of the `monomials` at all of this rank's nodes."""
        count = self.field.node_count
        values = np.empty(count, np.float32)
        for chunk in chunks(count, POLYNOMIAL_CHUNK):
            positions = self.field.positions(np.arange(chunk.start, chunk.stop))
            values[chunk] = coefficients @ self.monomials(positions)
        return values

    def fit_trend(self, values: Floats) -> Floats:
        """Return the combination of the `monomials` that fits a field best. Collective."""
        return least_squares(self.monomials(self.positions), self.take(values), self.weights)

    def detrend(self, sampled: Floats, degree: int) -> Floats:
        """Subtract from each row of sampled values the polynomial that fits it best."""
        basis = self.monomials(self.positions, degree)
        residuals: Floats = sampled - least_squares(basis, sampled, self.weights) @ basis
        return residuals

    def estimate_illumination(self, sampled: Floats) -> Floats:
        """Return the coefficients of a polynomial that follows the slow drift of sampled values.

        It is fitted to the differences between near nodes, by iteratively reweighted least squares.
        A jump from one phase to another is then an outlier, and hardly counts.
        """
        pairs = self._neighbour_pairs
        differences = sampled[pairs.second] - sampled[pairs.first]
        residuals = differences
        for _ in range(REWEIGHTINGS):
            jump = np.median(np.abs(residuals)) * JUMP_SIZE + 1e-9
            weights = (1 + (residuals / jump) ** 2) ** -2
            coefficients = least_squares(pairs.basis_differences, differences, weights)
            residuals = differences - coefficients @ pairs.basis_differences
        return coefficients

    @cached_property
    def _neighbour_pairs(self) -> _NeighbourPairs:
        """Each sampled node, paired with each of the nearest others."""
        from scipy.spatial import KDTree  # Only here, since it is slow to import.

        positions = self.positions
        count = min(1 + NEIGHBOUR_COUNT, len(positions))  # The nearest is the node itself.
        _, nearest = KDTree(positions).query(positions, range(1, count + 1))
        first = nearest[:, :1].repeat(count - 1)
        second = nearest[:, 1:].ravel()
        basis = self.monomials(positions)
        return _NeighbourPairs(first, second, basis[:, second] - basis[:, first])


def _random_integers(keys: Ints) -> Array:
    """Hash each key to an integer that is evenly distributed below 2**RANDOM_BITS."""
    return scrambled(keys).view(np.uint64) >> np.uint64(64 - RANDOM_BITS)
