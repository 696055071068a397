from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_strips.geometry.strips import Footprint
from fem_strips.method.selection.greedy import CELL_LEVELS, priority, select
from fem_strips.runtime.arrays.rows import argsort_rows
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.statistics import quantiles

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def serial_greedy(points, gradient, angle, epsilon, delta):
    """The paper's loop: take the steepest that is left, and strike out its rectangle."""
    left = sorted(range(len(points)), key=lambda i: (-gradient[i], points[i, 1], points[i, 0]))
    taken = []
    while left:
        taken.append(i := left.pop(0))
        offsets = (points[left] - points[i]) @ [1, 1j] * np.exp(-1j * angle[i])
        covered = (abs(offsets.real) <= epsilon * 1.0001) & (abs(offsets.imag) <= delta * 1.0001)
        left = [j for j, is_covered in zip(left, covered, strict=True) if not is_covered]
    return taken


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32 - 1),
    shape=st.tuples(st.integers(1, 24), st.integers(1, 24)),
    levels=st.sampled_from([1, 3, 50]),
    lengths=st.sampled_from([(3, 2), (5, 1), (1.5, 1.2)]),
    scattered=st.booleans(),
)
def test_selection_is_the_serial_greedy_loop(seed, shape, levels, lengths, scattered):
    random = np.random.default_rng(seed)
    points = np.argwhere(random.random(shape) < 0.8) + 0.5
    gradient = random.integers(1, levels + 1, len(points)).astype(float)
    angle = np.where(random.random(len(points)) < 0.5, np.pi / 2, random.uniform(0, 3, len(points)))
    owner = random.integers(0, comm.size, len(points))
    own = np.flatnonzero((owner if scattered else np.sort(owner)) == comm.rank)

    keys = priority(gradient[own], points[own], 1.0, CELL_LEVELS)
    accepted = select(comm, points[own], angle[own], keys, Footprint(*lengths))
    in_order = allgather(comm, own[accepted])[argsort_rows(allgather(comm, keys[accepted]))]
    assert in_order.tolist() == serial_greedy(points, gradient, angle, *lengths)


@settings(max_examples=15)
@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=30), st.floats(0, 1))
def test_quantiles_need_no_gather(values, level):
    values = np.array(values)
    expected = np.sort(values)[round(level * (len(values) - 1))]
    assert quantiles(comm, values[comm.rank :: comm.size], level) == [expected]
