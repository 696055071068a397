"""What was made of the values before the method saw them, in words."""

from collections.abc import Sequence
from typing import Any

DENSE = 0.01  # A picture with edges on this share of its pixels is busy.
# Dropped edges count from this strength on, which noise seldom has. They may be what the user is
# after if they have this share of the pixels, and of the edges that were kept.
NEARLY, OF_PIXELS, OF_KEPT = 0.55, 0.003, 0.28
_WORDS = {
    "missing": "{missing} {nodes} missing{causes}",
    "filled": "{filled} gaps in single bands filled",
    "ground": "transparency laid on a ground of {ground:g}",
    "repaired": "{repaired} stray values repaired",
    "extreme": "{extreme} extreme values left out of the range",
    "jpeg_step": "JPEG's steps of up to {jpeg_step:.3g} ignored",
    "labels": "{labels} labels",
    "data_bar": "a data bar of {data_bar} rows left out",
    "frames": "the first of {frames} frames",
}


def in_words(reading: dict[str, Any], dimension: int) -> list[str]:
    causes = " or ".join(reading.get("missing_by", ()))
    nodes = "pixels" if dimension == 2 else "voxels"
    facts = reading | {"nodes": nodes, "causes": causes and f" ({causes})"}
    return [words.format(**facts) for name, words in _WORDS.items() if name in reading]


def lengths_in_words(lengths: Sequence[float], unit: str | None, source: str | None) -> str:
    words = "×".join(f"{length:g}" for length in lengths), unit, source and f"({source})"
    return " ".join(filter(None, words))


def advice_on_texture(dropped: int, kept: int, pixels: int, flags: bool = False) -> list[str]:
    """For a search that has kept so many pixels of edges, and has `NEARLY` kept so many."""
    if dropped <= max(OF_PIXELS * pixels, OF_KEPT * kept):
        return []
    return [f"many edges dropped as texture; {for_regions(flags)}"]


def for_regions(flags: bool = False) -> str:
    if flags:
        return "for regions, try --phases N, or --feature grains, network or particles"
    return "for regions, try phases=n, or feature='grains', 'network' or 'particles'"
