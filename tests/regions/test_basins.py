"""The rule by which basins merge, on small graphs whose answer is known."""

import numpy as np
import pytest

from fem_strips.regions.closing.basins import mean_strengths, merge_basins
from fem_strips.regions.closing.planar_graph import CLOSED_STRENGTH
from fem_strips.regions.merging import RegionGraph


def row_of_basins(sizes, border_sizes, strengths):
    """Make the graph of the basins 1, 2, 3 and so on, each of which touches the next."""
    first = 1 + np.arange(len(sizes) - 1)
    return RegionGraph(
        sums=np.append(0.0, sizes)[:, None],
        pairs=np.column_stack([first, first + 1]),
        border_sums=np.column_stack([border_sizes, np.multiply(border_sizes, strengths)]),
    )


@pytest.mark.parametrize("border_size", [1e-9, 1.0, 1e6])
def test_a_border_of_any_size_stays_from_the_strength_one(border_size):
    graph = row_of_basins([100] * 3, [border_size] * 2, [0.99, 1.0])
    assert merge_basins(graph, mean_strengths).tolist() == [0, 1, 1, 2]


def test_a_small_region_joins_across_its_weakest_border_however_short_that_is():
    graph = row_of_basins([100, 5, 100], [2.0, 6.0], [1.5, 3])
    assert merge_basins(graph, mean_strengths).tolist() == [0, 1, 1, 2]


def test_of_equally_strong_borders_a_small_region_takes_the_longest():
    graph = row_of_basins([100, 5, 100], [2.0, 6.0], [3, 3])
    assert merge_basins(graph, mean_strengths).tolist() == [0, 1, 2, 2]


def test_a_closed_curve_keeps_a_small_region():
    graph = row_of_basins([100, 5], [8.0], [CLOSED_STRENGTH])
    assert merge_basins(graph, mean_strengths).tolist() == [0, 1, 2]


def test_borders_of_equal_cost_take_few_rounds():
    rounds = []

    def strengths(graph):
        rounds.append(len(graph.pairs))
        return mean_strengths(graph)

    graph = row_of_basins(np.full(1000, 30), np.full(999, 5.0), np.zeros(999))
    assert merge_basins(graph, strengths).max() == 1
    assert len(rounds) <= 2 * np.log2(1000)
