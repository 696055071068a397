"""What was made of an image's values before the method saw them, in words."""

from typing import Any

_WORDS = {
    "missing": "{missing} pixels missing ({missing_by})",
    "filled": "{filled} gaps in single bands filled",
    "ground": "transparency laid on a ground of {ground:g}",
    "repaired": "{repaired} stray values repaired",
    "extreme": "{extreme} extreme values left out of the range",
    "jpeg_step": "JPEG's steps of up to {jpeg_step:.3g} ignored",
    "labels": "{labels} labels",
    "frames": "the first of {frames} frames",
}


def in_words(reading: dict[str, Any]) -> list[str]:
    facts = reading | {"missing_by": " or ".join(reading.get("missing_by", ()))}
    return [words.format(**facts) for name, words in _WORDS.items() if name in reading]
