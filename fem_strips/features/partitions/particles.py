"""Objects on a ground, which may touch."""

from itertools import chain

import numpy as np

from fem_strips.features.partitions.canvas import Canvas
from fem_strips.features.partitions.draft import Draft, Picture, leads_on_ridges
from fem_strips.features.partitions.necks import ellipse_sizes, moments, parted
from fem_strips.features.partitions.outlines import bright_basins
from fem_strips.features.partitions.sample import quantile
from fem_strips.features.partitions.scale import Smoothed, smoothed
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allreduce

WIDTH = 0.5  # Of the smoothing, in the picture's typical length.
EDGE, STEEPEST_EDGE = 2.0, 1.3  # In the mean of the usual and the mean slope, and in the latter.
# A hole belongs to its object if less than a share of it lies under a share of the contrast;
LOW, RAISED = 0.1, 0.3
BASIX_TO_VTK, WIDE = (
    1.1,
    0.02,
)  # or if it is nearly an ellipse, and has this share of the object's size.
HALF, GROWTH = 0.45, 3.0  # An object grows to this share of its own contrast, by so many widths.
CLEAR = 3.7  # An object's contrast is at least so many times the noise.
SPECK = 1.5  # The side of the least gap that is kept between objects.
SHARPENING, SHARPEST = 15.0, 0.8  # Detail comes back as far as its noise stays so much under that.


def particles(picture: Picture) -> Draft:
    """Outlines tell the objects from the ground, and necks and seams tell them from each other."""
    canvas, found = picture.canvas, smoothed(picture, WIDTH)
    u, f = picture.shade(found.u), picture.shade(picture.f, found.u)
    if _are_dark(picture, found, u):
        u, f = -u, -f
    edge = min(
        EDGE * (found.mean_slope * found.usual_slope) ** 0.5, STEEPEST_EDGE * found.mean_slope
    )
    basins = canvas.basins(found.steepness)
    outlined = bright_basins(picture, found, basins, u, edge)[basins]
    inside = _filled(canvas, outlined, (f + u) / 2)
    ground = _ground_beside(canvas, inside, basins, u, found.flatness())
    contrast = canvas.total((u - ground) * inside) / (canvas.total(inside) or 1)
    noise = picture.sample.quantile(np.abs(picture.sample.take(f - u))) / 0.6745
    rise, u = (
        u - ground,
        u + np.float32(min(contrast / (SHARPENING * noise or 1), SHARPEST)) * (f - u),
    )

    brightness = (u - ground) / np.float32(contrast or 1)
    brightness[inside & ~outlined] = 1  # A hole is no seam.
    objects, height = parted(picture, inside, brightness, found.width)
    noise = canvas.means(1 + inside, found.steepness)[1] * found.width  # About that of the ground.
    objects *= (canvas.means(objects, rise) > CLEAR * noise)[objects]
    halves = canvas.means(objects, ground + HALF * (u - ground)).astype(np.float32)
    for _ in range(round(GROWTH * found.width)):
        objects = _grown(canvas, objects, u, halves)
    labels, of_regions = canvas.pieces(1 + objects, SPECK)
    objects = (of_regions[labels] - 1).clip(0)

    def leads(links: Ints) -> Floats:
        ends = objects[links]
        above = (u[links] - halves[ends.max(axis=1), None]) * np.where(ends > 0, 1, -1)
        return np.where(
            (ends > 0).all(axis=1)[:, None], leads_on_ridges(canvas, -height, links), above
        )

    return Draft(labels, found.u, leads, PhaseMap(of_regions[1:].clip(1, 2), 2))


def _are_dark(picture: Picture, found: Smoothed, u: Floats) -> bool:
    """Objects are convex along most of their outline, even where they fill the picture."""
    canvas, sample = picture.canvas, picture.sample
    uphill = list(canvas.gradient(canvas.smooth(u, found.width)))
    slope = np.sqrt(sum(map(np.square, uphill))) + np.float32(1e-3 * found.mean_slope)
    normal_changes = (list(canvas.gradient(part / slope))[axis] for axis, part in enumerate(uphill))
    curvature, squares = sum(map(sample.take, normal_changes)), sample.take(slope) ** 2
    return sample.mean(np.sign(curvature) * squares / (squares + found.mean_slope**2)) > 0


def _filled(canvas: Canvas, inside: Bools, f: Floats) -> Bools:
    """With the objects' own holes, but not the gaps between objects."""
    labels, kinds = canvas.pieces(1 + inside)
    if not {1, 2} <= set(kinds.tolist()):
        return inside
    graph, is_ground = canvas.graph(labels, [f]), kinds == 1
    sizes, ground = graph.sizes, quantile(graph.means[is_ground, 0], graph.sizes[is_ground])
    contrast = graph.sums[~is_ground, 1].sum() / sizes[~is_ground].sum() - ground
    marks = canvas.at_walls(), f < ground + RAISED * contrast
    sums, around = canvas.sums(labels, chain(marks, moments(canvas))), np.zeros(len(sizes))
    np.maximum.at(around, graph.pairs, sizes[graph.pairs[:, ::-1]])
    is_round = ellipse_sizes(sizes, sums[:, 3:], canvas.dimension) < BASIX_TO_VTK * sizes
    is_own = (sums[:, 2] < LOW * sizes) | (is_round & (sizes > WIDE * around))
    filled: Bools = (inside | (is_own & (sums[:, 1] == 0))[labels]) & canvas.network.present
    return filled


def _ground_beside(
    canvas: Canvas, inside: Bools, basins: Ints, u: Floats, flatness: Floats
) -> Floats:
    """For each clump of objects, the level of the basins round it."""
    _, weights, totals = canvas.sums(basins, [flatness, flatness * u]).T
    levels, clumps = totals / weights.clip(1e-30), canvas.pieces(inside)[0]
    links = canvas.edges_between(inside)
    links = links[canvas.network.are_owned(links)]
    inner, outer = np.where(inside[links[:, :1]], links, links[:, ::-1]).T
    sums = [
        np.bincount(clumps[inner], each, canvas.count_of(clumps))
        for each in (None, levels[basins[outer]])
    ]
    count, total = allreduce(canvas.network.comm, np.array(sums, float))
    ground: Floats = (total / count.clip(1)).astype(np.float32)[clumps]
    return ground


def _grown(canvas: Canvas, objects: Ints, u: Floats, halves: Floats) -> Ints:
    """By one link, into ground that is brighter than their `halves`."""
    links = canvas.edges_between(objects > 0)
    inner, outer = np.where(objects[links[:, :1]] > 0, links, links[:, ::-1]).T
    takes, grown = u[outer] > halves[objects[inner]], objects.copy()
    np.maximum.at(grown, outer[takes], objects[inner[takes]])
    canvas.network.reduce_copies(grown, np.maximum)
    return grown
