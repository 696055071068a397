"""Graphs whose rows are spread over the ranks, against what one process works out alone."""

from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fem_strips.regions.merging import RegionGraph
from fem_strips.regions.minimum_cut import minimum_cut
from fem_strips.runtime.mpi.communicator import SERIAL
from fem_strips.runtime.mpi.sorting import sorted_positions
from fem_strips.runtime.mpi.spread_rows import SpreadRows, own_sums
from fem_strips.runtime.mpi.statistics import median_of_rows

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def dealt(rows):
    """Give each rank every so many rows, whoever owns their numbers."""
    return rows[comm.rank :: comm.size]


def lattice_pairs(side):
    """The neighbours in a square of regions, which are labelled from 1."""
    labels = 1 + np.arange(side**2).reshape(side, side)
    across = np.column_stack([labels[:, :-1].ravel(), labels[:, 1:].ravel()])
    down = np.column_stack([labels[:-1].ravel(), labels[1:].ravel()])
    return np.concatenate([across, down])


def whole_and_spread(sums, pairs, border_sums):
    whole = RegionGraph.from_border_parts(sums, pairs, border_sums)
    own = SpreadRows(comm, len(sums)).numbers
    return whole, RegionGraph.from_border_parts(sums[own], dealt(pairs), dealt(border_sums), comm)


@pytest.mark.parametrize("count", [1, 2, 50])
def test_sums_can_be_looked_up_from_any_rank(count):
    rng = np.random.default_rng(count)
    numbers = rng.integers(count, size=200)
    values = rng.integers(9, size=200)
    sums = own_sums(comm, count, dealt(numbers), [None, dealt(values)])

    asked = dealt(numbers)[::-1] if comm.rank != 1 else numbers[:0]
    found = SpreadRows(comm, count).at(sums, asked)
    assert found[:, 0].tolist() == np.bincount(numbers)[asked].tolist()
    assert found[:, 1].tolist() == np.bincount(numbers, values)[asked].tolist()


def test_chains_that_wind_through_the_ranks_are_one_component_each():
    chain = np.random.default_rng(0).permutation(300)
    pairs = np.delete(np.column_stack([chain[:-1], chain[1:]]), [0, 40, 41, 200], axis=0)
    _, expected = connected_components(coo_array((np.ones(len(pairs)), pairs.T), (300, 300)))

    rows = SpreadRows(comm, 300, dealt(pairs))
    found = rows.components(rows.index(dealt(pairs)))
    assert found.tolist() == expected[rows.numbers].tolist()


def test_keys_get_their_positions_in_the_order_of_all():
    rng = np.random.default_rng(0)
    keys = np.column_stack([rng.integers(3, size=90), 2**62 - 1 - rng.permutation(90)])
    expected = np.lexsort(keys.T[::-1]).argsort()
    assert sorted_positions(comm, dealt(keys)).tolist() == dealt(expected).tolist()


@pytest.mark.parametrize(
    ("weights", "median"), [([1, 1, 1, 1], 2), ([0.1, 0.1, 0.1, 0.5], 4), ([0, 0, 0, 0], 0)]
)
def test_a_median_counts_no_ghost(weights, median):
    rows = SpreadRows(comm, 4, wanted=np.array([0]))
    values = np.array([3.0, 1, 2, 4])
    assert median_of_rows(rows, values[rows.numbers], np.array(weights)[rows.numbers]) == median


@pytest.mark.parametrize("is_jittered", [False, True])
def test_merging_does_not_depend_on_the_ranks_even_where_costs_are_equal(is_jittered):
    rng = np.random.default_rng(1)
    pairs = lattice_pairs(20)
    sums = np.append(0, rng.choice([1.0, 2, 40], 400))[:, None]
    border_sums = np.column_stack([np.ones(len(pairs)), rng.integers(-2, 5, len(pairs))])
    whole, spread = whole_and_spread(sums, pairs, border_sums)

    def costs(graph):
        exact = graph.border_means[:, 0] + graph.perimeters[graph.pairs].min(axis=1) / 8
        return graph.jittered(exact) if is_jittered else exact

    expected_labels, expected = whole.merge_cheapest(costs, limit=1.5)
    labels, merged = spread.merge_cheapest(costs, limit=1.5)
    assert 10 < expected.rows.count < 300
    assert spread.rows.allgather(labels).tolist() == expected_labels.tolist()
    assert merged.sizes.tolist() == expected.sizes[merged.rows.numbers].tolist()
    assert merged.perimeters.tolist() == expected.perimeters[merged.rows.numbers].tolist()


def test_a_rank_holds_only_its_share_even_if_one_region_touches_all():
    others = np.arange(2, 1601)
    pairs = np.concatenate([lattice_pairs(40), np.column_stack([np.ones_like(others), others])])
    whole, spread = whole_and_spread(np.ones((1601, 1)), pairs, np.ones((len(pairs), 1)))
    assert comm.allreduce(len(spread.pairs)) == len(whole.pairs)
    assert comm.allreduce(len(spread.pairs), max) < 1.1 * len(whole.pairs) / comm.size
    ghost_count = 40 + 1  # One row of the lattice, and the region that touches all.
    assert comm.allreduce(len(spread.sums), max) < 1601 / comm.size + 1 + ghost_count


def spread_cut(edges, costs, gains):
    nodes = SpreadRows(comm, len(gains), dealt(edges))
    chosen = minimum_cut(nodes, nodes.index(dealt(edges)), dealt(costs), gains[nodes.numbers])
    return nodes.allgather(chosen)


@pytest.mark.parametrize("seed", range(8))
def test_a_cut_is_the_least_of_the_best_sets(seed):
    rng = np.random.default_rng(seed)
    edges = lattice_pairs(3) - 1
    costs = rng.integers(3, size=len(edges)).astype(float)
    gains = rng.integers(-4, 5, size=9).astype(float)

    sets = np.array(list(product([False, True], repeat=9)))
    values = sets @ gains - (sets[:, edges[:, 0]] != sets[:, edges[:, 1]]) @ costs
    expected = sets[values == values.max()].all(axis=0)
    assert spread_cut(edges, costs, gains).tolist() == expected.tolist()


def test_a_cut_may_leave_a_rank_without_nodes():
    chosen = spread_cut(np.array([[0, 1]]), costs=np.array([2.0]), gains=np.array([-1.0, 3]))
    assert chosen.tolist() == [True, True]


def test_a_cut_whose_flow_changes_ranks_at_every_step_is_that_of_one_process():
    rng = np.random.default_rng(0)
    edges = lattice_pairs(16) - 1
    costs = rng.random(len(edges))
    gains = rng.normal(size=256)
    expected = minimum_cut(SpreadRows(SERIAL, 256), edges, costs, gains)
    assert 50 < expected.sum() < 200
    assert spread_cut(edges, costs, gains).tolist() == expected.tolist()
