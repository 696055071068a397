"""Anti-aliased pictures with known edges, for the benchmarks and the tests.

A shape is its signed distance: a function of x and y that is negative inside.
"""

import numpy as np
from scipy.spatial import KDTree
from skimage.morphology import thin

# A pixel on an outline is sampled so many times along each axis.
SUBSAMPLES = 16


def coverage(shape, distance):
    """Return the fraction of each pixel in which the signed `distance(x, y)` is negative."""
    y, x = np.indices(shape, float)
    at_centres = distance(x, y)
    fractions = (at_centres < 0).astype(float)
    is_near_outline = np.abs(at_centres) < 1

    offsets = (np.arange(SUBSAMPLES) + 0.5) / SUBSAMPLES - 0.5
    sample_x = x[is_near_outline][:, None, None] + offsets
    sample_y = y[is_near_outline][:, None, None] + offsets[:, None]
    at_samples = distance(*np.broadcast_arrays(sample_x, sample_y))
    fractions[is_near_outline] = (0.5 - at_samples * SUBSAMPLES).clip(0, 1).mean(axis=(1, 2))
    return fractions


def disc(cx, cy, radius):
    """Make a disc round (cx, cy)."""
    return lambda x, y: np.hypot(x - cx, y - cy) - radius


def half_plane(cx, cy, angle):
    """Make the half-plane whose border runs through (cx, cy). At the angle 0 it is y < cy."""
    return lambda x, y: (y - cy) * np.cos(angle) - (x - cx) * np.sin(angle)


def polygon(corners):
    """Make a convex polygon, from (n, 2) corners that run round from +x toward +y."""
    chords = np.roll(corners, -1, axis=0) - corners
    outsides = [
        half_plane(*corner, np.arctan2(dy, dx))
        for corner, (dx, dy) in zip(corners, chords, strict=True)
    ]
    return lambda x, y: np.max([-outside(x, y) for outside in outsides], axis=0)


def rectangle(cx, cy, width, height, angle):
    """Return the (4, 2) corners of a rectangle that is turned about its centre."""
    of_square = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j]) / 2
    upright = of_square.real * width + 1j * of_square.imag * height
    corners = cx + 1j * cy + upright * np.exp(1j * angle)
    return np.column_stack([corners.real, corners.imag])


def band(centre_line, width):
    """Make the band within half a `width` of the outline of the shape `centre_line`."""
    return lambda x, y: np.abs(centre_line(x, y)) - width / 2


def chessboard(size, angle, shift=0j, side=8):
    """Draw a chessboard that is turned about the picture's middle, and shifted.

    Returns:
        The picture, and the map from x and y to complex numbers that are whole on the corners.
    """
    middle = size / 2 * (1 + 1j)

    def on_board(x, y):
        return (x + 1j * y - middle - shift) * np.exp(-1j * angle) / side

    def distance(x, y):
        z = on_board(x, y)
        is_odd = (np.floor(z.real) + np.floor(z.imag)) % 2
        to_border = np.minimum(abs(z.real - z.real.round()), abs(z.imag - z.imag.round()))
        return (1 - 2 * is_odd) * side * to_border

    return 30 + 200 * coverage((size, size), distance), on_board


def fibres(seed, size=400, count=30):
    """Draw bright arcs, 1.5 to 7 pixels wide and of uneven brightness, with noise."""
    random = np.random.default_rng(seed)
    image = np.zeros((size, size))
    for _ in range(count):
        radius = random.uniform(300, 2000)
        direction = np.exp(1j * random.uniform(0, 2 * np.pi))
        point_on_arc = complex(*random.uniform(0, size, 2))
        centre = point_on_arc + radius * direction
        arc = band(disc(centre.real, centre.imag, radius), width=random.uniform(1.5, 7))
        brightness = random.uniform(50, 150)
        image = np.maximum(image, brightness * coverage(image.shape, arc))
    return random.normal(40 + image, 8).clip(0, 255).astype(np.uint8)


def phantom(seed):
    """Draw two discs, a rectangle and a triangle in 256 × 256 pixels, with steps of 50 to 100.

    Returns:
        The image, and the map of its true edges.
    """
    random = np.random.default_rng(seed)
    centres = random.permutation([(66, 66), (190, 66), (66, 190), (190, 190)])
    centres = centres + random.uniform(-4, 4, (4, 2))
    angles = random.uniform(0, 2 * np.pi) + np.array([0, 2, 4.1])
    triangle = 52 * np.column_stack([np.cos(angles), np.sin(angles)])
    shapes = [
        disc(*centres[0], random.uniform(35, 50)),
        disc(*centres[1], random.uniform(20, 35)),
        polygon(rectangle(*centres[2], 85, 55, random.uniform(0, np.pi))),
        polygon(centres[3] + triangle),
    ]
    steps = random.permutation([50, 67, 83, 100]) * random.choice([-1, 1], 4)
    coverages = [coverage((256, 256), shape) for shape in shapes]
    image = 128 + sum(step * covered for step, covered in zip(steps, coverages, strict=True))

    y, x = np.indices(image.shape)
    to_outlines = np.min([np.abs(shape(x, y)) for shape in shapes], axis=0)
    return image, thin(to_outlines <= 0.55)


def grains(seed, size=256, count=30):
    """Draw Voronoi cells whose neighbours are 25 grey levels apart or more, with noise.

    Returns:
        The image, and the labels of the cells from 0 on.
    """
    random = np.random.default_rng(seed)
    sites = _scattered(random, count, size, margin=0, spacing=0.4 * size / count**0.5)
    y, x = np.indices((size, size))
    _, labels = KDTree(sites).query(np.stack([x, y], axis=2))

    are_neighbours = np.zeros((count, count), bool)
    are_neighbours[labels[1:], labels[:-1]] = True
    are_neighbours[labels[:, 1:], labels[:, :-1]] = True
    are_neighbours |= are_neighbours.T
    levels = np.full(count, -1)  # No level has been chosen yet.
    for label in range(count):
        free_levels = np.setdiff1d(np.arange(15, 241, 25), levels[are_neighbours[label]])
        levels[label] = random.choice(free_levels)
    return random.normal(levels[labels], 8), labels


def discs(seed, size=256, count=40, radius=10.5):
    """Draw discs 4 pixels apart or more, with a step of 70, a ramp of 90, and noise of 12."""
    random = np.random.default_rng(seed)
    centres = KDTree(_scattered(random, count, size, margin=radius + 4, spacing=2 * radius + 4))

    def distance(x, y):
        to_centre, _ = centres.query(np.stack([x, y], axis=-1))
        return to_centre - radius

    covered = coverage((size, size), distance)
    illumination = 90 * np.indices(covered.shape).sum(axis=0) / (2 * size - 2)
    return random.normal(50 + illumination + 70 * covered, 12)


def _scattered(random, count, size, margin, spacing):
    """Draw (count, 2) points that keep a `margin` from the frame and a `spacing` from the rest."""
    points = np.empty((0, 2))
    while len(points) < count:
        point = random.uniform(margin, size - 1 - margin, 2)
        if np.linalg.norm(points - point, axis=1).min(initial=np.inf) >= spacing:
            points = np.vstack([points, point])
    return points
