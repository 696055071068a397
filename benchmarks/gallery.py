"""Pictures to judge by eye: ours beside Canny's and LSD's, and what the parameters do.

./run benchmark gallery [IMAGE...]     # by default scikit-image's samples, as in the manual
"""

import argparse
from pathlib import Path

import _peers
import cv2
import numpy as np
import skimage.data
from PIL import Image, ImageDraw

import fem_strips

# As quality.py tunes it. LSD runs with its defaults, which is what that chooses too.
CANNY, CANNY_THRESHOLD = {"sigma": 3, "low_share": 0.6, "chroma": 1.4}, 6.08
PARAMETERS = (
    [{}, {"threshold": 0.6}, {"threshold": 6}, {"alpha": 64}],
    [{"method": "algorithm2"} | o for o in ({}, {"beta": 1500}, {"alpha": 32}, {"epsilon": 8})],
)


def panel(picture, title):
    if picture.dtype == bool:
        picture = np.uint8(255) * ~picture
    framed = (
        Image.fromarray(picture).convert("RGB").crop((-2, -24, picture.shape[1] + 2, len(picture)))
    )
    ImageDraw.Draw(framed).text((4, 2), title, "white", font_size=16)
    return np.asarray(framed)


def drawn(segments, shape):
    canvas = np.full(shape, 255, np.uint8)
    for start, end in np.rint(16 * segments).astype(int).tolist():
        cv2.line(canvas, start, end, 0, 1, cv2.LINE_AA, 4)
    return canvas


def comparison(rgb):
    result = fem_strips.detect(rgb)
    lsd = cv2.createLineSegmentDetector().detect(_peers.grey(rgb))[0].reshape(-1, 2, 2)
    return [
        panel(rgb, "image"),
        panel(result.edges, "fem_strips: edges"),
        panel(_peers.canny(rgb, **CANNY, thresholds=[CANNY_THRESHOLD]) > 0, "Canny in Lab"),
        panel(drawn(result.segments, rgb.shape[:2]), "fem_strips: segments"),
        panel(drawn(lsd, rgb.shape[:2]), "LSD"),
    ]


def save(rows, path):
    rows = [np.hstack(row) for row in rows]
    width = max(row.shape[1] for row in rows)
    sheet = np.vstack([np.pad(row, ((0, 0), (0, width - row.shape[1]), (0, 0))) for row in rows])
    Image.fromarray(sheet).save(path, optimize=True, quality=90)
    print(path)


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
    panels = comparison(skimage.data.coffee())
    save([[panels[k] for k in (0, 1, 3)]], folder / "coffee.jpg")
    crop = skimage.data.camera()[50:350, 130:430]
    rows = [
        [
            panel(
                fem_strips.detect(crop, **o).edges, ", ".join(f"{k}={o[k]}" for k in o) or "default"
            )
            for o in row
        ]
        for row in PARAMETERS
    ]
    save(rows, folder / "parameters.png")


if __name__ == "__main__":
    main()
