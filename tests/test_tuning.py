"""The script that fits the constants reaches each one that names it."""

from pathlib import Path

import _tune_edges
import _tune_searches
import tune

from fem_strips.features.thin import paths


def test_each_fitted_constant_of_the_searches_has_one_rule():
    reached = [
        (Path(module.__file__), name)
        for rule in _tune_searches.RULES.values()
        for module, name in tune.constants_of_search(rule)
    ]
    for rule in _tune_edges.RULES.values():
        package, module_names = rule.MODULES
        constants = tune.fitted_constants(module_names, package)
        reached += [(Path(module.__file__), name) for module, name in constants]
    marked = [
        (path, name)
        for path in _tune_searches.PACKAGE.rglob("*.py")
        if path.parent.name not in ("partitions", "given")
        for name in tune.FITTED.findall(path.read_text(encoding="utf-8"))
    ]
    assert sorted(reached) == sorted(marked)


def test_a_trial_runs_with_its_own_values(tmp_path):
    unreachable = {(paths, "UNIT_WORTH"): 1e9}
    assert _tune_searches.scores_with(unreachable, ["drawn_lines"], tmp_path, every=1) == [0]
