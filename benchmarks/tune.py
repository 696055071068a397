"""Fit the tuned constants again, and score them on pictures that the fit has left out.

    ./run benchmark tune DATA [RULE ...] [--passes N] [--every N] [--only CONSTANT ...]

DATA has the folders micrographs, bsds500, yorkurban and crackforest that docs/measurements.md
describes. A constant is fitted if its comment names this script. The search starts from the values
in the source, and tries a few multiples of one constant at a time. The rules of the searches, in
`_tune_searches.py`, leave no picture out.

Each rule has `modules`, which are the patterns of the files that hold its constants. Its method
`tune` fits these and prints the result. That takes the folder DATA, the constants, the function
`fit`, and the number `every`.
"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import _tune_edges
import _tune_partitions
import _tune_searches
from _constants import fitted_constants

RULES = _tune_partitions.RULES | _tune_edges.RULES | _tune_searches.RULES
# The multiples of a constant that are tried.
FACTORS = 0.75, 1.33
# A new value must raise the mean score by this much, or the search would follow its noise.
MIN_GAIN = 0.003


def fit(score, start, passes):
    """Change one of the `start` numbers at a time, wherever that raises their score."""
    best = tuple(start)
    for _ in range(passes):
        for index in range(len(best)):
            trials = [_scaled(best, index, factor) for factor in FACTORS]
            winner = max(trials, key=score)
            if score(winner) > score(best) + MIN_GAIN:
                best = winner
    return best


def _scaled(numbers, index, factor):
    return (*numbers[:index], numbers[index] * factor, *numbers[index + 1 :])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("rules", nargs="*", choices=list(RULES), help="default: all")
    parser.add_argument("--passes", type=int, default=1, help="over all constants (1)")
    parser.add_argument("--every", type=int, default=4, help="use every n-th photograph (4)")
    parser.add_argument("--only", nargs="+", help="fit only the constants with these names")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.rules or RULES:
        rule = RULES[name]
        constants = fitted_constants(rule.modules)
        if arguments.only:
            constants = {key: value for key, value in constants.items() if key[1] in arguments.only}
        if constants:
            print(f"\nThe rule {name}")
            search = partial(fit, passes=arguments.passes)
            rule.tune(arguments.data, constants, search, arguments.every)


if __name__ == "__main__":
    main()
