"""The phrases about the input that a printed result and the command's summary line share.

They say how the values were read, and advise on images whose regions a search for edges misses.
"""

from collections.abc import Sequence
from typing import Any

# An image with edges on more than this fraction of its pixels is busy.
BUSY_EDGE_FRACTION = 0.01
# An edge that was dropped counts as texture above this strength, which noise seldom has.
MIN_TEXTURE_STRENGTH = 0.65
# Texture may be what the user is after if it exceeds these fractions of all pixels, and of the
# edges that were kept.
MIN_TEXTURE_PER_PIXEL = 0.0015
MIN_TEXTURE_PER_KEPT_EDGE = 0.2

# The phrase for each key of a result's `reading` that has one, in the order of printing.
_PHRASES = {
    "missing": "{missing} {nodes} missing{causes}",
    "bridged": "{bridged} scattered ones bridged",
    "filled": "{filled} gaps in single bands filled",
    "inpainted": "{inpainted} {nodes} of weight 0 filled in",
    "ground": "transparency laid on a background of {ground:g}",
    "repaired": "{repaired} stray values repaired",
    "extreme": "{extreme} extreme values left out of the range",
    "jpeg_step": "JPEG's steps of up to {jpeg_step:.3g} ignored",
    "labels": "{labels} labels",
    "phases": "{phases} phases recognised",
    "data_bar": "a data bar of {data_bar} rows left out",
    "frames": "the first of {frames} frames",
}


def reading_in_words(reading: dict[str, Any], dimension: int) -> list[str]:
    """Turn a result's `reading` into phrases, such as "12 pixels missing (mask)"."""
    causes = " or ".join(reading.get("missing_by", ()))
    fields = dict(reading)
    fields["nodes"] = "pixels" if dimension == 2 else "voxels"
    fields["causes"] = f" ({causes})" if causes else ""
    return [phrase.format(**fields) for key, phrase in _PHRASES.items() if key in reading]


def lengths_in_words(lengths: Sequence[float], unit: str | None, source: str | None) -> str:
    """Write a spacing or a pixel's size, its unit and who states it, as in "2×1×1 mm (DICOM)"."""
    words = ["×".join(f"{length:g}" for length in lengths)]
    if unit:
        words.append(unit)
    if source:
        words.append(f"({source})")
    return " ".join(words)


def advice_on_texture(dropped: int, kept: int, pixels: int, flags: bool = False) -> list[str]:
    """Return a phrase of advice if a search has dropped many edges as texture, or else none.

    Args:
        dropped: The number of pixels of edges that were dropped though they are fairly strong.
        kept: The number of pixels of edges that were kept.
        pixels: The number of pixels of the image.
        flags: Whether to name the command's flags, and not Python's arguments.
    """
    if dropped <= max(MIN_TEXTURE_PER_PIXEL * pixels, MIN_TEXTURE_PER_KEPT_EDGE * kept):
        return []
    return [f"many edges dropped as texture; {advice_on_regions(flags=flags)}"]


def advice_on_regions(flags: bool = False) -> str:
    """Recommend the options that find regions, as the command's `flags` or Python's arguments."""
    if flags:
        return "for regions, try --phases N, or --feature grains, network or particles"
    return "for regions, try phases=n, or feature='grains', 'network' or 'particles'"
