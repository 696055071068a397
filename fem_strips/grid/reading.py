"""What was made of the values before the method saw them, in words."""

from typing import Any

_WORDS = {
    "missing": "{missing} {nodes} missing{causes}",
    "filled": "{filled} gaps in single bands filled",
    "ground": "transparency laid on a ground of {ground:g}",
    "repaired": "{repaired} stray values repaired",
    "extreme": "{extreme} extreme values left out of the range",
    "jpeg_step": "JPEG's steps of up to {jpeg_step:.3g} ignored",
    "labels": "{labels} labels",
    "frames": "the first of {frames} frames",
}


def in_words(reading: dict[str, Any], dimension: int) -> list[str]:
    causes = " or ".join(reading.get("missing_by", ()))
    nodes = "pixels" if dimension == 2 else "voxels"
    facts = reading | {"nodes": nodes, "causes": causes and f" ({causes})"}
    return [words.format(**facts) for name, words in _WORDS.items() if name in reading]
