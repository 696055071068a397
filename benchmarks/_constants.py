"""The package's constants that tune.py fits, which are those whose comments name that script.

A set of constants is a dict of their values, by their module and their name. A value is a number,
a tuple, or a dict of tuples. The fit sees all of their numbers as one flat tuple.
"""

import re
import sys
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
from _tables import row, table

import fem_strips

PACKAGE = Path(fem_strips.__file__).parent
# A comment that names the script, and the assignment below it.
FITTED = re.compile(r"^#.*benchmarks/tune\.py.*\n(?:#.*\n)*([A-Z_0-9]+) = ", re.MULTILINE)


def fitted_constants(patterns):
    """Find the constants to fit, in the files that match some patterns within the package."""
    constants = {}
    for pattern in patterns:
        for path in sorted(PACKAGE.glob(pattern)):
            parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
            for name in FITTED.findall(path.read_text(encoding="utf-8")):
                module = import_module(".".join(parts))
                constants[module, name] = getattr(module, name)
    return constants


def numbers_of(constants):
    """Return all numbers of some constants as one flat tuple."""
    return tuple(number for value in constants.values() for number in _numbers_in(value))


def with_numbers(constants, numbers):
    """Return the `constants` with a flat sequence of `numbers` in place of their own."""
    return _refilled(constants, iter(numbers))


@contextmanager
def patched(constants):
    """Give the constants new values, also in the modules of their folder that import them."""
    with ExitStack() as patches:
        for (home, name), value in constants.items():
            original = getattr(home, name)
            for module in _loaded_siblings(home):
                if getattr(module, name, None) is original:
                    patches.enter_context(mock.patch.object(module, name, value))
        yield


def print_constants(constants, fitted_numbers):
    """Print the value of each constant beside its fitted one."""
    table("Constant", "In the source", "Fitted")
    for (module, name), value in with_numbers(constants, fitted_numbers).items():
        row(name, _in_words(constants[module, name]), _in_words(value))


def _loaded_siblings(home):
    return [module for name, module in sys.modules.items() if name.startswith(home.__package__)]


def _numbers_in(value):
    if isinstance(value, dict):
        value = list(value.values())
    return np.ravel(value).tolist()


def _refilled(value, numbers):
    """Return a value of the same form, from the next of the `numbers`."""
    if isinstance(value, dict):
        return {key: _refilled(part, numbers) for key, part in value.items()}
    if isinstance(value, tuple):
        return tuple(_refilled(part, numbers) for part in value)
    return next(numbers)


def _in_words(value):
    return ", ".join(f"{number:.3g}" for number in _numbers_in(value))
