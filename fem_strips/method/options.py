"""The model's options as a user gives them, and the checks of their values and combinations.

They come from the keywords of a detector, or from the flags of the command. `parameters.py` fills
in those that are left out.

The options select one of three routes from the data to a result:

- A search places strips on edges or thin lines. This is the default, except for labels and for
  scans whose values fall into a few classes.
- With `level` or feature="labels", the data give their regions, and nothing is solved.
- With `phases`, scribbles or one of the `PARTITION_FEATURES`, a partition into regions is found as
  a whole.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args

Rule = Literal["finite", "asymptotic"]
Method = Literal["refined", "algorithm1", "algorithm2", "balls"]
Feature = Literal["edges", "straight", "dark", "bright", "labels", "grains", "network", "particles"]

DEFAULT_METHOD: Method = "refined"
# The features that are lines darker or brighter than both of their sides, such as cracks.
THIN_LINES = ("dark", "bright")
# The features whose regions are found as a whole, without a search for strips.
PARTITION_FEATURES = ("grains", "network", "particles")
# The options that only a search for strips accepts.
SEARCH_OPTIONS = ("alpha", "beta", "threshold", "width", "n_max", "rule")
# The greatest value of the option `phases`.
MAX_PHASES = 12

# The options whose value is a word, with the words that they accept.
_CHOICES = {"method": get_args(Method), "feature": get_args(Feature), "rule": get_args(Rule)}
# The choices that have no counterpart in three dimensions.
_PLANAR_CHOICES = {"feature": "straight", "method": "balls", "rule": "asymptotic"}


class Options(TypedDict, total=False):
    """The model's keywords. One that is left out, or None, takes its default.

    `Parameters` says what each means. After `checked_options`, none is None, so `name in options`
    tells whether the user has set it.
    """

    method: Method | None
    feature: Feature | None
    level: float | Sequence[float] | None
    phases: int | Literal["auto", "scribbles"] | None
    coarseness: float | None
    alpha: float | None
    beta: float | None
    epsilon: float | None
    delta: float | None
    kappa: float | None
    width: float | None
    n_max: int | None
    rule: Rule | None
    threshold: float | None
    segment_tolerance: float | None
    segment_min_length: float | None


def checked_options(options: Options, *, has_scribbles: bool = False) -> Options:
    """Check a user's options, and return those that are not None as plain Python values.

    A `level` becomes a list, even if it is one number. With scribbles, `phases` is "scribbles".

    Raises:
        TypeError: For an unknown option.
        ValueError: For a bad value, or for options that exclude each other.
    """
    values: Any = {}
    for name, value in options.items():
        if name not in Options.__annotations__:
            raise TypeError(f"unknown option {name!r}")
        if value is not None:
            values[name] = _checked_value(name, value)
    if "kappa" in values and values["kappa"] >= 1:
        raise ValueError(f"kappa must lie strictly between 0 and 1, not {values['kappa']:g}")
    if has_scribbles:
        if "phases" in values:
            raise ValueError("scribbles and phases exclude each other; the strokes give the phases")
        values["phases"] = "scribbles"
    given: Options = values
    _require_compatible(given)
    return given


def phase_count(options: Options) -> int | None:
    """Return the number of phases that the user asks for, or None if they name none."""
    phases = options.get("phases")
    return phases if isinstance(phases, int) else None


def option_giving_regions(options: Options) -> str | None:
    """Return the option which says that the data hold their regions already, or None.

    It is "level" or "feature='labels'", spelled as an error message names it.
    """
    if "level" in options:
        return "level"
    if options.get("feature") == "labels":
        return "feature='labels'"
    return None


def option_finding_partition(options: Options) -> str | None:
    """Return the option which asks for a partition to be found as a whole, or None.

    It is "phases", "scribbles" or, for example, "feature='grains'", as an error message names it.
    """
    if options.get("phases") == "scribbles":
        return "scribbles"
    if "phases" in options:
        return "phases"
    feature = options.get("feature")
    if feature in PARTITION_FEATURES:
        return f"feature={feature!r}"
    return None


def require_search(options: Options, name: str, is_given: bool) -> None:
    """Raise a ValueError if a setting that only a search uses is given, though no search runs.

    Args:
        options: The checked options, which decide whether a search for strips runs.
        name: The setting's name, for the message. It need not be one of the model's options.
        is_given: Whether the user has set it.
    """
    if not is_given:
        return
    if rival := option_giving_regions(options):
        raise ValueError(f"{rival} and {name} exclude each other, since no search runs")
    if rival := option_finding_partition(options):
        raise ValueError(f"{rival} and {name} exclude each other; coarseness sets the detail")


def require_solve_for_weight(options: Options) -> None:
    """Raise a ValueError if the checked options leave no equation for a weight to act in."""
    if rival := option_giving_regions(options):
        raise ValueError(f"{rival} and weight exclude each other, since nothing is solved")


def require_valid_in_3d(options: Options) -> None:
    """Raise a ValueError if one of the checked options does not apply to three-dimensional data."""
    planar = [
        f"{name}={choice!r}"
        for name, choice in _PLANAR_CHOICES.items()
        if options.get(name) == choice
    ]
    planar += [name for name in options if name.startswith("segment_")]
    if planar:
        raise ValueError(f"{planar[0]} exists only in two dimensions, and these data have three")


def _require_compatible(options: Options) -> None:
    """Raise a ValueError if options that are valid one by one do not go together."""
    method = options.get("method", DEFAULT_METHOD)
    feature = options.get("feature", "edges")
    if feature != "edges" and method != "refined":
        raise ValueError(
            f"the method {method!r} is as published, and finds only edges: the feature "
            f"{feature!r} needs the method 'refined'"
        )

    # Each of these options chooses a route of its own, whatever the feature and the method say.
    route_options = []
    if "level" in options:
        route_options.append("level")
    if "phases" in options:
        route_options.append("scribbles" if options["phases"] == "scribbles" else "phases")
    for name in route_options:
        if feature != "edges":
            raise ValueError(f"{name} and feature={feature!r} exclude each other")
        if method != "refined":
            raise ValueError(f"{name} and method={method!r} exclude each other")
    if len(route_options) > 1:
        raise ValueError(f"{' and '.join(route_options)} exclude each other")

    if "coarseness" in options and option_finding_partition(options) is None:
        features = ", ".join(PARTITION_FEATURES)
        raise ValueError(f"coarseness needs phases, scribbles, or one of the features {features}")
    for name in SEARCH_OPTIONS:
        require_search(options, name, is_given=name in options)


def _checked_value(name: str, value: Any) -> str | int | float | list[float]:
    """Return one option's value as a plain Python value, or raise a ValueError that names it."""
    if name == "level":
        return _checked_levels(value)

    if name in _CHOICES:
        choices = _CHOICES[name]
        if value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        return str(value)

    if name == "phases":
        if isinstance(value, str) and value == "auto":
            return "auto"
        if not (_is_whole_number(value) and 1 <= int(value) <= MAX_PHASES):
            raise ValueError(
                f"phases must be a whole number from 1 to {MAX_PHASES}, or 'auto', not {value!r}"
            )
        return int(value)

    if name == "n_max":
        if not (_is_whole_number(value) and value >= 1):
            raise ValueError(f"n_max must be a whole number of at least 1, not {value!r}")
        return int(value)

    # All other options are positive numbers, but this one may also be 0, to keep every segment.
    if name == "segment_min_length" and isinstance(value, Real) and value == 0:
        return 0.0
    if not (_is_number(value) and 0 < float(value) < math.inf):
        requirement = (
            "lie strictly between 0 and 1" if name == "kappa" else "be positive and finite"
        )
        raise ValueError(f"{name} must {requirement}, not {value!r}")
    return float(value)


def _checked_levels(value: Any) -> list[float]:
    """Return the option `level`, which is a number or several rising numbers, as a list."""
    # A NumPy array without axes counts as an Iterable, but cannot be iterated.
    is_list = isinstance(value, Iterable) and getattr(value, "ndim", 1) == 1
    levels = list(value) if is_list else [value]
    are_finite = all(_is_number(level) and math.isfinite(level) for level in levels)
    if not levels or not are_finite:
        raise ValueError(f"level must be a finite number, or a list of them, not {value!r}")
    if any(lower >= upper for lower, upper in pairwise(levels)):
        raise ValueError(f"the numbers of level must rise, but are {value!r}")
    return [float(level) for level in levels]


def _is_number(value: object) -> bool:
    """Tell whether `value` is a real number of Python or NumPy. True and False do not count."""
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_whole_number(value: object) -> bool:
    """Tell whether `value` is an integer of Python or NumPy. True and False do not count."""
    return isinstance(value, Integral) and not isinstance(value, bool)
