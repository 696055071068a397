"""The model's options: as the user gave them, and with the rest filled in."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args

from fem_strips.method.acceptance import (
    NEW_SHARE_OF_PLATE,
    asymptotic_saving,
    ball_saving,
    finite_saving,
    plate_saving,
)

Rule = Literal["finite", "asymptotic"]
Method = Literal["refined", "algorithm1", "algorithm2", "balls"]
Feature = Literal["edges", "straight", "dark", "bright", "labels", "grains", "network", "particles"]
DEFAULT_METHOD: Method = "refined"
THIN_LINES = ("dark", "bright")
PARTITIONS = ("grains", "network", "particles")
MOST_PHASES = 12

# The paper's values, for cells of size 1 and grey levels from 0 to 255.
GREY_LEVELS = 255.0
ALPHA, BETA, EPSILON, DELTA = 8.0, 150.0, 3.0, 2.0
# The paper gives no κ. Below this one a strip on a grid saves hardly any more.
KAPPA = 0.01
# In cell sizes.
SEGMENT_TOLERANCE, SEGMENT_MIN_LENGTH, STRAIGHT_MIN_LENGTH = 1.0, 8.0, 5.0
OF_THE_SEARCH = "alpha", "beta", "threshold", "width", "n_max", "rule"
_IN_THE_PLANE = {
    "feature": ("straight",),
    "method": ("balls",),
    "rule": ("asymptotic",),
}


class Options(TypedDict, total=False):
    """The model's keywords. One that is left out, or None, takes its default."""

    method: Method | None
    feature: Feature | None
    level: float | Sequence[float] | None
    phases: int | None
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


@dataclass(frozen=True)
class Parameters:
    """The values that a run uses, in the units of its mesh and its f."""

    method: Method
    alpha: float
    beta: float
    epsilon: float
    delta: float
    kappa: float
    width: float | None
    n_max: int | None
    rule: Rule
    threshold: float
    segment_tolerance: float
    segment_min_length: float
    cell_size: float
    noise: float | None = None
    contrast: float | None = None
    feature: Feature = "edges"
    dimension: int = 2
    level: list[float] | None = None
    phases: int | None = None
    coarseness: float | None = None

    @property
    def price(self) -> float:
        """What each strip adds to J_ε: β for each unit of its length, or of a plate's area."""
        return self.beta * (2 * self.epsilon if self.dimension == 2 else math.pi * self.epsilon**2)

    @property
    def break_even_gradient(self) -> float:
        """The |∇u| at which the rule's saving equals the price."""
        width = max(self.width or 0.0, self.cell_size)
        if self.dimension == 3:
            saving = NEW_SHARE_OF_PLATE * plate_saving(self.alpha, self.epsilon, self.kappa, width)
        elif self.method == "balls":
            saving = ball_saving(self.alpha, self.epsilon, self.kappa)
        elif self.rule == "asymptotic":
            saving = asymptotic_saving(self.alpha, self.epsilon, self.kappa)
        else:
            saving = finite_saving(self.alpha, self.epsilon, self.kappa, width)
        return math.sqrt(self.price / saving)

    def with_threshold(self, threshold: float) -> "Parameters":
        """The same with another threshold, and the β at which the rule gives it."""
        beta = self.beta * (threshold / self.break_even_gradient) ** 2
        return replace(self, beta=beta, threshold=threshold)

    def as_dict(self) -> dict[str, Any]:
        unused = (name for name in ("level", "phases", "coarseness") if not getattr(self, name))
        left_out = {"dimension", *unused}
        return {name: value for name, value in asdict(self).items() if name not in left_out}


def checked(options: Options) -> Options:
    """The options that are not None, as plain Python values, or an error that names one."""
    given: Any = {}
    for name, value in options.items():
        if name not in Options.__annotations__:
            raise TypeError(f"unknown option {name!r}")
        if value is not None:
            given[name] = _checked_value(name, value)
    if given.get("kappa", KAPPA) >= 1:
        raise ValueError(f"kappa must lie strictly between 0 and 1, not {given['kappa']:g}")
    method, feature = given.get("method", DEFAULT_METHOD), given.get("feature", "edges")
    if feature != "edges" and method != "refined":
        raise ValueError(
            f"the method {method!r} is as published, and finds only edges: the feature "
            f"{feature!r} needs the method 'refined'"
        )
    for name in sorted(given.keys() & {"level", "phases"}):
        if feature != "edges":
            raise ValueError(f"{name} and feature={feature!r} exclude each other")
        if method != "refined":
            raise ValueError(f"{name} and method={method!r} exclude each other")
    if given.keys() >= {"level", "phases"}:
        raise ValueError("level and phases exclude each other")
    if "coarseness" in given and not finder_of_regions(given):
        raise ValueError(f"coarseness needs phases, or one of the features {', '.join(PARTITIONS)}")
    for name in OF_THE_SEARCH:
        require_search(given, name, name in given)
    valid: Options = given
    return valid


