"""The script that fits the constants reaches each one that names it."""

from collections import Counter
from pathlib import Path

import _tune_searches
import tune
from _constants import PACKAGE, fitted_constants, numbers_of, patched, with_numbers

from fem_strips.features.thin import paths, widths


def test_each_fitted_constant_has_one_rule():
    reached = []
    for rule in tune.RULES.values():
        reached += fitted_constants(rule.modules)
    mentions = Counter(
        {
            path: path.read_text(encoding="utf-8").count("benchmarks/tune.py")
            for path in PACKAGE.rglob("*.py")
        }
    )
    assert Counter(Path(module.__file__) for module, _ in reached) == mentions


def test_a_patch_reaches_the_modules_that_import_its_constant():
    original = paths.TIP_DEPTH_FRACTION
    with patched({(paths, "TIP_DEPTH_FRACTION"): 0.1}):
        assert paths.TIP_DEPTH_FRACTION == widths.TIP_DEPTH_FRACTION == 0.1
    assert paths.TIP_DEPTH_FRACTION == widths.TIP_DEPTH_FRACTION == original


def test_constants_keep_their_form_through_a_flat_list():
    constants = {"a": 1, "b": {"x": (2, 3), "y": (4, 5)}}
    doubled = [2 * number for number in numbers_of(constants)]
    assert with_numbers(constants, doubled) == {"a": 2, "b": {"x": (4, 6), "y": (8, 10)}}


def test_a_trial_runs_with_its_own_values(tmp_path):
    unreachable = {(paths, "UNIT_WORTH"): 1e9}
    assert _tune_searches.scores_with(unreachable, ["drawn_lines"], tmp_path, every=1) == [0]
