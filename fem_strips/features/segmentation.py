"""What the routes give that find regions without a search for strips."""

from typing import NamedTuple

from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Bools


class Segmentation(NamedTuple):
    """Regions from labels, from levels, or from a partition into phases, grains or particles.

    Attributes:
        regions: On a mesh, their labels are those of the owned cells that have data.
        warning: What the user should know about them, if anything.
        K: Which of those cells lie on a border. It is None on a grid, whose labels tell that.
    """

    regions: Regions
    warning: str | None = None
    K: Bools | None = None
