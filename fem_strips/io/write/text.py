"""What the writers of text formats share."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO
from urllib.parse import quote

from fem_strips.io.atomic import PathLike, replacing
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.arrays.chunks import chunks

# What a file's name may hold and XML may not, even escaped. Surrogates are not valid UTF-8.
_NOT_TEXT = "[\x00-\x1f\ud800-\udfff\ufffe\uffff]"


@contextmanager
def text_file(path: PathLike) -> Iterator[TextIO]:
    """Open a file for UTF-8 text. It replaces `path` if the block ends without an error."""
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        yield file


def rows_as_text(template: str, columns: list[Array]) -> Iterator[str]:
    """Fill a %-template from each row of the `columns`, and yield many rows at a time."""
    row_count = max(map(len, columns))
    for part in chunks(row_count):
        values = [column[part].tolist() for column in columns]
        yield "".join(template % row for row in zip(*values, strict=True))


def as_text(name: str) -> str:
    """Turn a file's name into a title, by replacing the characters that XML cannot hold."""
    return re.sub(_NOT_TEXT, "\N{REPLACEMENT CHARACTER}", name)


def percent_encoded(name: str, special: str) -> str:
    """Make a file's name fit for a reference in XML, where the `special` characters are not."""

    def encoded(character: str) -> str:
        if character.isprintable() and character not in special:
            return character
        return quote(character, errors="surrogateescape")

    return "".join(map(encoded, name))
