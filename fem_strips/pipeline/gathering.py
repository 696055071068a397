"""From an outcome, of which each rank has a part, to the whole attributes of a result."""

from typing import Any

import numpy as np

from fem_strips.geometry.lines import Lines
from fem_strips.pipeline.outcome import Outcome
from fem_strips.regions.regions import WholeRegions
from fem_strips.runtime.mpi.collectives import gather
from fem_strips.runtime.mpi.failures import failing_together


def gathered(outcome: Outcome, root: int | None, lines: Lines | None = None) -> dict[str, Any]:
    """On every rank, or only on `root`: the others then get no rows. Collective.

    An image's `lines` are traced, unless they are given.
    """
    comm, layout, bands = outcome.comm, outcome.source.layout, outcome.bands
    size = layout.size[0] * (root in (None, comm.rank)), *layout.size[1:]
    own = (
        _of_image(outcome, size, root, lines) if len(size) == 2 else _of_volume(outcome, size, root)
    )
    with failing_together(comm):
        shape = list(layout.shape)
        shape[layout.channel_axis == 0] = size[0]
        smooth = np.empty(shape)
    bands.fill(
        [layout.channels_last(smooth)], ([outcome.smooth(rows)] for rows in bands.rows), root
    )
    read = {"value_range": outcome.block.value_range, "reading": outcome.reading}
    # One rank alone finds a volume's regions when they are asked for.
    if outcome.solution.given or (layout.is_volume and root is None and comm.size > 1):
        own |= _regions(outcome, size, root)
    return outcome.solution.summary() | own | read | {"smooth": smooth}


def _regions(outcome: Outcome, size: tuple[int, ...], root: int | None) -> dict[str, Any]:
    records, comm = outcome.regions.records, outcome.comm
    borders = outcome.region_map(root) if len(size) == 2 else outcome.surfaces().whole(comm, root)
    with failing_together(
        comm,
    ):
        labels = np.empty(size, np.int32)
    outcome.bands.fill([labels], ([band] for band in outcome.labels()), root)
    with failing_together(
        comm,
    ):
        phases = records.grouping and records.grouping.at(labels)
    return {"phases": phases, "_whole_regions": WholeRegions(labels, records, borders)}


def _of_image(
    outcome: Outcome, size: tuple[int, ...], root: int | None, lines: Lines | None
) -> dict[str, Any]:
    source, bands, lines = outcome.source, outcome.bands, lines or outcome.lines(root)
    with failing_together(outcome.comm):
        edges, strength = np.empty(size, bool), np.empty(size, np.float32)
        cut = np.empty((max(size[0] - 1, 0), size[1] - 1), bool)
        image = source.array() if size[0] else None
    bands.fill([edges, strength], outcome.drawing.edges_and_strength(), root)
    bands.fill([cut], ([outcome.cut(rows)] for rows in bands.rows), root)
    return lines._asdict() | {
        "strips": gather(outcome.comm, outcome.strips(), root),
        "edges": edges,
        "strength": strength,
        "cut": cut,
        "image": image,
        "channel_axis": None if source.named_axis is None else int(source.named_axis),
    }


def _of_volume(outcome: Outcome, size: tuple[int, ...], root: int | None) -> dict[str, Any]:
    comm, block, spacing = outcome.comm, outcome.block, outcome.source.spacing
    surfels = outcome.solution.surfels(root)
    with failing_together(comm):
        image, edges = np.empty(size), np.empty(size, bool)
    outcome.bands.fill([edges], ([band] for band in outcome.edges()), root)
    slabs = ([block.partition.fetch_rows(comm, block.values, rows)] for rows in outcome.bands.rows)
    outcome.bands.fill([image], slabs, root)
    return {
        "plates": gather(comm, outcome.strips(), root),
        "pieces": surfels,
        "edges": edges,
        "image": image,
        "spacing": spacing,
        "spacing_source": outcome.source.spacing_source,
    }
