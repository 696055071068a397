"""The rules `salience` and `closing` of tune.py, which are fitted on BSDS500 `train`.

Each picture is searched once, and only the steps that read the constants are repeated. Photographs
alone would switch off whatever serves drawings, so the score on some drawn pictures is added.
"""

from functools import cache
from typing import NamedTuple
from unittest import mock

import numpy as np
from _constants import numbers_of, patched, print_constants, with_numbers
from _matching import covering, recall_precision_f, tally
from _shapes import grains
from _tables import row, table
from scipy.io import loadmat
from skimage.segmentation import find_boundaries

import fem_strips
from fem_strips.features.edges import cues, far_solve, ranking, salience
from fem_strips.features.edges.chains import Chains
from fem_strips.geometry.raster import draw, thinned
from fem_strips.geometry.strips import EDGEL, records
from fem_strips.regions.closing import curves
from fem_strips.regions.polygons import label_image

# BSDS500 matches edges within this fraction of the diagonal.
TOLERANCE = 0.0075
# One in so many photographs is turned grey, since grey pictures have constants of their own.
GREY_EVERY = 3
LUMA = 0.299, 0.587, 0.114


class Picture(NamedTuple):
    image: np.ndarray
    segmentations: list  # The true labels, by each person who drew them.
    boundaries: list  # The true edges, by the same people.


def photographs(folder, every):
    """Yield one in `every` of the pictures in a folder of BSDS500, some of them turned grey."""
    for index, path in enumerate(sorted(folder.glob("*.jpg"))[::every], start=1):
        image = fem_strips.read_image(path)
        people = loadmat(path.with_suffix(".mat"))["groundTruth"][0]
        yield Picture(
            image=image @ LUMA if index % GREY_EVERY == 0 else image,
            segmentations=[person["Segmentation"][0, 0] for person in people],
            boundaries=[person["Boundaries"][0, 0] > 0 for person in people],
        )


def drawings():
    """Yield flat grains, and chessboards that are as busy as texture."""
    for seed, count in enumerate([30, 60, 100]):
        yield drawn(*grains(seed, count=count))
    for side, step, noise in (6, 150, 5), (12, 40, 1):
        row_of_square, column_of_square = np.indices((192, 192)) // side
        board = 50 + step * ((row_of_square + column_of_square) % 2)
        image = np.random.default_rng(side).normal(board, noise)
        yield drawn(image, 192 * row_of_square + column_of_square)


def drawn(image, labels):
    """Make a picture whose truth is known from its labels."""
    is_edge = find_boundaries(labels, mode="thick")
    return Picture(image, [labels], [thinned(is_edge)])


@cache
def detector(size):
    return fem_strips.Detector(size)


def arguments_of(module, function_name, run):
    """Return the arguments that a function of the package gets during `run`."""
    function = getattr(module, function_name)
    with mock.patch.object(module, function_name, wraps=function) as spy:
        run()
    return spy.call_args.args


def settings_of(module):
    """Return the present values of a module's constants, in a form that can be compared."""
    return repr({name: value for name, value in vars(module).items() if name.isupper()})


class SalienceCase:
    """The ridge points of a picture, which are ranked anew under each set of constants.

    They are drawn where the survey found them, since the fit moves them by far less than the
    tolerance. The cues and the far solve are repeated only if what they depend on has changed.
    """

    MEASURE = "F"

    def __init__(self, picture):
        self._picture = picture
        detect = detector(picture.image.shape[:2])
        self._cue_arguments = arguments_of(ranking, "measure_cues", lambda: detect(picture.image))
        self._task, _, self._points, _ = self._cue_arguments
        self._chains = Chains(self._task.loop.cells.comm, self._points)
        self._cue_settings = None
        self._far_inputs = None

    def measure(self):
        """Return the `tally` of the edges that the default threshold lets through."""
        is_edge = self._salience() >= 1
        edgels = records(
            EDGEL,
            self._points.centre,
            angle=self._points.heading,
            half_length=np.maximum(self._chains.longest_link, 1) / 2,
            strength=1,
            covered=True,
        )
        size = self._picture.image.shape[:2]
        edges, _ = draw(edgels[is_edge], size, slice(0, size[0]))
        return tally(edges, self._picture.boundaries, TOLERANCE * np.hypot(*size))

    @staticmethod
    def score(measures):
        _, _, f = recall_precision_f(np.sum(measures, axis=0))
        return f

    def _salience(self):
        task = self._task
        if settings_of(cues) != self._cue_settings:
            self._cue_settings = settings_of(cues)
            self._cues, _, cell_data = cues.measure_cues(*self._cue_arguments)
            self._cell_data = cell_data.copy()

        scorer = salience.Salience(task.loop.cells.comm, self._cues, self._chains, task.is_colour)
        from_cues = scorer.from_cues()
        if not scorer.needs_far_solve:
            return from_cues

        far_inputs = settings_of(far_solve), from_cues.tobytes()
        if far_inputs != self._far_inputs:
            self._far_inputs = far_inputs
            self._jumps = far_solve.measure_jumps(task, self._points, from_cues, self._cell_data)
        return scorer.from_cues_and_jumps(self._jumps)


class ClosingCase:
    """The curves of a picture, which are closed anew under each set of constants."""

    MEASURE = "Covering"

    def __init__(self, picture):
        self._picture = picture
        result = detector(picture.image.shape[:2])(picture.image)
        self._closing_arguments = arguments_of(curves, "close_image_curves", lambda: result.regions)

    def measure(self):
        """Return the covering of each true segmentation."""
        borders = curves.close_image_curves(*self._closing_arguments)
        labels = label_image(borders, self._picture.image.shape[:2])
        return [covering(labels, truth) for truth in self._picture.segmentations]

    @staticmethod
    def score(measures):
        return np.concatenate(measures).mean()


class PhotographRule(NamedTuple):
    modules: list[str]  # The files that hold its constants, as patterns within the package.
    case: type  # The class that measures one picture again and again.

    def tune(self, folder, constants, fit, every):
        """Fit the constants on `train`, and print them with their scores there and on `val`."""
        bsds500 = folder / "bsds500"
        train = [self.case(picture) for picture in photographs(bsds500 / "train", every)]
        if not train:
            raise SystemExit(f"{bsds500} must have images in train/ and val/")
        drawn_cases = [self.case(picture) for picture in drawings()]

        def score_of(cases, numbers):
            with patched(with_numbers(constants, numbers)):
                return self.case.score([case.measure() for case in cases])

        @cache
        def score(numbers):
            return score_of(train, numbers) + score_of(drawn_cases, numbers)

        in_source = numbers_of(constants)
        fitted = fit(score, in_source)
        print_constants(constants, fitted)

        val = [self.case(picture) for picture in photographs(bsds500 / "val", every)]
        table(self.case.MEASURE, "As in the source", "Fitted")
        for name, cases in {"train": train, "drawn": drawn_cases, "val": val}.items():
            row(name, f"{score_of(cases, in_source):.3f}", f"{score_of(cases, fitted):.3f}")


def _files(folder, *names):
    return [f"{folder}/{name}.py" for name in names]


RULES = {
    "salience": PhotographRule(
        _files("features/edges", "salience", "cues", "chains", "far_solve"), SalienceCase
    ),
    "closing": PhotographRule(
        _files("regions/closing", "curves", "barriers", "intensities", "texture", "basins"),
        ClosingCase,
    ),
}
