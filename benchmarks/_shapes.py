"""Anti-aliased pictures with known edges, for the benchmarks and the tests."""

import numpy as np
from scipy.spatial import KDTree
from skimage.morphology import thin

SUBSAMPLES = 16


def coverage(shape, distance):
    """The share of each pixel in which the signed `distance(x, y)` is negative."""
    y, x = np.indices(shape, float)
    share = (distance(x, y) < 0).astype(float)
    rim = np.abs(distance(x, y)) < 1
    offsets = (np.arange(SUBSAMPLES) + 0.5) / SUBSAMPLES - 0.5
    xs, ys = x[rim][:, None, None] + offsets, y[rim][:, None, None] + offsets[:, None]
    share[rim] = (0.5 - distance(*np.broadcast_arrays(xs, ys)) * SUBSAMPLES).clip(0, 1).mean((1, 2))
    return share


def disc(cx, cy, radius):
    return lambda x, y: np.hypot(x - cx, y - cy) - radius


def half_plane(cx, cy, angle):
    return lambda x, y: (y - cy) * np.cos(angle) - (x - cx) * np.sin(angle)


def polygon(corners):
    """Convex, with its corners running from +x toward +y."""
    steps = np.roll(corners, -1, axis=0) - corners
    sides = [half_plane(*c, np.arctan2(dy, dx)) for c, (dx, dy) in zip(corners, steps, strict=True)]
    return lambda x, y: np.max([-side(x, y) for side in sides], axis=0)


def rectangle(cx, cy, width, height, angle):
    """Its corners."""
    corners = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j]) / 2
    z = cx + 1j * cy + (corners.real * width + 1j * corners.imag * height) * np.exp(1j * angle)
    return np.column_stack([z.real, z.imag])


def chessboard(size, angle, shift=0j, side=8):
    """Its picture; and the map from (x, y) to complex numbers that are whole on its corners."""

    def on_board(x, y):
        return (x + 1j * y - size / 2 * (1 + 1j) - shift) * np.exp(-1j * angle) / side

    def distance(x, y):
        z = on_board(x, y)
        sign = 1 - 2 * ((np.floor(z.real) + np.floor(z.imag)) % 2)
        return sign * side * np.minimum(abs(z.real - z.real.round()), abs(z.imag - z.imag.round()))

    return 30 + 200 * coverage((size, size), distance), on_board


def band(centre_line, width):
    """The points within half a `width` of where the signed distance `centre_line` is 0."""
    return lambda x, y: np.abs(centre_line(x, y)) - width / 2


def fibres(seed, size=400, count=30):
    """Bright arcs, 1.5 to 7 pixels wide and of uneven brightness, with noise."""
    random, image = np.random.default_rng(seed), np.zeros((size, size))
    for _ in range(count):
        radius, turn = random.uniform(300, 2000), np.exp(1j * random.uniform(0, 2 * np.pi))
        centre = complex(*random.uniform(0, size, 2)) + radius * turn
        arc = band(disc(centre.real, centre.imag, radius), random.uniform(1.5, 7))
        image = np.maximum(image, random.uniform(50, 150) * coverage(image.shape, arc))
    return random.normal(40 + image, 8).clip(0, 255).astype(np.uint8)


def phantom(seed):
    """256 × 256: two discs, a rectangle and a triangle, with steps of 50 to 100. And its edges."""
    random = np.random.default_rng(seed)
    centres = random.permutation([(66, 66), (190, 66), (66, 190), (190, 190)])
    a, b, c, d = centres + random.uniform(-4, 4, (4, 2))
    turns = random.uniform(0, 2 * np.pi) + np.array([0, 2, 4.1])
    outlines = [
        disc(*a, random.uniform(35, 50)),
        disc(*b, random.uniform(20, 35)),
        polygon(rectangle(*c, 85, 55, random.uniform(0, np.pi))),
        polygon(d + 52 * np.column_stack([np.cos(turns), np.sin(turns)])),
    ]
    steps = random.permutation([50, 67, 83, 100]) * random.choice([-1, 1], 4)
    image = 128 + sum(s * coverage((256, 256), o) for s, o in zip(steps, outlines, strict=True))
    y, x = np.indices(image.shape)
    return image, thin(np.min([np.abs(outline(x, y)) for outline in outlines], axis=0) <= 0.55)


def grains(seed, size=256, count=30):
    """Voronoi cells whose neighbours are 25 grey levels apart or more, with noise; and labels."""
    random = np.random.default_rng(seed)
    seeds = _scattered(random, count, size, 0, 0.4 * size / count**0.5)
    labels = KDTree(seeds).query(np.stack(np.indices((size, size))[::-1], axis=2))[1]
    pairs = [(labels[1:], labels[:-1]), (labels[:, 1:], labels[:, :-1])]
    pairs = np.unique(
        np.vstack([np.column_stack([a[a != b], b[a != b]]) for a, b in pairs]), axis=0
    )
    levels = np.full(count, -100)
    for k in range(count):
        taken = levels[pairs[(pairs == k).any(axis=1)]]
        levels[k] = random.choice(np.setdiff1d(np.arange(15, 241, 25), taken))
    return random.normal(levels[labels], 8), labels


def discs(seed, size=256, count=40, radius=10.5):
    """4 pixels apart or more, with a step of 70, light that varies by 90, and noise of 12."""
    random = np.random.default_rng(seed)
    centres = _scattered(random, count, size, radius + 4, 2 * radius + 4)
    tree = KDTree(centres)
    share = coverage((size, size), lambda x, y: tree.query(np.stack([x, y], axis=-1))[0] - radius)
    light = 90 * np.indices(share.shape).sum(axis=0) / (2 * size - 2)
    return random.normal(50 + light + 70 * share, 12)


def _scattered(random, count, size, margin, spacing):
    points = np.empty((0, 2))
    while len(points) < count:
        point = random.uniform(margin, size - 1 - margin, 2)
        if np.linalg.norm(points - point, axis=1).min(initial=np.inf) >= spacing:
            points = np.vstack([points, point])
    return points
