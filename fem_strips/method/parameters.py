"""The values that a run uses: the user's checked options, with defaults for all that is left out.

The defaults are stated for cells of size 1 and data from 0 to 255, as in the paper's experiments.
`complete_parameters` scales them, so that a change in the units of the mesh or of f moves no strip.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, cast

from fem_strips.method.acceptance import (
    NEW_FRACTION_OF_PLATE,
    asymptotic_saving,
    ball_saving,
    finite_saving,
    plate_saving,
)
from fem_strips.method.options import (
    DEFAULT_METHOD,
    THIN_LINES,
    Feature,
    Method,
    Options,
    Rule,
    option_finding_partition,
)

# The span of f, from black to white, for which the defaults are stated.
GREY_LEVELS = 255.0

# The paper's values.
DEFAULT_ALPHA = 8.0  # In cell sizes squared.
DEFAULT_BETA = 150.0  # In grey levels squared, times the cell size.
DEFAULT_EPSILON = 3.0  # In cell sizes.
DEFAULT_DELTA = 2.0  # In cell sizes. If the user gives ε, δ keeps its ratio to it.

# The paper gives no κ. Below this one, a strip on a grid saves hardly any more.
DEFAULT_KAPPA = 0.01

DEFAULT_SEGMENT_TOLERANCE = 1.0  # In cell sizes.
DEFAULT_SEGMENT_MIN_LENGTH = 8.0  # In cell sizes.
DEFAULT_STRAIGHT_MIN_LENGTH = 5.0  # In cell sizes. It replaces the above for feature="straight".


@dataclass(frozen=True)
class Parameters:
    """The values that a run uses, in the units of its mesh and its f.

    Attributes:
        method: One of the published methods, or our own, "refined".
        alpha: The weight α of smoothness. Smoothing reaches over a distance of about √α.
        beta: The price β of an edge, for each unit of its length, or in space of its area.
        epsilon: Half the length of a strip, or the radius of a ball or a plate.
        delta: The distance to either side of a strip within which no later strip is centred.
        kappa: The diffusivity v on the strips. Elsewhere v is 1.
        width: The width of a strip. If it is None, a strip is the cells under its centre line.
        n_max: The most strips between two solves. If it is None, the `Schedule` sizes the batches.
        rule: The formula for a strip's saving, by which β gives the threshold.
        threshold: The least |∇u| at which a strip is placed.
        segment_tolerance: How far a curve may stray from the straight segment that stands for it.
        segment_min_length: The length below which a straight segment is dropped.
        cell_size: The size of a typical cell.
        noise: The standard deviation of the noise in f, if the run has estimated it.
        contrast: The range of f without its noise and outliers, if the run has estimated it.
        feature: What the run looks for.
        dimension: The dimension of the mesh, 2 or 3.
        level: The rising values of f between which the regions lie, if the user gave any.
        phases: The number of materials to divide the data into, "auto" or "scribbles", if any.
        coarseness: For a partition that is found as a whole, a greater value gives fewer regions.
    """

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
    phases: int | Literal["auto", "scribbles"] | None = None
    coarseness: float | None = None

    @property
    def price(self) -> float:
        """The amount that each strip adds to J_ε: β times its length, or times a plate's area."""
        if self.dimension == 2:
            length = 2 * self.epsilon
            return self.beta * length
        area = math.pi * self.epsilon**2
        return self.beta * area

    @property
    def break_even_gradient(self) -> float:
        """The |∇u| at which a strip lowers the energy J by just its price.

        It is the threshold, unless the user gives one.
        """
        width = max(self.width or 0.0, self.cell_size)  # No strip is thinner than its cells.
        if self.dimension == 3:
            lone_saving = plate_saving(self.alpha, self.epsilon, self.kappa, width)
            saving = NEW_FRACTION_OF_PLATE * lone_saving
        elif self.method == "balls":
            saving = ball_saving(self.alpha, self.epsilon, self.kappa)
        elif self.rule == "asymptotic":
            saving = asymptotic_saving(self.alpha, self.epsilon, self.kappa)
        else:
            saving = finite_saving(self.alpha, self.epsilon, self.kappa, width)
        return math.sqrt(self.price / saving)

    def with_threshold(self, threshold: float) -> "Parameters":
        """Return a copy with this threshold, and with the β at which a strip breaks even there."""
        beta = self.beta * (threshold / self.break_even_gradient) ** 2
        return replace(self, beta=beta, threshold=threshold)

    def as_dict(self) -> dict[str, Any]:
        """Return the values that a result reports as its `parameters`.

        The dimension is left out, and so are the options for regions that the run did not use.
        """
        values = asdict(self)
        del values["dimension"]
        for name in ("level", "phases", "coarseness"):
            if not values[name]:
                del values[name]
        return values


def complete_parameters(
    options: Options, cell_size: float = 1.0, span: float = GREY_LEVELS, dimension: int = 2
) -> Parameters:
    """Fill in the options that are left out with defaults that suit the mesh and the data.

    Args:
        options: Options that have been through `checked_options`.
        cell_size: The size of a typical cell, in the units of the mesh.
        span: The difference in f between black and white, which scales the default β.
        dimension: The dimension of the mesh, 2 or 3.

    Raises:
        ValueError: If δ ≥ ε. The paper requires δ < ε.
    """
    epsilon = options.get("epsilon") or DEFAULT_EPSILON * cell_size
    delta = options.get("delta") or epsilon * DEFAULT_DELTA / DEFAULT_EPSILON
    if delta >= epsilon:
        raise ValueError(f"delta must be less than epsilon, but {delta:g} >= {epsilon:g}")

    feature = options.get("feature") or "edges"
    width = options.get("width")
    if width is None and feature in THIN_LINES:
        width = 2 * delta

    min_length = options.get("segment_min_length")
    if min_length is None and feature == "straight":
        min_length = DEFAULT_STRAIGHT_MIN_LENGTH * cell_size
    elif min_length is None:
        min_length = DEFAULT_SEGMENT_MIN_LENGTH * cell_size

    coarseness = options.get("coarseness")
    if coarseness is None and option_finding_partition(options):
        coarseness = 1.0

    level = None
    if "level" in options:
        level = list(cast(list[float], options["level"]))

    parameters = Parameters(
        method=options.get("method") or DEFAULT_METHOD,
        alpha=options.get("alpha") or DEFAULT_ALPHA * cell_size**2,
        beta=options.get("beta") or DEFAULT_BETA * cell_size * (span / GREY_LEVELS) ** 2,
        epsilon=epsilon,
        delta=delta,
        kappa=options.get("kappa") or DEFAULT_KAPPA,
        width=width,
        n_max=options.get("n_max"),
        rule=options.get("rule") or "finite",
        threshold=math.nan,  # Its default follows from all the others.
        segment_tolerance=options.get("segment_tolerance") or DEFAULT_SEGMENT_TOLERANCE * cell_size,
        segment_min_length=min_length,
        cell_size=cell_size,
        feature=feature,
        dimension=dimension,
        level=level,
        phases=options.get("phases"),
        coarseness=coarseness,
    )
    threshold = options.get("threshold") or parameters.break_even_gradient
    return replace(parameters, threshold=threshold)
