"""The rules that predict how far J falls when one more strip, ball or plate is cut out.

The paper's Theorem 2.1 gives the fall as (α/2)(1 − κ) |ω| M∇u·∇u, where |ω| is the area of the
strip and M its polarization tensor. Each saving here is that fall for |∇u| = 1, with the strip
lying across the gradient. `Parameters.break_even_gradient` turns it into the threshold on |∇u|.
Lengths are in the units of the mesh, and α is a length squared.
"""

import math

# The fraction of a strip that no earlier strip covers, on average. The next strip along an edge
# is centred ε to 2ε further on.
NEW_FRACTION_OF_STRIP = 0.75
# The fraction of a plate that counts as new. It is smaller, since plates overlap on all sides.
NEW_FRACTION_OF_PLATE = 0.5


def polarization(alpha: float, epsilon: float, kappa: float, width: float) -> float:
    """Return M n·n, the factor by which a strip of finite width amplifies a gradient across it.

    For half-width b it is (a + b) / (b + κa), both for an ellipse with long half-axis a = ε and
    for an endless strip whose field the data term screens over a = √α. The shorter of the two
    lengths governs, so we add their inverse squares. As the width goes to 0, the result tends to
    the paper's 1/κ.
    """
    a = 1 / math.sqrt(1 / epsilon**2 + 1 / alpha)
    b = width / 2
    return (a + b) / (b + kappa * a)


def strip_saving(alpha: float, epsilon: float, kappa: float, width: float) -> float:
    """Return the fall in J when a lone strip of finite width cuts across a unit gradient."""
    area = 2 * epsilon * width
    return alpha / 2 * (1 - kappa) * area * polarization(alpha, epsilon, kappa, width)


def finite_saving(alpha: float, epsilon: float, kappa: float, width: float) -> float:
    """Return the fall in J for a strip that overlaps its neighbours along an edge.

    This is the rule "finite", which is the default.
    """
    return NEW_FRACTION_OF_STRIP * strip_saving(alpha, epsilon, kappa, width)


def asymptotic_saving(alpha: float, epsilon: float, kappa: float) -> float:
    """Return the fall in J by Theorem 2.1, which holds for a strip of half-width ε² ≪ κε.

    This is the rule "asymptotic". It leads to the paper's test, |∇u|² ≥ βκ / (αε²(1 − κ)).
    """
    return 2 * alpha * epsilon**3 * (1 - kappa) / kappa


def ball_saving(alpha: float, radius: float, kappa: float) -> float:
    """Return the fall in J for a disc in the plane, whose polarization is M = 2 / (1 + κ) I."""
    return alpha * math.pi * radius**2 * (1 - kappa) / (1 + kappa)


def plate_saving(alpha: float, radius: float, kappa: float, width: float) -> float:
    """Return the fall in J when a lone plate of thickness `width` cuts across a unit gradient.

    A thin insulating disc saves (α/2)(8/3) radius³, which is the limit of an oblate spheroid. A
    plate of even thickness has that limit if its M is that of a strip of half-length 4 radius / 3π.
    """
    equivalent_half_length = 4 * radius / (3 * math.pi)
    M = polarization(alpha, equivalent_half_length, kappa, width)
    return alpha / 2 * (1 - kappa) * math.pi * radius**2 * width * M
