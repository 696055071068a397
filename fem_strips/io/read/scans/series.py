"""The choice among the volumes of one file: its series, data sets, channels and times."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from fem_strips.grid.source import Source
from fem_strips.io.read.image_file import UndescribedError
from fem_strips.runtime.arrays.boxes import format_shape

# The user's option `series`: a number from 0, a name, or no choice.
type SeriesChoice = int | str | None

HOW_TO_CHOOSE = "with series= or --series"
# What a user can do if a file calls its slices times or channels.
HOW_TO_NAME_SLICES = (
    "if they are slices, save it with that axis named Z, or pass its values as an array"
)
# A message lists at most so many volumes.
MAX_LISTED = 12


class VolumeInFile(NamedTuple):
    """One of the volumes that a file holds, not yet opened."""

    words: str  # Enough to tell it from the others, and nothing that tells of a patient.
    open: Callable[[], Source]
    name: str | None = None  # That of its data set, which several volumes may share.


def open_chosen(
    held: Sequence[VolumeInFile], series: SeriesChoice, they: str | None = None
) -> Source:
    """Open the one volume that `series` chooses. It may be None if there is only one.

    Args:
        held: The volumes of the file.
        series: The number or the name of one.
        they: What a message calls them if `series` fits several, such as "2 channels".

    Raises:
        UndescribedError: With a list to choose from, if `series` fits none or several.
    """
    if not held:
        raise ValueError("it holds no volume")
    all_numbers = range(len(held))
    if isinstance(series, str):
        fitting = [number for number in all_numbers if held[number].name == series.strip("/")]
    else:
        fitting = [number for number in all_numbers if series in (None, number)]
    if len(fitting) == 1:
        return held[fitting[0]].open()

    if fitting:
        fault = f"it has {they}" if they else f"it has {len(fitting)} volumes"
    else:
        fault = f"it has no series {series!r}"
    choices = _listed(held, fitting or all_numbers)
    raise UndescribedError(f"{fault}; choose one of these {HOW_TO_CHOOSE} ({choices})")


def only_volume(volume: Source, series: SeriesChoice) -> Source:
    """Return the one volume that a file or a folder holds, unless `series` asks for another."""
    return open_chosen([VolumeInFile(format_shape(volume.layout.size), lambda: volume)], series)


def _listed(held: Sequence[VolumeInFile], numbers: Iterable[int]) -> str:
    """List the volumes with these numbers for a message."""
    entries = [f"{number}: {held[number].words}" for number in numbers]
    if len(entries) > MAX_LISTED:
        entries[MAX_LISTED:] = [f"and {len(entries) - MAX_LISTED} more"]
    return "; ".join(entries)
