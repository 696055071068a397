"""The rules of tune.py that are scored by whole detections, on the sets of `_tuning_sets.py`.

A compiled kernel freezes the constants that it reads, and other constants are derived on import.
So each trial writes its values into a copy of the package, and scores that in a new process.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from _constants import PACKAGE, numbers_of, print_constants, with_numbers
from _tables import row, table


class SearchRule(NamedTuple):
    modules: list[str]  # The files that hold its constants, as patterns within the package.
    sets: list[str]  # The functions of `_tuning_sets.py` whose scores are added up.

    def tune(self, folder, constants, fit, every):
        """Fit the constants, and print them with their scores on each of the sets."""

        @cache
        def scores(numbers):
            return scores_with(with_numbers(constants, numbers), self.sets, folder, every)

        in_source = numbers_of(constants)
        fitted = fit(lambda numbers: sum(scores(numbers)), in_source)
        print_constants(constants, fitted)

        table("Set", "As in the source", "Fitted")
        for name, before, after in zip(self.sets, scores(in_source), scores(fitted), strict=True):
            row(name, f"{before:.3f}", f"{after:.3f}")


RULES = {
    "straight": SearchRule(["features/straight/*.py"], ["york_urban", "facades"]),
    "thin": SearchRule(
        ["features/thin/links.py", "features/thin/paths.py", "features/thin/widths.py"],
        ["crackforest", "drawn_lines"],
    ),
    "valleys": SearchRule(
        ["features/thin/scales.py", "features/thin/valleys.py"],
        ["crackforest", "drawn_lines", "drawn_sheets"],
    ),
    "sheets": SearchRule(["features/thin/sheets.py"], ["drawn_sheets"]),
    "surfaces": SearchRule(
        [
            "features/surfaces/*.py",
            "features/ridges/patches.py",
            "regions/closing/surf*.py",
            "regions/closing/watershed.py",
        ],
        ["drawn_volumes", "drawn_sheets", "crack_tips"],
    ),
    "ridges": SearchRule(
        ["features/ridges/survey.py", "features/ridges/crossings.py"],
        ["bsds500", "noisy_shapes", "crack_tips"],
    ),
    "colour": SearchRule(["features/colour.py"], ["bsds500", "york_urban", "crackforest"]),
    "calibration": SearchRule(["features/calibration.py"], ["noisy_shapes", "drawn_volumes"]),
    "scribbles": SearchRule(["features/scribbles/*.py"], ["scribbled_micrographs"]),
}


def scores_with(constants, sets, folder, every):
    """Score a copy of the package, in which the `constants` have new values, on each of `sets`."""
    with tempfile.TemporaryDirectory() as place:
        copy = Path(shutil.copytree(PACKAGE, Path(place, PACKAGE.name)))
        for (module, name), value in constants.items():
            source = copy / Path(module.__file__).relative_to(PACKAGE)
            assignment = re.compile(rf"^{name} = .*", re.MULTILINE)
            source.write_text(assignment.sub(f"{name} = {value!r}", source.read_text()))

        # Under -m, Python imports from the working folder before any other.
        command = [sys.executable, "-m", "_tuning_sets", folder.resolve(), str(every), *sets]
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent.resolve())}
        return json.loads(subprocess.check_output(command, cwd=place, env=environment))
