"""The rules of tune.py for phases, grains, networks and particles.

Their sets of micrographs are too small to split. So each picture is also scored after a fit that
has left it out.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from _constants import numbers_of, patched, print_constants, with_numbers
from _micrographs import mean_scores_in_words, our_labels, pictures, scores
from _tables import row, table


class PartitionRule(NamedTuple):
    module_names: list[str]  # The modules of features/partitions that hold its constants.
    sets: list[str]  # The sets of micrographs that it is fitted to.
    weights: tuple[float, float] = 0.5, 0.5  # What each of a picture's two scores counts.

    @property
    def modules(self):
        return [f"features/partitions/{name}.py" for name in self.module_names]

    def tune(self, folder, constants, fit, every):
        """Fit the constants, and print them with their scores. All pictures are used."""
        cases = [(name, *picture) for name in self.sets for picture in pictures(folder, name)]

        @cache
        def scores_of(numbers, index):
            name, image, truth = cases[index]
            with patched(with_numbers(constants, numbers)):
                return scores(name, our_labels(name, image), truth)

        in_source = numbers_of(constants)

        def fit_to(indices):
            def score(numbers):
                by_picture = [scores_of(numbers, index) for index in indices]
                return np.mean(by_picture, axis=0) @ self.weights

            return fit(score, in_source)

        everything = set(range(len(cases)))
        fitted = fit_to(everything)
        print_constants(constants, fitted)

        table("Set", "As in the source", "Fitted to all", "Each left out")
        for set_name in self.sets:
            own = [index for index, (name, _, _) in enumerate(cases) if name == set_name]
            before = [scores_of(in_source, index) for index in own]
            after = [scores_of(fitted, index) for index in own]
            left_out = [scores_of(fit_to(everything - {index}), index) for index in own]
            row(set_name, *map(mean_scores_in_words, [before, after, left_out]))


RULES = {
    # The second score of phases is an error in percent, which the first already reflects.
    "phases": PartitionRule(["phases", "class_fit", "outlines"], ["superalloy"], weights=(1, 0)),
    "grains": PartitionRule(["grains"], ["grains"]),
    "network": PartitionRule(["networks"], ["membranes"]),
    "particles": PartitionRule(
        ["particles", "foreground", "holes", "necks"], ["nuclei", "particles"]
    ),
}