def giver_of_regions(options: Options) -> str | None:
    """The option which says that the data hold their regions already, if there is one."""
    is_labels = options.get("feature") == "labels"
    return "level" if "level" in options else "feature='labels'" if is_labels else None


def finder_of_regions(options: Options) -> str | None:
    """The option which says what the picture shows, so that its partition is found as a whole."""
    feature = options.get("feature")
    return "phases" if "phases" in options else f"{feature=}" if feature in PARTITIONS else None


def require_search(options: Options, name: str, is_given: bool) -> None:
    """Raise a ValueError if the option of this `name` is given, though no search runs."""
    if is_given and (giver := giver_of_regions(options)):
        raise ValueError(f"{giver} and {name} exclude each other, since no search runs")
    if is_given and (finder := finder_of_regions(options)):
        raise ValueError(f"{finder} and {name} exclude each other; coarseness sets the detail")


def require_for_solids(options: Options) -> None:
    """Raise a ValueError that names an option which three dimensions do not have."""
    given: dict[str, Any] = dict(options)
    lacking = [
        f"{name}={given[name]!r}"
        for name, values in _IN_THE_PLANE.items()
        if given.get(name) in values
    ]
    lacking += [name for name in given if name.startswith("segment_")]
    if lacking:
        raise ValueError(f"{lacking[0]} exists only in two dimensions, and these data have three")


def _checked_levels(value: Any) -> list[float]:
    is_list = isinstance(value, Iterable) and getattr(value, "ndim", 1) == 1
    levels = list(value) if is_list else [value]
    if not levels or not all(
        isinstance(each, Real) and not isinstance(each, bool) and math.isfinite(each)
        for each in levels
    ):
        raise ValueError(f"level must be a finite number, or a list of them, not {value!r}")
    if any(a >= b for a, b in pairwise(levels)):
        raise ValueError(f"the numbers of level must rise, but are {value!r}")
    return list(map(float, levels))


def _checked_value(name: str, value: Any) -> str | int | float | list[float]:
    if name == "level":
        return _checked_levels(value)
    if choices := get_args({"method": Method, "feature": Feature, "rule": Rule}.get(name)):
        if value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        return str(value)
    if name == "phases":
        if (
            isinstance(value, bool)
            or not isinstance(value, Integral)
            or not 1 <= int(value) <= MOST_PHASES
        ):
            raise ValueError(
                f"phases must be a whole number from 1 to {MOST_PHASES}, not {value!r}"
            )
        return int(value)
    if name == "n_max":
        if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
            raise ValueError(f"n_max must be a whole number of at least 1, not {value!r}")
        return int(value)
    if name == "segment_min_length" and isinstance(value, Real) and value == 0:
        return 0.0
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        wanted = "lie strictly between 0 and 1" if name == "kappa" else "be positive and finite"
        raise ValueError(f"{name} must {wanted}, not {value!r}")
    return float(value)


def complete(
    options: Options, cell_size: float = 1.0, span: float = GREY_LEVELS, dimension: int = 2
) -> Parameters:
    """Fill in `checked` options with the paper's values, scaled to the cells and to f's span."""
    epsilon = options.get("epsilon") or EPSILON * cell_size
    delta = options.get("delta") or epsilon * DELTA / EPSILON
    if delta >= epsilon:
        raise ValueError(f"delta must be less than epsilon, but {delta:g} >= {epsilon:g}")
    feature, min_length = options.get("feature") or "edges", options.get("segment_min_length")
    if min_length is None:
        min_length = cell_size * (
            STRAIGHT_MIN_LENGTH if feature == "straight" else SEGMENT_MIN_LENGTH
        )
    parameters = Parameters(
        method=options.get("method") or DEFAULT_METHOD,
        alpha=options.get("alpha") or ALPHA * cell_size**2,
        beta=options.get("beta") or BETA * cell_size * (span / GREY_LEVELS) ** 2,
        epsilon=epsilon,
        delta=delta,
        kappa=options.get("kappa") or KAPPA,
        width=options.get("width") or (2 * delta if feature in THIN_LINES else None),
        n_max=options.get("n_max"),
        rule=options.get("rule") or "finite",
        threshold=math.nan,
        segment_tolerance=options.get("segment_tolerance") or SEGMENT_TOLERANCE * cell_size,
        segment_min_length=min_length,
        cell_size=cell_size,
        feature=feature,
        dimension=dimension,
        level=_checked_levels(options["level"]) if "level" in options else None,
        phases=options.get("phases"),
        coarseness=options.get("coarseness") or (1.0 if finder_of_regions(options) else None),
    )
    threshold = options.get("threshold") or parameters.break_even_gradient
    return replace(parameters, threshold=threshold)
