"""Pictures to judge by eye: our edges beside Canny's and LSD's, and what the parameters do.

Without images, it draws the manual's two pictures from scikit-image's samples.

    ./run benchmark gallery [IMAGE...]
"""

import argparse
from pathlib import Path

import _peers
import cv2
import numpy as np
import skimage.data
from PIL import Image, ImageDraw, ImageOps

import fem_strips

# As quality.py tunes Canny. LSD runs with its defaults, which is what that chooses too.
CANNY_SETTINGS = {"sigma": 3, "low_share": 0.6, "chroma": 1.4}
CANNY_THRESHOLD = 6.08

# The options of the panels that show what the parameters do, with a list for each row.
REFINED_OPTIONS = [{}, {"threshold": 0.6}, {"threshold": 6}, {"alpha": 64}]
ALGORITHM2_OPTIONS = [
    {"method": "algorithm2"},
    {"method": "algorithm2", "beta": 1500},
    {"method": "algorithm2", "alpha": 32},
    {"method": "algorithm2", "epsilon": 8},
]

# In pixels: the black frame at the left, the top, the right and the bottom of a panel.
FRAME = (2, 24, 2, 0)
# OpenCV takes coordinates as integers, with so many bits for their fractions.
FRACTION_BITS = 4


def panel(picture, title):
    """Frame a picture, and write its title above it. Booleans are drawn black on white."""
    if picture.dtype == bool:
        picture = np.uint8(255) * ~picture
    rgb = Image.fromarray(picture).convert("RGB")
    framed = ImageOps.expand(rgb, FRAME)
    ImageDraw.Draw(framed).text((4, 2), title, "white", font_size=16)
    return np.asarray(framed)


def save(rows, path):
    """Save rows of panels as one picture. Shorter rows are padded with black."""
    joined_rows = [np.hstack(row) for row in rows]
    width = max(row.shape[1] for row in joined_rows)
    padded_rows = []
    for row in joined_rows:
        missing_columns = width - row.shape[1]
        padded_rows.append(np.pad(row, [(0, 0), (0, missing_columns), (0, 0)]))
    Image.fromarray(np.vstack(padded_rows)).save(path, optimize=True, quality=90)
    print(path)


def draw_segments(segments, shape):
    """Draw (n, 2, 2) segments in black on white, with antialiasing."""
    picture = np.full(shape, 255, np.uint8)
    fixed_point = np.rint(2**FRACTION_BITS * segments).astype(int)
    for start, end in fixed_point.tolist():
        cv2.line(picture, start, end, color=0, lineType=cv2.LINE_AA, shift=FRACTION_BITS)
    return picture


def our_panels(rgb):
    """Return the panels of an image, of its edges, and of its segments."""
    result = fem_strips.detect(rgb)
    segments = draw_segments(result.segments, rgb.shape[:2])
    return [
        panel(rgb, "image"),
        panel(result.edges, "fem_strips: edges"),
        panel(segments, "fem_strips: segments"),
    ]


def comparison(rgb):
    """Return a row of panels, with Canny's edges beside ours and LSD's segments beside ours."""
    image, edges, segments = our_panels(rgb)
    canny_edges = _peers.canny(rgb, **CANNY_SETTINGS, thresholds=[CANNY_THRESHOLD]) > 0
    lsd_ends, *_ = cv2.createLineSegmentDetector().detect(_peers.grey(rgb))
    lsd_segments = draw_segments(lsd_ends.reshape(-1, 2, 2), rgb.shape[:2])
    return [image, edges, panel(canny_edges, "Canny in Lab"), segments, panel(lsd_segments, "LSD")]


def edges_with(image, options):
    """Return a panel of the edges that these options give, with them as its title."""
    title = ", ".join(f"{name}={value}" for name, value in options.items())
    result = fem_strips.detect(image, **options)
    return panel(result.edges, title or "default")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("images", type=Path, nargs="*")
    parser.add_argument("-o", "--output", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    folder = arguments.output
    folder.mkdir(parents=True, exist_ok=True)

    if arguments.images:
        images = [np.asarray(Image.open(path).convert("RGB")) for path in arguments.images]
        save([comparison(image) for image in images], folder / "gallery.png")
        return

    save([our_panels(skimage.data.coffee())], folder / "coffee.jpg")
    crop = skimage.data.camera()[50:350, 130:430]
    top_row = [edges_with(crop, options) for options in REFINED_OPTIONS]
    bottom_row = [edges_with(crop, options) for options in ALGORITHM2_OPTIONS]
    save([top_row, bottom_row], folder / "parameters.png")


if __name__ == "__main__":
    main()
