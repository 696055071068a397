"""The XML in which OME, the Open Microscopy Environment, describes the images of a set of TIFFs.

An image is a series of tifffile's. Its element `Pixels` states its sizes, and has elements
`TiffData` that say which pages of which files hold it. The XML is the first page's description,
or else that names a companion file which has it.
"""

import sys
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from fem_strips.grid.units import Lengths

# The unit of the physical sizes, unless a file names another.
_DEFAULT_UNIT = "µm"


class OmeDescription(NamedTuple):
    """What OME's XML says about one TIFF.

    Attributes:
        xml: The whole text. It is None if the file has none, or if its companion is missing.
        images: The file's runs of pages, each with the attributes of the `Pixels` that it holds.
        other_files: The names of the further files of the set.
    """

    xml: str | None
    images: list[tuple[range, dict[str, str]]]
    other_files: list[str]

    def attributes_of(self, page_index: int) -> dict[str, str]:
        """Return the attributes of the image that a page belongs to, or none if there is none."""
        return next((attributes for pages, attributes in self.images if page_index in pages), {})


def read_ome(tiff: Any) -> OmeDescription:
    """Read a file's description. It says nothing if the file is no OME-TIFF, or it is malformed."""
    nothing = OmeDescription(None, [], [])
    if not tiff.is_ome:
        return nothing
    path = Path(tiff.filehandle.path)
    xml = tiff.ome_metadata
    try:
        root = _parse(xml)
        own_uuid = root.get("UUID")
        if (link := root.find("{*}BinaryOnly")) is not None:
            companion = path.with_name(link.attrib["MetadataFile"])
            if not companion.is_file():
                return OmeDescription(None, [], [companion.name])
            xml = _read_companion(companion)
        return _describe_file(xml, path.name, own_uuid)
    except (ElementTree.ParseError, KeyError, ValueError):
        return nothing


def ome_lengths(attributes: dict[str, str]) -> Lengths:
    """Return the sides of a voxel that the attributes of an image state."""
    sizes = [float(attributes.get(f"PhysicalSize{axis}", 0)) for axis in "XYZ"]
    units = [attributes.get(f"PhysicalSize{axis}Unit", _DEFAULT_UNIT) for axis in "XYZ"]
    return Lengths.of(sizes, units)


def _read_companion(path: Path) -> str:
    """Read the XML in a companion, which is a text file or another TIFF of the set."""
    import tifffile

    if path.suffix.lower() in (".ome", ".xml"):
        return path.read_text(encoding="utf-8-sig")
    return str(tifffile.tiffcomment(path))


# The XML is long, and is the same for all slices of a stack. Hence these two caches.
_parse = lru_cache(maxsize=2)(ElementTree.fromstring)


@lru_cache(maxsize=1)
def _describe_file(xml: str, file_name: str, file_uuid: str | None) -> OmeDescription:
    """Tell the pages of the file with this name and UUID from those in the set's other files."""
    images = []
    other_files = []
    for pixels in _parse(xml).iterfind("{*}Image/{*}Pixels"):
        for run in pixels.iterfind("{*}TiffData"):
            file = run.find("{*}UUID")
            if (
                file is None
                or str(file.text).strip() == file_uuid
                or file.get("FileName") == file_name
            ):
                images.append((_pages_of(run), pixels.attrib))
            else:
                other_files.append(file.get("FileName", ""))
    return OmeDescription(xml, images, other_files)


def _pages_of(run: ElementTree.Element) -> range:
    """Return the pages of an element `TiffData`. Unless it names any, it has all in its file."""
    first = int(run.get("IFD", 0))
    default_count = 1 if "IFD" in run.attrib else sys.maxsize
    count = run.get("PlaneCount") or run.get("NumPlanes") or default_count
    return range(first, first + int(count))
