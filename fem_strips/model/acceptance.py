"""What a strip saves, and hence the gradient at which it pays its price of 2βε."""

import math
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from fem_strips.model.options import Parameters

Rule = Literal["finite", "asymptotic"]

# The next strip along an edge is centred ε to 2ε further on, so on average this much of it is new.
NEW_SHARE = 0.75


def polarization(alpha: float, epsilon: float, kappa: float, width: float) -> float:
    """M n·n for a strip of finite width. It tends to the paper's 1/κ as the width goes to 0.

    For half-width b it is (a + b) / (b + κa), both for an ellipse with long half-axis a = ε and
    for an endless strip whose field the data term screens over a = √α. The shorter of the two
    lengths governs, so we add their inverse squares.
    """
    a, b = 1 / math.sqrt(1 / epsilon**2 + 1 / alpha), width / 2
    return (a + b) / (b + kappa * a)


def strip_saving(alpha: float, epsilon: float, kappa: float, width: float) -> float:
    """The fall in J when one lone strip cuts across a gradient of size 1."""
    area = 2 * epsilon * width
    return alpha / 2 * (1 - kappa) * area * polarization(alpha, epsilon, kappa, width)


def break_even_gradient(p: "Parameters") -> float:
    """The |∇u| at which the rule's saving equals the price."""
    if p.method == "balls":  # A disc has M = 2 / (1 + κ) I.
        saving = p.alpha * math.pi * p.epsilon**2 * (1 - p.kappa) / (1 + p.kappa)
    elif p.rule == "asymptotic":
        saving = 2 * p.alpha * p.epsilon**3 * (1 - p.kappa) / p.kappa
    else:
        width = max(p.width or 0.0, p.cell_size)
        saving = NEW_SHARE * strip_saving(p.alpha, p.epsilon, p.kappa, width)
    return math.sqrt(2 * p.beta * p.epsilon / saving)
