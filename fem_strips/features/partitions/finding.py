"""From values on a canvas to the labelling, by the rule for what the picture shows."""

from typing import NamedTuple

import numpy as np

from fem_strips.features.colour import opponent_matrix
from fem_strips.features.partitions.canvas import Canvas
from fem_strips.features.partitions.draft import Draft, Picture
from fem_strips.features.partitions.grains import grains
from fem_strips.features.partitions.networks import network
from fem_strips.features.partitions.particles import particles
from fem_strips.features.partitions.phases import phases
from fem_strips.features.partitions.sample import Sample
from fem_strips.method.options import Options
from fem_strips.regions.labelling.labelling import Labelling
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.collectives import allreduce

RULES = {"grains": grains, "network": network, "particles": particles}
CHROMA_WEIGHT = 0.7
CLEAR = 0.02  # A border keeps this share of a link clear of its ends.
UNPLACED = 0.1  # If the data put it beyond an end of this share of the links, it is smoothed.
ROUNDING = 1e-11  # Data that vary by less than this share of their size are constant.


class FoundPartition(NamedTuple):
    labelling: Labelling
    phases: PhaseMap | None
    u: Floats  # Like the values.
    warning: str | None
    has_stairs: bool  # Then the borders lie halfway between the nodes, and need smoothing.


@phase("regions")
def found_partition(
    canvas: Canvas, values: Floats, is_rgb: bool, options: Options
) -> FoundPartition:
    """For the (channels, nodes) `values`, which are used up. Collective."""
    present, feature = canvas.network.present, options.get("feature")
    is_known, volume = np.isfinite(values).all(axis=0), canvas.total(present) or 1.0
    values[:, ~is_known] = 0
    means = np.array([[canvas.total(row) / volume] for row in values])
    np.subtract(values, means, out=values, where=is_known)
    mixing = opponent_matrix(CHROMA_WEIGHT) if is_rgb else np.eye(len(values))
    values = mixing @ values
    deviation = (sum(canvas.total(row**2) for row in values) / volume) ** 0.5
    varies = bool(deviation > ROUNDING * np.abs(means).max())
    if not varies:
        draft = _of_a_constant(canvas, len(values), options)
    else:
        f = (values / deviation).astype(np.float32)
        del values
        picture = Picture(canvas, Sample.of(canvas, f), f, options.get("coarseness") or 1.0)
        most = options.get("phases")
        draft = phases(picture, most) if most else RULES[str(feature)](picture)
    u = np.linalg.inv(mixing) @ draft.u * deviation + means
    u[:, ~is_known] = np.nan
    warning = _warning(draft, options, canvas.total(draft.labels > 1) > 0, varies)
    labelling, has_stairs = _labelling(canvas, draft)
    return FoundPartition(labelling, draft.phases, u, warning, has_stairs)


def _of_a_constant(canvas: Canvas, channels: int, options: Options) -> Draft:
    labels, ones = canvas.pieces(np.ones(len(canvas.counted), np.int32))
    number = 1 if "phases" in options else 2 * (options.get("feature") == "particles")
    u = np.zeros((channels, len(labels)), np.float32)
    canvas.reset(1.0)
    return Draft(labels, u, None, PhaseMap(ones[1:], number) if number else None)


def _labelling(canvas: Canvas, draft: Draft) -> tuple[Labelling, bool]:
    """Also whether the data fail to place its borders between the nodes."""
    network, labels = canvas.network, draft.labels
    links = network.edges_between(labels)
    shares, is_known = np.full(len(links), 0.5), network.present[links.T].all(axis=0)
    near, far = (draft.leads(links) if draft.leads else np.zeros(links.shape)).clip(0).T
    marks = np.array([is_known, is_known & (near * far == 0)]) & network.are_owned(links)
    known, unplaced = allreduce(network.comm, marks.sum(axis=1))
    has_stairs = bool(unplaced > UNPLACED * known)
    if not has_stairs:
        np.divide(near, near + far, out=shares, where=is_known & (near + far > 0))
        shares = shares.clip(CLEAR, 1 - CLEAR)
    depths = np.ones(len(labels), np.float32)
    np.minimum.at(depths, links.T.ravel(), np.concatenate([shares, 1 - shares], dtype=np.float32))
    network.reduce_copies(depths, np.minimum)
    return Labelling(network, labels, links, shares, depths), has_stairs


def _warning(draft: Draft, options: Options, has_borders: bool, varies: bool) -> str | None:
    asked, count = options.get("phases") or 0, draft.phases.phase_count if draft.phases else 0
    if not varies:
        return "the data are constant or missing, so they have no borders"
    if count < asked:
        advice = "; for data that vary smoothly, give a level" * (count == 1)
        return f"only {count} of the {asked} phases can be told apart{advice}"
    if not (has_borders or asked):
        return "found no borders; a lower coarseness finds fainter ones"
    return None
