"""The paper's step for a partition: v = κ on the borders, u is solved again, and they move."""

from typing import NamedTuple

import numpy as np

from fem_strips.features.partitions.canvas import Canvas
from fem_strips.features.partitions.draft import Picture
from fem_strips.runtime.arrays import Floats, Ints

REACH = 3.0  # √α, in widths of the first smoothing.


class Revised(NamedTuple):
    labels: Ints  # They may have fallen into pieces.
    blurred: Floats  # f, smoothed across the borders.
    u: Floats  # f, smoothed within each region.

    def leads(self, links: Ints) -> Floats:
        """A border lies where the blurred f is halfway between the values of its two sides."""
        sides = self.u[:, links]
        step = sides - sides[..., ::-1]
        leads: Floats = ((self.blurred[:, links] - sides) * step + step**2 / 2).sum(axis=0)
        return leads


def revised(picture: Picture, labels: Ints, blurred: Floats, width: float, rounds: int) -> Revised:
    """Each of the `rounds` moves borders by up to a cell, while the energy falls. Collective."""
    canvas, f = picture.canvas, picture.f
    canvas.reset((REACH * max(width, 1)) ** 2)
    best, least = None, np.inf
    for round_ in range(rounds + 1):
        canvas.cut_along(labels)
        found = Revised(labels, blurred, canvas.solve(f))
        # At the solution, the smoothing's terms of the energy add up to ½ ∫ f (f − u).
        energy = sum(canvas.total(a * (a - b)) for a, b in zip(f, found.u, strict=True)) / 2
        if best is not None and energy >= least:
            break
        best, least = found, energy
        if round_ == rounds or (labels := _moved(canvas, found)) is found.labels:
            break
    assert best is not None
    return best


def _moved(canvas: Canvas, found: Revised) -> Ints:
    """A node changes sides if it is more like the other one.

    None does where three regions meet, or the middle shade would creep in between the others.
    """
    labels, network = found.labels, canvas.network
    links = canvas.edges_between(labels)
    least, greatest = np.full_like(labels, np.iinfo(labels.dtype).max), np.zeros_like(labels)
    np.minimum.at(least, links.ravel(), labels[links[:, ::-1]].ravel())
    np.maximum.at(greatest, links.ravel(), labels[links[:, ::-1]].ravel())
    stays = np.zeros(len(labels), bool)
    stays[links[found.leads(links) >= 0]] = True
    for values, how in (least, np.minimum), (greatest, np.maximum), (stays, np.maximum):
        network.reduce_copies(values, how)
    moves = (least == greatest) & ~stays
    return np.where(moves, least, labels) if canvas.total(moves) else labels
