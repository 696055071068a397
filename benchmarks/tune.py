"""Fit the tuned constants again, and score them on pictures that the fit has left out.

    ./run benchmark tune DATA [RULE ...] [--passes N] [--every N] [--only CONSTANT ...]

DATA has the folders micrographs, bsds500, yorkurban and crackforest that docs/measurements.md
describes. A constant is fitted if its comment names this script. The search starts from the values
in the source, and tries a few multiples of one constant at a time. The rules of the searches, in
`_tune_searches.py`, leave no picture out.
"""

import argparse
import re
import warnings
from contextlib import ExitStack
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from unittest import mock

import _tune_edges
import _tune_searches
import numpy as np
from partitions import means, ours, pictures, row, scores, table

# For each rule, the modules that hold its constants and the sets that it is fitted to.
RULES = {
    "phases": (["phases", "clustering", "outlines"], ["superalloy"]),
    "grains": (["grains"], ["grains"]),
    "network": (["networks"], ["membranes"]),
    "particles": (["particles", "foreground", "holes", "necks"], ["nuclei", "particles"]),
}
FACTORS = 0.75, 1.33
# A new value must raise the mean score by this much, or the search would follow its noise.
MIN_GAIN = 0.003
# A comment that names this script, and the assignment below it.
FITTED = re.compile(r"^#.*benchmarks/tune\.py.*\n(?:#.*\n)*([A-Z_0-9]+) = ", re.MULTILINE)


def fitted_constants(module_names, package="features.partitions"):
    """Return the value of each constant that is to be fitted, by its module and its name."""
    constants = {}
    for module_name in module_names:
        module = import_module(f"fem_strips.{package}.{module_name}")
        for name in FITTED.findall(Path(module.__file__).read_text()):
            constants[module, name] = getattr(module, name)
    return constants


def fit(score, start, passes):
    """Change one of the `start` values at a time, wherever that raises their score."""
    best = tuple(start)
    for index in [*range(len(best))] * passes:
        tried = [(*best[:index], best[index] * factor, *best[index + 1 :]) for factor in FACTORS]
        winner = max(tried, key=score)
        if score(winner) > score(best) + MIN_GAIN:
            best = winner
    return best


def tune(folder, rule, passes):
    module_names, set_names = RULES[rule]
    constants = fitted_constants(module_names)
    cases = [(name, *pair) for name in set_names for pair in pictures(folder, name)]

    @cache
    def scores_of(values, case):
        name, image, truth = cases[case]
        with ExitStack() as patches:
            for (module, constant), value in zip(constants, values, strict=True):
                patches.enter_context(mock.patch.object(module, constant, value))
            return scores(name, ours(name, image), truth)

    def fit_to(chosen):
        # The second score of phases is an error in percent, which the first already reflects.
        weights = [1, 0] if rule == "phases" else [0.5, 0.5]

        def score(values):
            return np.mean([scores_of(values, case) for case in chosen], axis=0) @ weights

        return fit(score, constants.values(), passes)

    everything = range(len(cases))
    fitted = fit_to(everything)
    table(f"Constant of {rule}", "In the source", "Fitted")
    for ((_, name), value), new_value in zip(constants.items(), fitted, strict=True):
        row(name, f"{value:g}", f"{new_value:.3g}")

    table("Set", "As in the source", "Fitted to all", "Each left out")
    for set_name in set_names:
        own = [case for case in everything if cases[case][0] == set_name]
        in_source = [scores_of(tuple(constants.values()), case) for case in own]
        with_all = [scores_of(fitted, case) for case in own]
        left_out = [scores_of(fit_to(set(everything) - {case}), case) for case in own]
        row(set_name, *(means(np.array(each)) for each in (in_source, with_all, left_out)))


def tune_edges(folder, rule, passes, every):
    package, module_names = rule.MODULES
    constants = fitted_constants(module_names, package)
    _tune_edges.tune(folder / "bsds500", rule, constants, partial(fit, passes=passes), every)


def constants_of_search(rule):
    """Return the value of each constant that a rule of the searches fits."""
    constants = {}
    for package, module_name in rule.module_names():
        constants |= fitted_constants([module_name], package)
    return constants


def tune_search(folder, rule, passes, every, only):
    constants = constants_of_search(rule)
    if only:
        constants = {
            (module, name): constants[module, name] for module, name in constants if name in only
        }
    if constants:
        _tune_searches.tune(folder, rule, constants, partial(fit, passes=passes), every)


def main():
    rules = [*RULES, *_tune_edges.RULES, *_tune_searches.RULES]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("rules", nargs="*", choices=rules, help="default: all")
    parser.add_argument("--passes", type=int, default=1, help="over all constants (1)")
    parser.add_argument("--every", type=int, default=4, help="use every n-th photograph (4)")
    parser.add_argument(
        "--only", nargs="+", help="in the searches' rules, fit only these constants"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for rule in arguments.rules or rules:
        if rule in RULES:
            tune(arguments.data, rule, arguments.passes)
        elif rule in _tune_searches.RULES:
            search = _tune_searches.RULES[rule]
            tune_search(arguments.data, search, arguments.passes, arguments.every, arguments.only)
        else:
            tune_edges(arguments.data, _tune_edges.RULES[rule], arguments.passes, arguments.every)


if __name__ == "__main__":
    main()
