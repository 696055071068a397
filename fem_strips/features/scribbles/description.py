"""The data as a classifier sees them: their principal components, and the responses to those."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.normalisation import Normalisation
from fem_strips.features.scribbles.filter_bank import Responses, filter_responses
from fem_strips.runtime.arrays import Bools, Floats


class Description(NamedTuple):
    """This rank's nodes, as the `filter_bank` describes them.

    Attributes:
        normalisation: The map from the values to f.
        f: The (channels, nodes) principal components. They are 0 where data are missing.
        responses: The responses of the filter bank to f.
    """

    normalisation: Normalisation
    f: Floats
    responses: Responses


class Describer:
    """Describes data, and keeps its last description, so that a correction need not repeat it."""

    def __init__(self) -> None:
        self._last: Description | None = None
        self._last_present: Bools = np.empty(0, bool)

    def describe(
        self, field: NodalField, values: Floats, normalisation: Normalisation
    ) -> Description:
        """Describe the (channels, nodes) values. Collective.

        All calls must have a field on the same grid or mesh.
        """
        present = field.graph.present
        centred = np.where(present, values - normalisation.means, 0)
        f = np.asarray(normalisation.mixing @ centred / normalisation.deviation, np.float32)

        last = self._last
        is_same = (
            last is not None
            and np.array_equal(f, last.f)
            and np.array_equal(present, self._last_present)
        )
        if field.smoother.comm.allreduce(is_same, MPI.LAND):
            assert last is not None
            return last._replace(normalisation=normalisation)
        del last
        self._last = None  # The new responses need the memory.
        self._last = Description(normalisation, f, filter_responses(field, f))
        self._last_present = present
        return self._last


def principal_components(field: NodalField, values: Floats) -> Normalisation:
    """Find the map from (channels, nodes) values to their principal components. Collective."""
    means = np.array([[field.mean(channel)] for channel in values])
    centred = np.where(field.graph.present, values - means, 0)
    covariance = np.array([[field.mean(a * b) for a in centred] for b in centred])

    variances, eigenvectors = np.linalg.eigh(covariance)
    axes = eigenvectors.T[::-1]
    # An eigenvector's sign is arbitrary, and must not depend on rounding errors.
    largest_entries = axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)]
    mixing = axes * np.sign(largest_entries)[:, None]
    return Normalisation(means, mixing, deviation=float(variances.sum()) ** 0.5)
