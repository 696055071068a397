"""A damaged file gives a picture or a clear error, and takes little time and memory for either."""

import signal
import tracemalloc

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from fem_strips.io.read import image_file
from fem_strips.io.read.formats import count_pages
from fem_strips.io.read.source import open_source

RGB = np.random.default_rng(0).integers(256, size=(18, 20, 3), dtype=np.uint8)
GREY = RGB[..., 0].astype(np.uint16)
MEMORY_BYTES = 50_000_000
CPU_SECONDS = 10
MAP = [
    (33550, "d", 3, (2, 2, 0)),
    (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)),
    (34735, "H", 12, (1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 32633)),
    (42113, "s", 0, "7"),
]


def with_mask(path):
    with tifffile.TiffWriter(path) as writer:
        writer.write(RGB, tile=(16, 16), compression="zlib")
        writer.write(GREY > 9, subfiletype=4, photometric="mask")


WRITERS = {
    "png": lambda path: Image.fromarray(RGB).convert("P").save(path, "PNG", transparency=3),
    "ppm": lambda path: Image.fromarray(RGB).save(path, "PPM"),
    "text pgm": lambda path: path.write_text(f"P2 20 18 999 {' '.join(map(str, GREY.flat))}"),
    "npy": lambda path: np.save(path, GREY),
    "jpeg 2000": lambda path: path.write_bytes(imagecodecs.jpeg2k_encode(RGB)),
    "geotiff": lambda path: tifffile.imwrite(path, GREY, extratags=MAP, rowsperstrip=4),
    "masked tiff": with_mask,
    "ome": lambda path: tifffile.imwrite(path, GREY, ome=True, metadata={"PhysicalSizeX": 2}),
    "imagej": lambda path: tifffile.imwrite(
        path, np.stack([GREY] * 2), imagej=True, truncate=True, metadata={"unit": "um"}
    ),
}
PLACES = st.integers(0, 400) | st.integers(-900, -1)  # Headers lie at either end.
BYTES = st.binary(min_size=1, max_size=4) | st.sampled_from(
    [b"\xff\xff\xff\x7f", b"99999", bytes(4)]
)


def read_all(path):
    for page in {0, count_pages(path) - 1}:
        with open_source(path, page) as source:
            source.declared.facts()
            if source.decode_bytes + 8 * np.prod(source.layout.shape, dtype=float) < MEMORY_BYTES:
                whole = source.colour(slice(None), slice(None))
                assert whole.shape == (*source.layout.size, source.layout.channels)


@pytest.mark.parametrize("kind", WRITERS)
@settings(max_examples=150)
@given(st.lists(st.tuples(PLACES, BYTES), min_size=1, max_size=4), st.none() | PLACES)
def test_damage(tmp_path, monkeypatch, kind, patches, end):
    monkeypatch.setattr(image_file, "process_memory", lambda: MEMORY_BYTES)
    path = tmp_path / "file.npy"
    WRITERS[kind](path)
    data = bytearray(path.read_bytes())
    for place, patch in patches:
        start = place % len(data)
        data[start : start + len(patch)] = patch
    path.write_bytes(data[:end])

    # This guards against an endless loop; it counts the processor's time, whatever else runs.
    before = signal.signal(signal.SIGVTALRM, lambda *_: pytest.fail("it does not end"))
    signal.setitimer(signal.ITIMER_VIRTUAL, CPU_SECONDS)
    tracemalloc.start()
    try:
        read_all(path)
    except ValueError as error:
        assert str(error).startswith(("cannot read", "an image ", "an array ")), error
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert peak < 4 * MEMORY_BYTES
