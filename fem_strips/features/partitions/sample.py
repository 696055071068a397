"""A few nodes that stand for all, so that every rank can work out the same statistics alone."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from fem_strips.features.partitions.canvas import Canvas
from fem_strips.regions.graphs.keys import scrambled
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.mpi.collectives import allgather, allreduce, rank_offsets

SIZE = 6000  # About so many are drawn evenly, and at most as many again for their rare values.
LIGHT_DEGREE = 3
JUMP, REWEIGHTINGS = 4.0, 3  # In usual changes; and how often the jumps are told anew.


@dataclass
class Sample:
    """It is the same on any number of ranks."""

    canvas: Canvas
    nodes: Ints  # This rank's.
    in_turn: Ints  # Sorts those of all ranks.
    weights: Floats  # They add up to 1.

    @classmethod
    def of(cls, canvas: Canvas, u: Floats) -> "Sample":
        """Collective. A node's chance rises as its u lies further from the mean."""
        comm, nodes = canvas.network.comm, np.flatnonzero(canvas.counted)
        volumes = (
            np.ones(len(nodes), np.float32) if canvas.volumes is None else canvas.volumes[nodes]
        )

        def mean(values: Array | float) -> np.float32:
            sums = [np.sum(each, dtype=float) for each in (volumes * values, volumes)]
            total, volume = allreduce(comm, np.array(sums))
            return np.float32(total / volume)

        squares = sum(np.square(row[nodes] - mean(row[nodes])) for row in u)
        each = SIZE * mean(1 / volumes) / int(rank_offsets(comm, len(nodes))[-1])  # Unit of volume.
        chances = np.minimum((1 + squares / (mean(squares) or 1)) * volumes * each, 1)
        order = canvas.network.order[nodes]
        drawn = np.flatnonzero(scrambled(order).view(np.uint64) >> np.uint64(40) < chances * 2**24)
        in_turn = allgather(comm, order[drawn]).argsort(kind="stable")
        weights = allgather(comm, volumes[drawn] / chances[drawn])[in_turn].astype(float)
        return cls(canvas, nodes[drawn], in_turn, weights / weights.sum())

    def take(self, values: Array) -> Array:
        """From an array whose last axis is that of the nodes. Collective."""
        return self._whole(values[..., self.nodes].T).T.astype(float)

    def _whole(self, rows: Array) -> Array:
        return allgather(self.canvas.network.comm, np.ascontiguousarray(rows))[self.in_turn]

    def mean(self, values: Floats) -> float:
        return float(values @ self.weights)

    def quantile(self, values: Floats, level: float = 0.5) -> float:
        return quantile(values, self.weights, level)

    @cached_property
    def places(self) -> Floats:
        """The first use is collective."""
        return self._whole(self.canvas.places(self.nodes))

    @cached_property
    def _box(self) -> tuple[Floats, Floats]:
        return self.places.min(axis=0), self.places.max(axis=0)

    def polynomials(self, places: Floats, degree: int = LIGHT_DEGREE) -> Floats:
        """(terms, n): the monomials at these places, in coordinates that run from −1 to 1."""
        low, high = self._box
        x = [np.ones(len(places)), *((2 * places - low - high) / np.maximum(high - low, 1)).T]
        return np.array(
            [math.prod(each, start=x[0]) for each in combinations_with_replacement(x, degree)]
        )

    def polynomial(self, factors: Floats) -> Floats:
        """At all of this rank's nodes."""
        values = np.empty(len(self.canvas.network.present), np.float32)
        for part in chunks(len(values), 1 << 14):
            nodes = np.arange(*part.indices(len(values)))
            values[part] = factors @ self.polynomials(self.canvas.places(nodes))
        return values

    def detrended(self, values: Floats) -> Floats:
        """At all nodes, less the polynomial that fits them best. Collective."""
        factors = fitted(self.polynomials(self.places), self.take(values), self.weights)
        return values - self.polynomial(factors)

    def light_in(self, values: Floats) -> Floats:
        """A polynomial that changes between near nodes as these values do, unless they jump."""
        a, b, changes = self._near_pairs
        rest = rises = values[b] - values[a]
        for _ in range(REWEIGHTINGS):
            weights = (1 + (rest / (np.median(np.abs(rest)) * JUMP + 1e-9)) ** 2) ** -2
            factors = fitted(changes, rises, weights)
            rest = rises - factors @ changes
        return factors

    @cached_property
    def _near_pairs(self) -> tuple[Ints, Ints, Floats]:
        from scipy.spatial import KDTree  # Only here, since it is slow to import.

        count, basis = min(3, len(self.places)), self.polynomials(self.places)
        near = KDTree(self.places).query(self.places, range(1, count + 1))[1]
        a, b = near[:, :1].repeat(count - 1), near[:, 1:].ravel()
        return a, b, basis[:, b] - basis[:, a]

    def without_trend(self, values: Floats, degree: int) -> Floats:
        """Each row, less the polynomial that fits it best."""
        basis = self.polynomials(self.places, degree)
        rest: Floats = values - fitted(basis, values, self.weights) @ basis
        return rest


def quantile(values: Floats, weights: Floats, level: float = 0.5) -> float:
    order = values.argsort()
    totals = weights[order].cumsum()
    return float(values[order[min(totals.searchsorted(level * totals[-1]), len(order) - 1)]])


def fitted(basis: Floats, values: Floats, weights: Floats) -> Floats:
    """The factors of the rows of `basis` for each row of `values`, by least squares."""
    weighted = basis * weights
    return np.linalg.lstsq(weighted @ basis.T, weighted @ values.T, 1e-10)[0].T


def principal_axis(values: Floats, weights: Floats) -> Floats:
    """Of (channels, n) values about 0. Its greatest component is positive."""
    axis: Floats = np.linalg.eigh((values * weights) @ values.T)[1][:, -1]
    return axis if axis[np.abs(axis).argmax()] > 0 else -axis
