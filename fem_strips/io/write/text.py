"""What the text formats share."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from fem_strips.io.atomic import PathLike, replacing
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.arrays.chunks import chunks

# What a file's name may hold and XML may not, even escaped. Surrogates are not valid UTF-8.
_NOT_TEXT = "[\x00-\x1f\ud800-\udfff\ufffe\uffff]"


@contextmanager
def text_file(path: PathLike) -> Iterator[TextIO]:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        yield file


def rows_as_text(template: str, columns: list[Array]) -> Iterator[str]:
    """`template` filled from each row of the `columns`, many rows at a time."""
    for part in chunks(max(map(len, columns))):
        values = [column[part].tolist() for column in columns]
        yield "".join(template % row for row in zip(*values, strict=True))


def as_text(name: str) -> str:
    return re.sub(_NOT_TEXT, "\N{REPLACEMENT CHARACTER}", name)
