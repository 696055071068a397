"""The XML of the files that describe fields."""

from pathlib import Path
from xml.etree import ElementTree


def read_xml(path: Path) -> ElementTree.Element:
    """Return the root of a file's XML, or raise a ValueError if that cannot be parsed."""
    try:
        return ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"{str(path)!r} is not XML, or is cut short ({error})") from error
