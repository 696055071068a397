"""The arrays of an XDMF file, which stand in its text or in an HDF5 file.

Each is the `DataItem` of a holder: a grid's `Topology`, its `Geometry`, or an `Attribute`.
"""

import math
import warnings
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fem_strips.io.hdf5_library import opened_hdf5
from fem_strips.io.read.hdf5_sources import check_storage
from fem_strips.runtime.arrays import Array


def declared_shape(holder: Element) -> tuple[int, ...]:
    """Return the shape that the XML gives to an array, or () if it gives none."""
    item = holder.find("DataItem")
    dimensions = "" if item is None else item.get("Dimensions", "")
    return tuple(int(length) for length in dimensions.split())


def read_rows(path: Path, holder: Element) -> Array:
    """Read an array of the file at `path`, with one row for each point or cell.

    Raises:
        ValueError: If the data are missing, or differ from what the XML declares.
    """
    item = holder.find("DataItem")
    text = holder.findtext("DataItem", "").strip()
    if item is None or not text:
        raise ValueError(f"{str(path)!r} has a {holder.tag} without data")

    storage = item.get("Format", "XML")
    if storage == "XML":
        values = np.array(text.split(), float)
    elif storage == "HDF":
        file_name, key = _split_reference(text)
        values = _read_data_set(path.parent / file_name, key)
    else:
        raise ValueError(f"{str(path)!r} stores a {holder.tag} as {storage}, not as HDF or XML")

    shape = declared_shape(holder) or values.shape
    if values.size != math.prod(shape):
        raise ValueError(
            f"{str(path)!r} promises {list(shape)} values for a {holder.tag}, not {values.size}"
        )
    return values.reshape(shape[0], math.prod(shape[1:]))


def _read_data_set(file: Path, key: str) -> Array:
    """Read a whole data set.

    Raises:
        OSError: If the file is missing or forbidden.
        ValueError: If it is damaged or lacks the data set, or if a writer keeps us from reading.
    """
    file.open("rb").close()  # The system's own message is clearer than that of HDF5.
    try:
        with opened_hdf5(file) as opened:
            for doubt in check_storage(opened[key]):
                warnings.warn(f"{file}:{key}: {doubt}", stacklevel=2)
            return np.asarray(opened[key])
    except (OSError, KeyError) as error:
        # HDF5 tells these apart only in words: "file is already open", or "flags don't match".
        is_in_use = "already open" in str(error) or "match" in str(error)
        cause = "is in use by a writer" if is_in_use else "is cut short or damaged"
        raise ValueError(f"{str(file)!r} {cause} ({error})") from error


def _split_reference(reference: str) -> tuple[str, str]:
    """Split "run.h5:/Function/f/0" into the name of a file and the key of a data set.

    DOLFINx lets colons stand in both, but it always ends the name in ".h5".
    """
    ending = ".h5" if ".h5:" in reference else ""
    stem, _, key = reference.partition(f"{ending}:")
    return stem + ending, key
