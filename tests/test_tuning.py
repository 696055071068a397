"""The script that fits the constants reaches each one that names it."""

from collections import Counter
from pathlib import Path

import _tune_edges
import _tune_searches
import tune

from fem_strips.features.thin import paths


def test_each_fitted_constant_of_the_searches_has_one_rule():
    reached = []
    for rule in _tune_searches.RULES.values():
        reached += tune.constants_of_search(rule)
    for rule in _tune_edges.RULES.values():
        package, module_names = rule.MODULES
        reached += tune.fitted_constants(module_names, package)
    mentions = Counter(
        {
            path: path.read_text(encoding="utf-8").count("benchmarks/tune.py")
            for path in _tune_searches.PACKAGE.rglob("*.py")
            if path.parent.name not in ("partitions", "given")
        }
    )
    assert Counter(Path(module.__file__) for module, _ in reached) == mentions


def test_a_trial_runs_with_its_own_values(tmp_path):
    unreachable = {(paths, "UNIT_WORTH"): 1e9}
    assert _tune_searches.scores_with(unreachable, ["drawn_lines"], tmp_path, every=1) == [0]
