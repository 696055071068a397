"""Labels as a TIFF, since a PNG cannot hold more than 16 bits."""

import tifffile

from fem_strips.io.atomic import PathLike, replacing
from fem_strips.runtime.arrays import Ints


def write_labels(path: PathLike, labels: Ints) -> None:
    with replacing(path) as temporary:
        tifffile.imwrite(temporary, labels, photometric="minisblack", compression="zlib")
